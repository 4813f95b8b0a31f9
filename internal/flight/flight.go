// Package flight keeps track of who in this process waits for which fetch. It
// knows nothing of Redis. It guarantees that:
//
//   - callers who miss one key share a flight (join.go), but none is given a value
//     that may be older than a Delete before its call, or an error that is not its own (take.go);
//   - a call's function is chosen to run only while that call is still there,
//     and another caller's takes its place if it has left (fetch.go);
//   - no call waits for a fetch that is waiting for it (cycle.go).
//
// The type parameter O stands for a call's function. This package only compares it.
package flight

import (
	"context"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/corralcache/corral/internal/budget"
	"github.com/corralcache/corral/internal/codec"
	"github.com/corralcache/corral/internal/entry"
)

// A Stamp orders the starts of calls against the starts of fetches and reads.
type Stamp uint64

// Purpose is why a key is to be fetched.
type Purpose uint8

// The purposes, from the most urgent to the least.
const (
	Miss      Purpose = iota // a caller has nothing to serve
	Replace                  // Refresh
	Warm                     // Warm
	Scheduled                // KeepFresh
	Hot                      // WithHotRefresh
	Early                    // a hit near its expiry, or past it
)

// Waits reports whether the purpose is worth waiting for another holder of the lease.
func (p Purpose) Waits() bool { return p <= Replace }

// Optional reports whether nobody needs the new value yet.
func (p Purpose) Optional() bool { return p >= Hot }

// Kind is what calls must have in common to use each other's results.
type Kind struct {
	Type     *codec.Type
	Codec    uint32
	Version  uint16
	NotFound bool // not-found answers are cached
}

// A Call is one caller, from Join to Leave.
type Call[O comparable] struct {
	Origin   O
	Kind     Kind
	Batch    bool          // its function takes many ids
	MaxBatch int           // and at most so many, unless this is 0
	Timeout  time.Duration // of a fetch; 0 is the default
	Round    int           // how many flights have given it nothing that it could use
	Confined bool          // its function must not go on once it has left
	Began    time.Time     // set if it is confined

	Ctx      context.Context // its values, without its cancellation
	Done     <-chan struct{} // its cancellation
	Deadline time.Time       // zero if it has none
	Budget   budget.Budget
	Parent   *Fetch[O] // the fetch that it was made in, if any
	Waiters  []Waiter[O]

	// Guarded by Table.mu, once the call has joined.
	WantedUntil time.Time // if not zero, the call is detached: it has returned, but its function may still start
	left        bool
	asked       map[*Fetch[O]]int // how many of each fetch's keys are its own, worked out on first need
}

const defaultTimeout = 30 * time.Second

// FetchTimeout returns how long a fetch of c's function may take.
func (c *Call[O]) FetchTimeout() time.Duration {
	if c.Timeout > 0 {
		return c.Timeout
	}
	return max(defaultTimeout, time.Until(c.Deadline))
}

// A Waiter is a call's wait for one key.
type Waiter[O comparable] struct {
	Key        string // in Redis: the caller's key, or a side key that starts with it
	Side       int    // the length of what a side key adds
	ID         any    // what the call's function knows the key by
	Purpose    Purpose
	Began      Stamp       // taken before the caller first read the key
	Seen       entry.Entry // what the caller read
	ReadFailed bool        // the read failed
	Unread     bool        // there has been no read, so it can join nothing
	Unsettled  entry.Time  // the key's mark, if it had one at that read

	// Set by Join. An optional purpose or an unread key gets no flight if the key has one.
	Flight  *Flight[O]
	Started bool      // the flight is new
	Running *Fetch[O] // the flight's fetch, if that had begun

	call *Call[O]
	owns *Fetch[O] // the fetch that was begun for it, until it leaves; guarded by Table.mu
}

// A Flight is this process's one attempt to get a key. Callers only wait for it,
// so any of them may leave.
type Flight[O comparable] struct {
	Key        string
	Name       string // the caller's key
	Purpose    Purpose
	Starter    *Call[O]
	Reentrant  bool         // its starter was called from a fetch of the same function
	ReadFailed bool         // its starter could not read the key
	Unread     bool         // its starter has not tried to, so it ends if its claim is lost
	Claimed    atomic.Bool  // a claim has been won
	Cyclic     bool         // the key's running fetch waits for its starter
	Behind     []*Flight[O] // it is not to start before these are done

	// These belong to whoever moves the flight on, and are fixed once its fetch has begun.
	Seen     entry.Entry
	Token    uint64 // of its lease
	Lockless bool   // it will store its value although there are no leases

	// Unsettled is the latest mark that was seen before its fetch began. Until then, Table.mu guards it.
	Unsettled entry.Time

	Revoked atomic.Bool // by a write of the key in this process

	// Guarded by Table.mu.
	older   *Flight[O] // of the same key
	waiters []*Waiter[O]
	callers int
	stayed  bool // a detached call lets its function start
	demand  Demand
	changed bool
	wake    chan<- struct{}
	fetch   *Fetch[O] // nil until it has begun

	prior    [2]uint64 // the ID and the token that its starter saw
	result   atomic.Pointer[Result]
	unstored error
	shared   bool
	answered event
	checked  event // its result's tags have been, or will not be
	done     event
}

