package corral

import (
	"cmp"
	"context"
	"errors"
	"time"

	"github.com/corralcache/corral/internal/entry"
	"github.com/corralcache/corral/internal/flight"
	"github.com/corralcache/corral/internal/lease"
	"github.com/corralcache/corral/internal/local"
	"github.com/corralcache/corral/internal/request"
)

// WithFetchTimeout bounds one fetch. Its callers are released then, even if it
// ignores its context. The default, and 0, is 30 s. If the caller who supplied the
// function has a later deadline, that is used instead. A caller that was waiting for
// a fetch with a shorter timeout than its own fetches again.
func WithFetchTimeout(d time.Duration) EntryOption {
	return func(s settings) settings { s.fetchTimeout = d; return s }
}

// SetTTL lets a fetch choose its value's TTL, as when a finished order can be kept for
// longer than an open one. Call it inside the fetch, with the fetch's context. ttl takes
// the place of the call's, so it is jittered, and 0 or less means no expiry. It overrides
// [WithAdaptiveTTL] and [WithTunedTTL] too. For a limit that must hold, use [ExpireAt].
//
// The last of several wins, and in a batch it applies to every id. A not-found answer keeps
// the TTL of [WithNotFound]. SetTTL does not reach a fetch that encloses this one. Outside a
// fetch it does nothing.
func SetTTL(ctx context.Context, ttl time.Duration) {
	if ctx != nil {
		lease.SetTTL(ctx, ttl)
	}
}

// ExpireAt gives a fetch's value a hard expiry, as an access token has. Call it
// inside the fetch, with the fetch's context. The value is never served after t,
// whatever the TTL, jitter and stale windows say. A t in the past means "return
// this, but do not store it".
//
// t is on this machine's clock. The earliest of several wins, and in a batch it
// applies to every id. It does not reach a fetch that encloses this one. Outside a
// fetch it does nothing.
func ExpireAt(ctx context.Context, t time.Time) {
	if ctx != nil {
		lease.ExpireAt(ctx, t)
	}
}

// A function is the user's fetch function, in any of its three forms.
type function[T any] struct {
	batch   bool
	cloneID func(id any) any // for an id that is to outlive its call

	// bind returns the function ready to be called for ids, each a *K, which have those keys.
	bind func(ids []any, keys []string) boundFunction[T]

	// awaitEnd is set if the function must have ended when its call returns, and waits for that.
	awaitEnd func()
}

// A boundFunction passes the value of its ith id to found. It is mismatched if it
// has no value for some id, and also a value that is no id's.
type boundFunction[T any] func(ctx context.Context, found func(i int, value T)) (mismatched bool, err error)

func fetchOne[T any](fetch func(context.Context) (T, error)) function[T] {
	return function[T]{cloneID: noID, bind: func([]any, []string) boundFunction[T] {
		return func(ctx context.Context, found func(int, T)) (bool, error) {
			v, err := fetch(ctx)
			if err == nil {
				found(0, v)
			}
			return false, err
		}
	}}
}

func fetchByID[K comparable, T any](fetch func(context.Context, K) (T, error)) function[T] {
	return function[T]{cloneID: cloneID[K], bind: func(ids []any, _ []string) boundFunction[T] {
		return fetchOne(func(ctx context.Context) (T, error) { return fetch(ctx, *ids[0].(*K)) }).bind(nil, nil)
	}}
}

func noID(any) any { return nil }

func cloneID[K comparable](id any) any { return new(request.CloneID(*id.(*K))) }

// An origin is a call together with its fetch function. It is what package lease
// knows of a call's type, so its exported methods are those of lease.Values.
type origin[T any] struct {
	call[T]
	function[T]
	lease lease.Origin
}

func (k *call[T]) withOrigin(f function[T]) *origin[T] {
	o := &origin[T]{call: *k, function: f}
	o.lease = lease.Origin{Values: o, Loader: k.loader, Background: k.refreshesInBackground()}
	if !f.batch {
		o.maxBatch = 1
	}
	return o
}

func (o *origin[T]) Bind(ids []any, keys []string) func(context.Context) lease.Fetched {
	bound := o.bind(ids, keys)
	results, missing := make([]flight.Result, len(ids)), flight.Result{Omitted: true}
	if o.notFound != nil {
		missing = flight.Result{Entry: entry.Entry{Kind: entry.NotFound}}
	}
	for i := range results {
		results[i] = missing
	}
	return func(ctx context.Context) lease.Fetched {
		mismatched, err := bound(ctx, func(i int, v T) {
			if results[i] = o.encodeFetched(v); o.awaitEnd != nil && !results[i].Entry.Answers() {
				results[i].Owner = o
			}
		})
		if mismatched {
			o.warnOfMismatch(ids[0])
		}
		switch {
		case err == nil:
			return lease.Fetched{Outcome: lease.OK, Results: results}
		case !o.batch && errors.Is(err, o.notFound): // in a batch it would not say which id
			return lease.Fetched{Outcome: lease.NotFound, Results: results}
		}
		_, _ = err.Error(), loggable(err) // a nil pointer in an error panics here, where that is caught
		return lease.Fetched{Outcome: o.outcomeOf(err), Err: err}
	}
}

// encodeFetched encodes v and decodes it again. That gives the first caller what
// later ones will get, and keeps out of Redis what nobody could read.
func (k *call[T]) encodeFetched(v T) flight.Result {
	tags, refused := k.tagsOf(&v)
	e, err := k.encode(&v)
	var decoded *T
	if err == nil {
		decoded, err = k.values.Decode(&e)
	}
	if err != nil {
		return flight.Result{Entry: entry.Entry{Tags: tags}, Value: k.values.Pointer(&v), Unstorable: err}
	}
	e.Tags = tags
	return flight.Result{Entry: e, Value: k.values.Pointer(decoded), Unstorable: cmp.Or(k.values.Fits(&e), refused)}
}

func (o *origin[T]) Judge(e *entry.Entry, now entry.Time) lease.Freshness {
	freshness := o.judge(e, now)
	if freshness >= lease.Fallback && e.Kind != entry.NotFound {
		if _, err := o.values.Decode(e); err != nil {
			return lease.Missing
		}
	}
	return freshness
}

func (o *origin[T]) Seal(f *lease.Flight, e *entry.Entry, chosen *time.Duration, notAfter entry.Time) time.Duration {
	switch {
	case chosen != nil:
		return o.seal(e, *chosen, notAfter)
	case f.Purpose == flight.Warm: // its keys have not been read yet, and would all get the shortest tier
		return o.seal(e, o.ttl, notAfter)
	}
	return o.seal(e, o.chooseTTL(f.Name), notAfter)
}

func (o *origin[T]) LocalCopy(key string, r *flight.Result) *local.Copy {
	return o.newCopy(key, r.Entry, o.values.At(r.Value))
}

func (o *origin[T]) Stored(ctx context.Context, key, cause string, e *entry.Entry) {
	o.wrote(ctx, key, cause, e)
}
