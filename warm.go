package corral

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"iter"
	"math/rand/v2"
	"sync"
	"time"

	"github.com/corralcache/corral/internal/entry"
	"github.com/corralcache/corral/internal/flight"
	"github.com/corralcache/corral/internal/lease"
	"github.com/corralcache/corral/internal/request"
	"github.com/corralcache/corral/internal/store"
)

// Pace says how fast [Warm] goes.
type Pace struct {
	Batch      int            // ids at a time; 0 means 1000
	Pause      time.Duration  // between batches that fetched; 0 means 100 ms
	Stagger    time.Duration  // a random delay before the start, at most this
	OnProgress func(Progress) // called after each batch
}

// Progress counts the ids that [Warm] has been through. Seen is the sum of the rest.
type Progress struct {
	Seen    int
	Stored  int // fetched here, and stored
	Skipped int // present, being fetched by somebody else, or changed meanwhile
	Omitted int // left out by fetch
	Failed  int // fetched, but not storable: see GetOrFetch and ExpireAt
}

// Warm fills the cache with the values of ids before anybody asks for them. It goes
// a batch at a time, in constant memory. It skips keys that are present or being
// fetched. So instances may run it together, it never overwrites newer data, and
// running it again resumes it.
//
// Entries get ttl with jitter, even under [WithAdaptiveTTL] or [WithTunedTTL]. Keys
// that nobody has read yet would all get the shortest TTL, and expire together.
//
// It stops with an error if ids or fetch gives one, Redis cannot store, or ctx ends.
func Warm[K comparable, T any](ctx context.Context, c *Cache, ids iter.Seq2[K, error], key func(K) string, ttl time.Duration,
	fetch func(context.Context, []K) (map[K]T, error), pace Pace, opts ...EntryOption) (Progress, error) {
	o, err := batchOrigin(ctx, c, key, ttl, fetch, opts)
	if err != nil {
		return Progress{}, err
	}
	return warm(ctx, o, ids, key, pace)
}

func warm[K comparable, T any](ctx context.Context, o *origin[T], ids iter.Seq2[K, error], key func(K) string, pace Pace) (Progress, error) {
	var progress Progress
	switch {
	case ids == nil:
		return progress, errors.New("corral: the sequence of ids is nil")
	case inTransaction(ctx):
		return progress, errInTransaction
	case pace.Batch < 0 || pace.Pause < 0 || pace.Stagger < 0:
		return progress, errors.New("corral: Pace has a negative Batch, Pause or Stagger")
	}
	caller, end := o.caller(ctx)
	defer end()
	if err := o.c.sleep(ctx, time.Duration(rand.Float64()*float64(pace.Stagger))); err != nil {
		return progress, err
	}
	var pause time.Duration
	for batch, err := range batches(ids, cmp.Or(pace.Batch, 1000)) {
		if err != nil {
			return progress, fmt.Errorf("corral: warm: listing the ids: %w", err)
		}
		rs, err := readingsOf[T](ctx, batch, key)
		if err = cmp.Or(err, o.c.sleep(ctx, pause)); err != nil {
			return progress, err
		}
		progress.count(&progress.Skipped, len(batch)-len(rs)) // duplicates
		fetched, err := o.warmBatch(ctx, caller, rs, &progress)
		if err != nil {
			return progress, err
		}
		if pause = 0; fetched {
			pause = cmp.Or(pace.Pause, 100*time.Millisecond)
		}
		if pace.OnProgress != nil {
			pace.OnProgress(progress)
		}
	}
	return progress, nil
}

// batches groups copies of ids. The ids before an error come as a batch before it. They
// are copied, because a sequence may reuse an id's bytes for the next.
func batches[K comparable](ids iter.Seq2[K, error], size int) iter.Seq2[[]K, error] {
	return func(yield func([]K, error) bool) {
		var batch []K
		var failed error
		for id, err := range ids {
			if failed = err; err != nil {
				break
			}
			if batch = append(batch, request.CloneID(id)); len(batch) == size {
				if !yield(batch, nil) {
					return
				}
				batch = batch[:0]
			}
		}
		if (len(batch) == 0 || yield(batch, nil)) && failed != nil {
			yield(nil, failed)
		}
	}
}

// warmBatch fills one batch, and reports whether it asked the origin.
func (o *origin[T]) warmBatch(ctx context.Context, caller lease.Call, batch []*reading[T], progress *Progress) (fetched bool, err error) {
	o.look(ctx, batch)
	var wanted []*reading[T]
	for _, r := range batch {
		switch {
		case errors.Is(r.readErr, store.ErrPending):
		case r.readErr != nil:
			return false, o.c.storeError("warm", r.readErr)
		case !r.entry.Leased(r.at) && o.Judge(&r.entry, r.at) != lease.Fresh:
			wanted = append(wanted, r)
		}
	}
	progress.count(&progress.Skipped, len(batch)-len(wanted))

	ctx, stop := context.WithCancelCause(ctx) // at the first error
	defer stop(nil)
	var mu sync.Mutex
	_, _ = o.inFetches(ctx, wanted, func(some []*reading[T]) error {
		flights, err := o.run(ctx, caller, some, flight.Warm)
		mu.Lock()
		defer mu.Unlock()
		for _, f := range flights {
			fetched = fetched || f.Result().Fetched
			err = cmp.Or(err, o.countWarmed(f, progress))
		}
		if err != nil {
			stop(err)
		}
		return err
	})
	return fetched, context.Cause(ctx)
}

// countWarmed adds a finished flight to progress, or returns the error that stops Warm.
func (o *origin[T]) countWarmed(f *lease.Flight, progress *Progress) error {
	res, unstored := f.Result(), f.Unstored()
	counter := &progress.Skipped
	switch {
	case res.Omitted, unstored == nil && res.Entry.Kind == entry.NotFound,
		res.Definitive && !o.batch && o.outcomeOf(res.Err) == lease.NotFound:
		counter = &progress.Omitted
	case res.Err != nil:
		return res.Err
	case res.Unstorable != nil, errors.Is(unstored, lease.ErrPastExpiry), errors.Is(unstored, store.ErrTooLarge):
		counter = &progress.Failed
	case errors.Is(unstored, store.ErrRevoked), errors.Is(unstored, store.ErrPending), store.WrongType(unstored):
	case unstored != nil:
		return o.c.storeError("warm", unstored)
	case res.Fetched:
		counter = &progress.Stored
	}
	progress.count(counter, 1)
	return nil
}

func (p *Progress) count(counter *int, n int) {
	*counter += n
	p.Seen += n
}
