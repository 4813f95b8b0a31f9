package corral

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/corralcache/corral/internal/budget"
	"github.com/corralcache/corral/internal/flight"
)

// GetOrFetchMany is [GetOrFetch] for many ids. It reads them together, calls fetch
// once with those that are missing or due for a refresh, and waits for any that
// somebody else is already fetching. It calls fetch again only for ids that
// another caller was fetching but did not deliver, for refreshes that run in the
// background, and under [WithMaxBatch].
//
// The result has the ids as they were given. If fetch returns no row under exactly an
// id, a row whose id has the same key is used: "abc" for "ABC", if key lower-cases.
// key is then called as part of the fetch, so it too must capture nothing that is reused.
//
// An id that fetch leaves out is absent from the result. With [WithNotFound], its
// absence is cached. Other rows that fetch adds are ignored, with one warning if it
// also left ids out. Duplicates are asked for once. If there is an error,
// the values that were found come back with it.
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
	return k.withOrigin(fetchBatch(fetch, key)), nil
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
	if uncached(ctx) {
		o.serveUncached(ctx, rs)
		for _, r := range rs {
			out.take(r)
		}
		return out.values, out.err
	}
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
	if r.err != nil || r.servable() { // or else ctx ended before its turn
		out.take(r)
		out.origin.served(ctx, r)
	}
}

func (out *results[K, T]) take(r *reading[T]) {
	if out.missing--; r.err == nil {
		out.values[*r.id.(*K)] = r.value
	} else if out.err == nil && !r.absent {
		out.err = r.err
	}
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
