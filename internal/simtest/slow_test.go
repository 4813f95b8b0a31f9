package simtest

import (
	"context"
	"fmt"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/corralcache/corral"
)

// bothWays runs test with GetOrFetch and with a batch loader. start returns a fleet of n that has fetched before.
func bothWays(t *testing.T, test func(t *testing.T, w *world, start func(n int, opts ...corral.Option) fleet)) {
	for name, fleetOf := range map[string]func(*world, []*corral.Cache, ...corral.EntryOption) fleet{
		"fetch": (*world).fetchers, "loader": (*world).loaders,
	} {
		t.Run(name, func(t *testing.T) {
			simulate(t, func(t *testing.T, w *world) {
				test(t, w, func(n int, opts ...corral.Option) fleet {
					f := fleetOf(w, w.caches(n, opts...))
					w.warm(f)
					return f
				})
			})
		})
	}
}

func TestLateRedisFailsNoCall(t *testing.T) {
	bothWays(t, func(t *testing.T, w *world, start func(int, ...corral.Option) fleet) {
		f := start(3)
		w.redis.inject(redisFault{roundTrip: 120 * ms}, forever)
		r := w.drive(f, load{rate: 200, keys: coldKeys, deadline: 200 * ms, length: 3 * time.Second})
		assert.Empty(t, r.failures())
		assert.LessOrEqual(t, len(r.queries), len(r.calls))
	})
}

func TestLateRedisStillFillsHotKeys(t *testing.T) {
	bothWays(t, func(t *testing.T, w *world, start func(int, ...corral.Option) fleet) {
		f := start(3)
		w.redis.inject(redisFault{roundTrip: 120 * ms}, forever)
		r := w.drive(f, load{rate: 200, keys: hotKeys, deadline: 200 * ms, length: 5 * time.Second})
		assert.Empty(t, r.failures())
		r = r.since(2 * time.Second)
		assert.Less(t, len(r.queries), len(r.calls)/5)
	})
}

func TestStalledOriginLeavesNoBacklog(t *testing.T) {
	bothWays(t, func(t *testing.T, w *world, start func(int, ...corral.Option) fleet) {
		w.origin.queryTime = 20 * ms
		f := start(3)
		w.origin.inject(originFault{stall: 2 * time.Second}, forever)
		r := w.drive(f, load{rate: 400, keys: coldKeys, deadline: 200 * ms, length: 5 * time.Second})
		assert.Empty(t, r.since(3*time.Second).failures())
	})
}

func TestHangingQueryOfAHotKeyIsReplaced(t *testing.T) {
	bothWays(t, func(t *testing.T, w *world, start func(int, ...corral.Option) fleet) {
		f := start(3)
		var hung atomic.Bool
		w.origin.hook = func(ctx context.Context, _ []int) error {
			if hung.Swap(true) {
				return nil
			}
			return sleep(ctx, forever)
		}
		r := w.drive(f, load{rate: 200, keys: 1, deadline: 200 * ms, length: 2 * time.Second})
		assert.Empty(t, r.since(100*ms).failures())
		assert.Len(t, r.queries, 2)
	})
}

func TestSlowKeyIsFilled(t *testing.T) {
	for _, c := range []struct {
		instances int
		deadline  time.Duration
		queries   int
	}{{3, 0, 1}, {100, 5 * time.Second, 1}, {3, 200 * ms, 8}, {100, 200 * ms, 8}} {
		t.Run(fmt.Sprint(c.instances, "_", c.deadline), func(t *testing.T) {
			bothWays(t, func(t *testing.T, w *world, start func(int, ...corral.Option) fleet) {
				f := start(c.instances)
				w.origin.queryTime = 2 * time.Second
				r := w.drive(f, load{rate: 200, keys: 1, deadline: c.deadline, length: 10 * time.Second})
				assert.LessOrEqual(t, len(r.queries), c.queries)
				assert.Empty(t, r.since(7*time.Second).failures())
			})
		})
	}
}