// A Result is how a flight ended. If it has no answer and no error, its callers read again.
type Result struct {
	Entry      entry.Entry // the answer, if it could be encoded
	Value      any         // a *T: decoded from Entry, or else as it was fetched
	Owner      any         // if not nil, Value may point into a request, and is only for that call
	Omitted    bool        // a batch left the id out
	Unstorable error       // why the answer cannot be stored

	Err        error
	Definitive bool          // Err is the origin's answer, not its failure
	Timeout    time.Duration // Err may be due to this fetch timeout
	Deadline   time.Time     // Err may be due to this deadline of another caller
	Hurried    bool          // Err may be due to a caller's last moment
	Suspects   int           // Err may be the fault of any one of so many ids

	Fetched bool  // the origin was asked
	Batch   bool  // by a function that takes many ids
	ReadAt  Stamp // if Entry was read from Redis, the stamp before that
	TagsAt  Stamp // no tag of a fetched Entry was deleted before this
}

// SetResult sets f's result, once. r is not to be changed afterwards.
func (f *Flight[O]) SetResult(r *Result) {
	f.result.Store(r)
	f.answered.happen()
}

// Confirm changes the entry of f's result to e, which has its tags' tokens, and its TagsAt to at.
func (f *Flight[O]) Confirm(e *entry.Entry, at Stamp) {
	final := *f.Result()
	final.Entry, final.TagsAt = *e, at
	f.result.Store(&final)
	f.checked.happen()
}

// Result returns f's result, or nil if it has none yet.
func (f *Flight[O]) Result() *Result { return f.result.Load() }

// Answered is closed when f has its result, which may not be stored yet.
func (f *Flight[O]) Answered() <-chan struct{} { return f.answered.channel() }

// Done is closed when f has stored its result or given that up.
func (f *Flight[O]) Done() <-chan struct{} { return f.done.channel() }

// Finished reports whether Done is closed.
func (f *Flight[O]) Finished() bool { return f.done.happened() }

// SetUnstored records, before Finish, why f's result was not stored.
func (f *Flight[O]) SetUnstored(why error) { f.unstored = why }

// Unstored returns that reason, once f is done.
func (f *Flight[O]) Unstored() error { return f.unstored }

// Unshared reports whether f is done, and no other caller was given its result.
func (f *Flight[O]) Unshared() bool { return f.Finished() && !f.shared }

func closed(ch <-chan struct{}) bool {
	select {
	case <-ch:
		return true
	default:
		return false
	}
}

// A Table holds the flights of one Cache. Each ends, so they are bounded by the
// callers and the fetches that are running.
type Table[O comparable] struct {
	stamps atomic.Uint64

	mu       sync.Mutex
	newest   map[string]*Flight[O]
	unwaited int // fetches that go on with nobody waiting
	gained   int // how many may, beyond firstUnwaited
}

// Stamp returns the latest stamp, for a call that is beginning. No stamp is 0.
func (t *Table[O]) Stamp() Stamp { return Stamp(t.stamps.Load() + 1) }

// NextStamp returns a stamp that is later than that of every call so far.
func (t *Table[O]) NextStamp() Stamp { return Stamp(t.stamps.Add(1) + 1) }

// Finish takes flights out of the table and releases their callers.
func (t *Table[O]) Finish(flights []*Flight[O]) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, f := range flights {
		t.removeLocked(f)
		t.eachLocked(f.Key, (*Flight[O]).changeLocked)
		t.endLocked(f.fetch)
		f.checked.happen()
		f.done.happen()
	}
}

func (t *Table[O]) removeLocked(f *Flight[O]) {
	newer := t.newest[f.Key]
	switch {
	case newer != f:
		for newer.older != f {
			newer = newer.older
		}
		newer.older = f.older
	case f.older != nil:
		t.newest[f.Key] = f.older
	default:
		delete(t.newest, f.Key)
	}
	f.older, f.waiters, f.Behind = nil, nil, nil
}

func (t *Table[O]) eachLocked(key string, do func(*Flight[O])) {
	for f := t.newest[key]; f != nil; f = f.older {
		do(f)
	}
}

func (t *Table[O]) each(keys []string, do func(*Flight[O])) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, key := range keys {
		t.eachLocked(key, do)
	}
}

func (t *Table[O]) eachWithPrefix(prefix string, do func(*Flight[O])) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for key := range t.newest {
		if strings.HasPrefix(key, prefix) {
			t.eachLocked(key, do)
		}
	}
}

// Revoke keeps the running fetches of keys from being joined or stored.
func (t *Table[O]) Revoke(keys []string) { t.each(keys, (*Flight[O]).revokeLocked) }

// RevokeUnleased is Revoke for the fetches that no lease will tell of an Expire.
func (t *Table[O]) RevokeUnleased(keys []string) {
	t.each(keys, func(f *Flight[O]) {
		if f.fetch != nil && f.Token == 0 {
			f.Revoked.Store(true)
		}
	})
}

// RevokePrefix is Revoke for every key that starts with prefix.
func (t *Table[O]) RevokePrefix(prefix string) { t.eachWithPrefix(prefix, (*Flight[O]).revokeLocked) }

func (f *Flight[O]) revokeLocked() {
	if f.fetch != nil {
		f.Revoked.Store(true)
	}
}

// Supersede revokes the fetches of f's key that began before f's, which is about
// to be stored. Without leases, nothing else keeps them from storing last.
func (t *Table[O]) Supersede(f *Flight[O]) {
	t.each([]string{f.Key}, func(other *Flight[O]) {
		if other.fetch != nil && other.fetch.began < f.fetch.began && other.Lockless && other.Purpose != Replace {
			other.Revoked.Store(true)
		}
	})
}

// Callers returns how many calls wait for key.
func (t *Table[O]) Callers(key string) (n int) {
	t.each([]string{key}, func(f *Flight[O]) { n += f.callers })
	return n
}

// Keys returns how many keys have a flight.
func (t *Table[O]) Keys() int {
	t.mu.Lock()
	defer t.mu.Unlock()
	return len(t.newest)
}
