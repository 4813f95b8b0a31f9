// Package lease is the life of a fetch. Every call that can reach the origin
// takes the same path through it, which job.go lists as named states. It
// guarantees that:
//
//   - the origin is asked only under a key's lease, except for the reasons in bypass.go;
//   - a value is stored only if Redis shows that no Delete has come since before its fetch began;
//   - every flight is finished and every lease given up, even if a fetch never returns.
package lease

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"sync/atomic"
	"time"

	"github.com/corralcache/corral/internal/entry"
	"github.com/corralcache/corral/internal/flight"
	"github.com/corralcache/corral/internal/limit"
	"github.com/corralcache/corral/internal/local"
	"github.com/corralcache/corral/internal/spawn"
	"github.com/corralcache/corral/internal/store"
)

// ErrClosed ends the flights of a Cache that closes.
var ErrClosed = errors.New("corral: the cache is closed")

type (
	// Call is package flight's, for the calls that this package serves.
	Call = flight.Call[*Origin]
	// Waiter is likewise.
	Waiter = flight.Waiter[*Origin]
	// Flight is likewise.
	Flight = flight.Flight[*Origin]
	// Merger is package limit's, for the same calls.
	Merger = limit.Merger[task]
)

// An Origin is a user's fetch function and the options that go with it.
type Origin struct {
	Values
	Merger     *Merger // nil unless separate calls may share a fetch
	Loader     bool    // the function belongs to no call, and sees no call's context
	Background bool    // nobody waits for its early refreshes

	probes probeLimit
}

// Values is the part of an Origin that knows the type of its values.
type Values interface {
	// Bind returns a function that fetches ids, which have those keys, and encodes what it gets.
	Bind(ids []any, keys []string) func(context.Context) Fetched
	// Judge returns what e is good for.
	Judge(e *entry.Entry, now entry.Time) Freshness
	// Seal completes the header of e, and returns how long Redis is to keep it:
	// 0 for ever, and less than 0 not at all. chosen is the TTL of [SetTTL], or nil.
	Seal(f *Flight, e *entry.Entry, chosen *time.Duration, notAfter entry.Time) time.Duration
	// LocalCopy returns a copy of r for the local tier.
	LocalCopy(key string, r *flight.Result) *local.Copy
	// Differs reports whether fetched is not the answer that old was, and where. It is
	// false unless entries are being verified.
	Differs(old *entry.Entry, fetched *flight.Result) (path string, differs bool)
	// Stored reports that e was stored.
	Stored(ctx context.Context, key, cause string, e *entry.Entry)
}

// Freshness is what an entry is good for, to one reader.
type Freshness uint8

// The degrees of freshness.
const (
	Missing  Freshness = iota // to be replaced
	Foreign                   // another version's and not expired, to be neither used nor replaced
	Fallback                  // to serve if its fetch fails or is slow
	Stale                     // to serve now, though it has expired
	Fresh
)

// A Reporter is told what happens to fetches. Keys are the callers' own.
type Reporter interface {
	Joined(ctx, fetch context.Context, key string) // fetch is nil if it has not begun, or has been named before
	Waited(ctx context.Context, key, outcome string, d time.Duration)
	FetchStarting(ctx context.Context, r Report) context.Context
	FetchEnded(ctx context.Context, r Report, f *Fetched, took time.Duration)
	Revoked(ctx context.Context, key, cause string)
	Mismatch(key, path string)

	StoreFailed(ctx context.Context, key string, err error)
	Unstorable(ctx context.Context, key string, err error)
	Overloaded(ctx context.Context, key string)
	FailedUnseen(ctx context.Context, key string, err error) // a fetch's error may reach no caller
}

// A Report describes a fetch.
type Report struct {
	Key        string // the first
	Keys       int
	Cause      string
	Refresh    bool // no miss asked for it
	Background bool
	Callers    func() []context.Context
}

// Fleet is what instances do together beside sharing entries.
type Fleet interface {
	Turn(interval, patience time.Duration) (wait time.Duration, ok bool, err error)
	ShareWaits(waits []store.Wait, ttl time.Duration) ([]store.Wait, error)
}

// maxClaims bounds the claims on their way to Redis, so that a flood of misses
// does not hold up the commits of those that came first.
const maxClaims = 1024

// A Runner runs the fetches of one Cache. Set its exported fields, and then call Open.
type Runner struct {
	Clock      *entry.Clock
	Local      *local.Tier
	Reporter   Reporter
	Goroutines *spawn.Group
	LeaseTTL   time.Duration
	ReplicaLag time.Duration
	PanicError func(recovered any) error // called on the goroutine that has panicked

	Queue    limit.Queue[task]
	Flights  flight.Table[*Origin]
	Backoffs Backoffs
	SlowKeys SlowKeys

	entries store.Store
	fleet   Fleet // nil if there are no other instances
	claims  chan struct{}

	suspects atomic.Int32 // that wait for a write
}

// Open gives r its store, and its fleet if it has one.
func (r *Runner) Open(entries store.Store, fleet Fleet) {
	r.entries, r.fleet, r.claims, r.Queue.Goroutines = entries, fleet, make(chan struct{}, maxClaims), r.Goroutines
	if r.Queue.Turns != nil && fleet != nil {
		r.Queue.Turns.Fleet = r.reserveTurn
	}
}

// Start gives each of c's waiters a flight, and sets the new ones going. The
// caller waits for them, and then leaves r.Flights.
func (r *Runner) Start(c *Call) error {
	started, err := r.Flights.Join(c)
	if err != nil {
		for _, f := range started {
			f.SetResult(&flight.Result{})
		}
		r.Flights.Finish(started)
		return err
	}
	if c.Budget.Hurried() {
		r.Flights.Hurry(c)
	}
	r.reportJoins(c)
	ready := make([]task, 0, len(started))
	var behind, held []task
	for _, f := range started {
		switch t := (task{Flight: f}); {
		case f.Cyclic:
			t.bypass = cycle
			ready = append(ready, t)
		case len(f.Behind) > 0:
			behind = append(behind, t)
		case f.Purpose.Waits() && !f.ReadFailed && f.Seen.Leased(r.Clock.Now()):
			t.wait.holder = f.Seen.Lease()
			held = append(held, t)
		default:
			ready = append(ready, t)
		}
	}
	r.start(ready, claiming)
	r.start(behind, following)
	r.start(held, waiting)
	return nil
}

func (r *Runner) reportJoins(c *Call) {
	var named *flight.Fetch[*Origin]
	for i := range c.Waiters {
		w := &c.Waiters[i]
		if w.Flight == nil || w.Started || c.Round > 0 {
			continue
		}
		var fetch context.Context
		if w.Running != nil && w.Running != named {
			named, fetch = w.Running, w.Running.Values
		}
		r.Reporter.Joined(c.Ctx, fetch, w.Flight.Name)
	}
}

// start runs tasks of one origin from the given state, in as few jobs as their batches allow.
func (r *Runner) start(tasks []task, from state) {
	if len(tasks) == 0 {
		return
	}
	for batch := range slices.Chunk(tasks, cmp.Or(tasks[0].Starter.MaxBatch, len(tasks))) {
		j := &job{Runner: r, tasks: batch, call: batch[0].Starter, wake: make(chan struct{}, 1)}
		r.Flights.Notify(flightsOf(batch), j.wake)
		if r.Goroutines.Add() {
			go j.run(from)
		} else {
			j.fail(ErrClosed)
			j.store()
		}
	}
}
