package corral

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"iter"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/corralcache/corral/internal/budget"
	"github.com/corralcache/corral/internal/flight"
	"github.com/corralcache/corral/internal/lease"
)

// WithMaxBatch gives a batch fetch at most n ids at a time. The default, and 0, is 500
// for a batch loader, and no limit for [GetOrFetchMany] and [Warm].
//
// A call with more ids makes up to 16 fetches at once, so fetch must be safe for
// concurrent use. It asks for no more after 16 in a row have failed.
func WithMaxBatch(n int) EntryOption {
	return func(s settings) settings { s.maxBatch = n; return s }
}

// GetOrFetchMany is [GetOrFetch] for many ids. It reads them together, calls fetch
// once with those that are missing or due for a refresh, and waits for any that
// somebody else is already fetching. It calls fetch again only for ids that
// another caller was fetching but did not deliver, for refreshes that run in the
// background, and under [WithMaxBatch].
//
// An id that fetch leaves out is absent from the result. With [WithNotFound], its
// absence is cached. Ids that fetch adds are ignored, and duplicates are asked for
// once. If there is an error, the values that were found come back with it.
func GetOrFetchMany[K comparable, T any](ctx context.Context, c *Cache, ids []K, key func(K) string, ttl time.Duration,
	fetch func(ctx context.Context, missing []K) (map[K]T, error), opts ...EntryOption) (map[K]T, error) {
	o, err := batchOrigin(ctx, c, key, ttl, fetch, opts)
	if err != nil {
		return nil, err
	}
	return getMany(ctx, o, ids, key)
}

func batchOrigin[K comparable, T any](ctx context.Context, c *Cache, key func(K) string, ttl time.Duration,
	fetch func(context.Context, []K) (map[K]T, error), opts []EntryOption) (*origin[T], error) {
	switch err := c.usable(ctx); {
	case key == nil:
		return nil, errNilKeyFunc
	case fetch == nil:
		return nil, errNilFetch
	case err != nil:
		return nil, err
	}
	var k call[T]
	if err := k.init(c, ttl, opts); err != nil {
		return nil, err
	}
	return k.withOrigin(fetchBatch(fetch)), nil
}

// readChunk is how many keys of a large call are read between looks at its context.
const readChunk = 2 * flight.Stride

func getMany[K comparable, T any](ctx context.Context, o *origin[T], ids []K, key func(K) string) (map[K]T, error) {
	rs, err := readingsOf[T](ctx, ids, key)
	if err != nil {
		return nil, err
	}
	var b budget.Budget
	var open []*reading[T]
	out := &results[K, T]{origin: o, values: make(map[K]T, len(rs)), missing: len(rs)}
	for some := range slices.Chunk(rs, readChunk) {
		o.readMany(ctx, &b, some)
		for _, r := range some {
			if o.needsOrigin(r) {
				open = append(open, r)
			} else {
				out.add(ctx, r)
			}
		}
		if ctx.Err() != nil {
			break
		}
	}
	for ; len(open) > 0; open = out.outlived(ctx, &b) {
		o.serve(ctx, b, open, func(settled []*reading[T]) {
			out.mu.Lock()
			defer out.mu.Unlock()
			for _, r := range untilDone(ctx, settled) {
				out.add(ctx, r)
			}
		})
	}
	for _, r := range untilDone(ctx, out.expiring) {
		out.put(ctx, r)
	}
	if out.missing > 0 {
		return out.values, cmp.Or(out.err, ctx.Err())
	}
	return out.values, out.err
}

// results gathers a call's values as they come, so that it can return as soon as its context ends.
type results[K comparable, T any] struct {
	origin   *origin[T]
	mu       sync.Mutex
	values   map[K]T
	err      error
	missing  int           // readings that have not been put
	expiring []*reading[T] // hits whose ExpireAt may come while the call waits
}

func (out *results[K, T]) add(ctx context.Context, r *reading[T]) {
	if !r.missed && r.entry.NotAfter != 0 {
		out.expiring = append(out.expiring, r)
	} else {
		out.put(ctx, r)
	}
}

func (out *results[K, T]) put(ctx context.Context, r *reading[T]) {
	switch {
	case r.err == nil && !r.servable():
		return // ctx ended before its turn
	case r.err == nil:
		out.values[*r.id.(*K)] = r.value
	case out.err == nil && !r.absent:
		out.err = r.err
	}
	out.missing--
	out.origin.served(ctx, r)
}

