package simtest

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/corralcache/corral"
)

func TestBatchesGrowWhileTheyWait(t *testing.T) {
	for name, c := range map[string]struct {
		queryTime time.Duration
		opts      []corral.Option
	}{
		"fleet rate":  {5 * ms, []corral.Option{corral.WithFleetRate(10)}},
		"fetch limit": {100 * ms, []corral.Option{corral.WithFetchLimit(2)}},
		"small pool":  {600 * ms, nil},
	} {
		for _, instances := range []int{1, 3} {
			t.Run(fmt.Sprint(name, "_", instances), func(t *testing.T) {
				simulate(t, func(t *testing.T, w *world) {
					w.origin.queryTime = c.queryTime
					r := w.drive(w.loaders(w.caches(instances, c.opts...)), load{rate: 200, keys: coldKeys, deadline: 2 * time.Second, length: 10 * time.Second})
					assert.Empty(t, r.failures())
					assert.Less(t, len(r.queries), len(r.calls)/3)
				})
			})
		}
	}
}

func TestMalformedIDFailsOnlyItsOwnCall(t *testing.T) {
	malformed := func(id int) bool { return id%21 == 0 }
	for _, rate := range []float64{200, 5000} {
		simulate(t, func(t *testing.T, w *world) {
			w.origin.hook = func(ctx context.Context, ids []int) error {
				if i := slices.IndexFunc(ids, malformed); i >= 0 {
					return errors.Join(fmt.Errorf("malformed: %d", ids[i]), sleep(ctx, 2*ms))
				}
				return nil
			}
			r := w.drive(w.loaders(w.caches(1)), load{rate: rate, keys: coldKeys, deadline: time.Second, length: time.Second})
			for _, c := range r.calls {
				if malformed(c.id) {
					require.EqualError(t, c.err, fmt.Sprint("malformed: ", c.id))
				} else {
					require.NoError(t, c.err)
				}
			}
			assert.Less(t, len(r.queries), len(r.calls))
		})
	}
}

func TestFailingOriginIsNotAskedMuchMore(t *testing.T) {
	queries := func(failure error) (n int) {
		simulate(t, func(_ *testing.T, w *world) {
			w.origin.queryTime = 0
			w.origin.hook = func(ctx context.Context, _ []int) error { return errors.Join(failure, sleep(ctx, 20*ms)) }
			n = len(w.drive(w.loaders(w.caches(1)), load{rate: 1000, keys: coldKeys, deadline: time.Second, length: 3 * time.Second}).queries)
		})
		return n
	}
	assert.InEpsilon(t, queries(nil), queries(errors.New("down")), 0.1)
}

// tree returns loaders whose fetch asks for its rows' parents.
func tree(w *world, instances int) (f fleet) {
	for _, cache := range w.caches(instances) {
		var loader *corral.Loader[int, row]
		loader, err := corral.NewBatchLoader(cache, keyOf, w.ttl, func(ctx context.Context, ids []int) (map[int]row, error) {
			rows, err := w.origin.many(ctx, ids)
			var parents []int
			for id := range rows {
				if id > 0 {
					parents = append(parents, (id-1)/3)
				}
			}
			_, parentErr := loader.GetMany(ctx, parents)
			return rows, errors.Join(err, parentErr)
		})
		require.NoError(w.t, err)
		f = append(f, loader.Get)
	}
	return f
}

func TestLoaderThatAsksItselfFillsAColdTree(t *testing.T) {
	for _, keys := range []int{40, 1000} {
		simulate(t, func(t *testing.T, w *world) {
			r := w.drive(tree(w, 4), load{rate: 10_000, keys: keys, length: 50 * ms})
			assert.Empty(t, r.failures())
			assert.Less(t, r.took(1), 500*ms)
		})
	}
}

func TestNestedCallWaitsForASlowFetch(t *testing.T) {
	simulate(t, func(t *testing.T, w *world) {
		w.origin.hook = func(ctx context.Context, ids []int) error {
			if ids[0] == 0 {
				return sleep(ctx, 5*time.Second)
			}
			return nil
		}
		f := tree(w, 4)
		go w.drive(f, load{rate: 1000, keys: 1, length: 10 * ms})
		time.Sleep(time.Second)
		r := w.drive(f, load{rate: 1000, keys: 4, length: 50 * ms})
		assert.Empty(t, r.failures())
		for _, q := range r.queries {
			assert.NotContains(t, q.ids, 0)
		}
	})
}

func TestMaxBatchHoldsForMergedQueries(t *testing.T) {
	simulate(t, func(t *testing.T, w *world) {
		r := w.drive(w.loaders(w.caches(1), corral.WithMaxBatch(100)), load{rate: 400_000, keys: coldKeys, length: 2 * ms})
		assert.Empty(t, r.failures())
		assert.Len(t, slices.MaxFunc(r.queries, func(a, b query) int { return len(a.ids) - len(b.ids) }).ids, 100)
	})
}

// Only merging lets this origin keep up, and after a fault every call is at its last moment.
func TestMergingGoesOnUnderShortDeadlines(t *testing.T) {
	for name, fault := range map[string]func(*world){
		"origin stalls": func(w *world) { w.origin.inject(originFault{stall: 600 * ms}, forever) },
		"Redis is late": func(w *world) { w.redis.inject(redisFault{roundTrip: 120 * ms}, forever) },
		"Redis is dead": func(w *world) { w.redis.inject(redisFault{dead: true}, forever) },
	} {
		t.Run(name, func(t *testing.T) {
			simulate(t, func(t *testing.T, w *world) {
				w.origin.queryTime = 20 * ms
				f := w.loaders(w.caches(3))
				w.warm(f)
				fault(w)
				r := w.drive(f, load{rate: 800, keys: coldKeys, deadline: 200 * ms, length: 3 * time.Second})
				assert.Empty(t, r.since(1500*ms).failures())
			})
		})
	}
}
