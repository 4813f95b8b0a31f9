package corral

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"runtime/debug"

	"github.com/corralcache/corral/internal/lease"
	"github.com/corralcache/corral/internal/limit"
)

var (
	// ErrClosed is returned by calls on a Cache that is closed, or closes while they wait.
	ErrClosed = lease.ErrClosed

	// ErrOverloaded is returned instead of a fetch that [WithFetchLimit],
	// [WithFleetRate] or [WithOutageLimit] held back. The queue was full, or the
	// fetch could wait in it no longer.
	ErrOverloaded = limit.ErrOverloaded

	// ErrNotFound is the error of [Loader.Get] for an id that a batch fetch left
	// out. With [WithNotFound], that error matches the option's error too.
	//
	// A fetch may return ErrNotFound, or sql.ErrNoRows, to say that there is no
	// such value. Both count as [Permanent].
	ErrNotFound = errors.New("corral: not found")
)

var (
	errNoCache    = errors.New("corral: the Cache is nil or was not made by New")
	errNilContext = errors.New("corral: the context is nil")
	errNilFetch   = errors.New("corral: the fetch function is nil")
	errNilKeyFunc = errors.New("corral: the key function is nil")
	errNilOption  = errors.New("corral: an option is nil")
	errEmptyKey   = errors.New("corral: the key is empty")
)

// Permanent marks a fetch's error as the origin's answer and not its failure: a
// refusal, say, or a row that has been withdrawn. Callers get the error even under
// [WithStaleIfError], and the old value is deleted, so it is not served later either.
// From a batch fetch, that goes for every id that the fetch was given.
//
// The error itself is not cached. It keeps err's text, and matches err with
// errors.Is and errors.As. Permanent(nil) is nil.
func Permanent(err error) error {
	if err == nil {
		return nil
	}
	return &permanentError{err}
}

type permanentError struct{ error }

func (e *permanentError) Unwrap() error { return e.error }

// A PanicError is what the callers of a fetch get if it panics. Find it with errors.As.
// It wraps nothing, so a panic with an error is never taken for that error.
type PanicError struct {
	Value any    // what was given to panic; nil if the fetch called runtime.Goexit
	Stack []byte // of the fetch, at that moment
}

// Error returns the value and the stack.
func (e *PanicError) Error() string {
	if e.Value == nil {
		return fmt.Sprintf("corral: the fetch called runtime.Goexit\n%s", e.Stack)
	}
	return fmt.Sprintf("corral: the fetch panicked: %v\n%s", e.Value, e.Stack)
}

func panicError(recovered any) error { return &PanicError{recovered, debug.Stack()} }

// outcomeOf says what an error that a fetch returned means.
func (s *settings) outcomeOf(err error) lease.Outcome {
	_, permanent := errors.AsType[*permanentError](err)
	switch {
	case errors.Is(err, s.notFound), errors.Is(err, ErrNotFound), errors.Is(err, sql.ErrNoRows):
		return lease.NotFound
	case permanent:
		return lease.Permanent
	}
	return lease.Failed
}

// usable returns why c cannot take a call, if it cannot.
func (c *Cache) usable(ctx context.Context) error {
	switch {
	case c == nil || c.store == nil:
		return errNoCache
	case ctx == nil:
		return errNilContext
	case c.goroutines.Closed():
		return ErrClosed
	}
	return nil
}

// check is usable for a call on key.
func (c *Cache) check(ctx context.Context, key string) error {
	if err := checkKey(key); err != nil {
		return err
	}
	return c.usable(ctx)
}

// maxKey bounds a key, which travels in every command and every announcement.
const maxKey = 1 << 20

func checkKey(key string) error {
	switch {
	case key == "":
		return errEmptyKey
	case len(key) > maxKey:
		return fmt.Errorf("corral: the key has %d bytes, and the limit is 1 MiB (%d bytes)", len(key), maxKey)
	}
	return nil
}

// storeError returns a failure of the store as the error of an operation.
func (c *Cache) storeError(operation string, err error) error {
	if c.goroutines.Closed() {
		return ErrClosed
	}
	return fmt.Errorf("corral: %s: %w", operation, err)
}