func TestNobodyWaitsTooLongBehindAnOlderFetch(t *testing.T) {
	bothWays(t, func(t *testing.T, w *world, start func(int, ...corral.Option) fleet) {
		w.origin.queryTime, w.origin.pool = 200*ms, make(chan struct{}, 100)
		f := start(3)
		w.redis.inject(redisFault{dead: true}, forever)
		r := w.drive(f, load{rate: 200, keys: 1, deadline: 300 * ms, length: 10 * time.Second}).since(2 * time.Second)
		assert.Empty(t, r.failures())
		assert.Less(t, len(r.queries), len(r.calls)/3)
	})
}

func TestStallThatCallersHaveTimeForIsWaitedOut(t *testing.T) {
	bothWays(t, func(t *testing.T, w *world, start func(int, ...corral.Option) fleet) {
		w.origin.queryTime = 20 * ms
		f := start(1)
		traffic := load{rate: 2000, keys: 200, deadline: 2 * time.Second, length: time.Second}
		w.drive(f, traffic)
		w.redis.inject(redisFault{away: 600 * ms}, time.Second)
		r := w.drive(f, traffic)
		assert.Empty(t, r.failures())
		assert.LessOrEqual(t, len(r.queries), 30)
	})
}

func TestOriginThatKeepsUpIsNotThrottled(t *testing.T) {
	simulate(t, func(t *testing.T, w *world) {
		w.origin.queryTime, w.origin.pool = 500*ms, make(chan struct{}, 10_000)
		r := w.drive(w.fetchers(w.caches(1)), load{rate: 3000, keys: coldKeys, deadline: time.Second, length: time.Second})
		assert.Empty(t, r.failures())
		assert.Less(t, r.took(1), 650*ms, "a query takes up to 600 ms")
	})
}

func TestOutageLimit(t *testing.T) {
	for _, limit := range []int{0, 2} {
		t.Run(fmt.Sprint(limit), func(t *testing.T) {
			bothWays(t, func(t *testing.T, w *world, start func(int, ...corral.Option) fleet) {
				w.origin.queryTime, w.origin.pool = 100*ms, make(chan struct{}, 1000)
				f := start(1, corral.WithOutageLimit(limit), corral.WithMaxBatch(2))
				traffic := load{rate: 200, keys: coldKeys, deadline: 500 * ms, length: 2 * time.Second}
				require.Empty(t, w.drive(f, traffic).failures(), "healthy misses are not limited")

				w.redis.inject(redisFault{dead: true}, forever)
				r := w.drive(f, traffic)
				assert.InDelta(t, limit*22, len(r.queries), float64(limit*4))
				assert.Equal(t, map[string]int{corral.ErrOverloaded.Error(): r.failed()}, r.failures())
			})
		})
	}
}

func TestOriginThatStaysSlowerThanTheDeadlinesFillsTheCache(t *testing.T) {
	bothWays(t, func(t *testing.T, w *world, start func(int, ...corral.Option) fleet) {
		w.origin.pool = make(chan struct{}, 1000)
		f := start(3)
		w.origin.queryTime = time.Second
		r := w.drive(f, load{rate: 200, keys: 300, deadline: 200 * ms, length: 16 * time.Second}).since(14 * time.Second)
		assert.Less(t, r.failed(), len(r.calls)/20)
	})
}

func TestSlowKeyIsRememberedThroughADelete(t *testing.T) {
	simulate(t, func(t *testing.T, w *world) {
		caches := w.caches(3)
		f, traffic := w.fetchers(caches), load{rate: 50, keys: 1, deadline: 200 * ms, length: 8 * time.Second}
		w.warm(f)
		w.origin.queryTime = 2 * time.Second
		w.drive(f, traffic)
		require.NoError(t, caches[0].Delete(t.Context(), keyOf(0)))
		assert.Len(t, w.drive(f, traffic).queries, 1)
	})
}