// outlived returns, as misses, the hits whose ExpireAt has come while the call waited.
func (out *results[K, T]) outlived(ctx context.Context, b *budget.Budget) (misses []*reading[T]) {
	o, now := out.origin, out.origin.c.clock.Now()
	out.expiring = slices.DeleteFunc(out.expiring, func(r *reading[T]) bool {
		if now < r.entry.NotAfter {
			return false
		}
		r.reset()
		r.refresh, r.missed, misses = false, true, append(misses, r)
		return true
	})
	o.readRedis(ctx, b, misses)
	return misses
}

// fetchesOfACall keeps one large call from being a stampede of its own.
const fetchesOfACall = 16

// loadAll is load for any number of readings. It passes each to settled, unless ctx ends first.
func (o *origin[T]) loadAll(ctx, soft context.Context, caller lease.Call, rs []*reading[T], settled func([]*reading[T])) {
	if o.maxBatch > 0 {
		rounds := (len(rs)-1)/o.maxBatch/fetchesOfACall + 1
		caller.Budget.Allow(time.Duration(rounds) * caller.Budget.Usual.Median())
	}
	rest, err := o.inFetches(ctx, rs, func(some []*reading[T]) error {
		o.load(ctx, soft, caller, some)
		settled(some)
		return originFailure(some)
	})
	for _, r := range untilDone(ctx, rest) {
		r.fetchErr = err
	}
	if ctx.Err() == nil {
		o.stillMissing(rest, false)
		settled(rest)
	}
}

// originFailure returns the error of the fetch of rs, if the origin gave no answer.
func originFailure[T any](rs []*reading[T]) error {
	r := rs[0]
	if _, permanent := errors.AsType[*permanentError](r.err); permanent || r.absent {
		return nil
	}
	return cmp.Or(r.fetchErr, r.err)
}

// inFetches calls do with as many of rs at a time as one fetch can take. It stops if ctx
// ends or do keeps failing, and returns the readings that are left and the last error.
func (o *origin[T]) inFetches(ctx context.Context, rs []*reading[T], do func([]*reading[T]) error) (rest []*reading[T], err error) {
	switch {
	case len(rs) == 0:
		return nil, nil
	case o.maxBatch == 0 || len(rs) <= o.maxBatch:
		return nil, do(rs)
	}
	var failures atomic.Int32 // in a row
	var successes atomic.Int64
	var last atomic.Pointer[error]
	var group errgroup.Group
	group.SetLimit(fetchesOfACall)
	for rest = rs; len(rest) > 0 && ctx.Err() == nil; {
		if before := successes.Load(); failures.Load() >= fetchesOfACall {
			_ = group.Wait() // a failure may just be quicker than a success
			if failures.Store(0); successes.Load() == before {
				return rest, *last.Load()
			}
		}
		some := rest[:min(o.maxBatch, len(rest))]
		rest = rest[len(some):]
		group.Go(func() error {
			if err := do(some); err != nil {
				last.Store(&err)
				failures.Add(1)
			} else {
				successes.Add(1)
				failures.Store(0)
			}
			return nil
		})
	}
	_ = group.Wait() // none fails
	return rest, ctx.Err()
}

// untilDone ranges over all, but leaves a long slice soon after ctx has ended.
func untilDone[E any](ctx context.Context, all []E) iter.Seq2[int, E] {
	return func(yield func(int, E) bool) {
		for i, e := range all {
			if i%flight.Stride == flight.Stride-1 && ctx.Err() != nil || !yield(i, e) {
				return
			}
		}
	}
}

// readingsOf returns a blank reading for each distinct id.
func readingsOf[T any, K comparable](ctx context.Context, ids []K, key func(K) string) ([]*reading[T], error) {
	var blank []reading[T]
	rs := make([]*reading[T], 0, len(ids))
	seen := make(map[K]struct{}, min(len(ids), readChunk))
	for i, id := range ids {
		if i%flight.Stride == 0 {
			if i > 0 && ctx.Err() != nil {
				return nil, ctx.Err()
			}
			blank = make([]reading[T], min(flight.Stride, len(ids)-i))
		}
		if _, again := seen[id]; again {
			continue
		}
		seen[id] = struct{}{}
		r := &blank[i%flight.Stride]
		r.id, r.key = &ids[i], key(id)
		if err := checkKey(r.key); err != nil {
			return nil, fmt.Errorf("%w, for the id at index %d", err, i)
		}
		rs = append(rs, r)
	}
	return rs, nil
}
