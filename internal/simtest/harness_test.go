package simtest

import (
	"context"
	"errors"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestWellWorldQueriesEachKeyOnce(t *testing.T) {
	simulate(t, func(t *testing.T, w *world) {
		caches := w.caches(3)
		f := w.fetchers(caches)
		r := w.drive(f, load{rate: 200, keys: 1, deadline: 200 * ms, length: time.Second})
		assert.Empty(t, r.failures())
		assert.Len(t, r.queries, 1)

		require.NoError(t, caches[0].Delete(t.Context(), keyOf(0)))
		assert.Len(t, w.drive(f, load{rate: 200, keys: 1, length: time.Second}).queries, 1)
	})
}

func TestRedisFaults(t *testing.T) {
	for name, c := range map[string]struct {
		fault     redisFault
		at, takes time.Duration
	}{
		"well":     {redisFault{}, 0, ms},
		"slow":     {redisFault{roundTrip: 120 * ms}, 0, 120 * ms},
		"over":     {redisFault{roundTrip: 120 * ms}, time.Second, ms},
		"stall":    {redisFault{away: 600 * ms}, 100 * ms, 500 * ms},
		"frozen":   {redisFault{away: forever}, 100 * ms, 900 * ms},
		"flap up":  {redisFault{away: 300 * ms, every: 600 * ms}, 400 * ms, ms},
		"flap off": {redisFault{away: 300 * ms, every: 600 * ms}, 700 * ms, 200 * ms},
	} {
		t.Run(name, func(t *testing.T) {
			simulate(t, func(t *testing.T, w *world) {
				client := w.client(w.redis.clientOptions(1))
				require.NoError(t, client.Ping(t.Context()).Err())
				w.redis.inject(c.fault, time.Second)
				time.Sleep(c.at)
				began := time.Now()
				require.NoError(t, client.Ping(t.Context()).Err())
				assert.InDelta(t, c.takes, time.Since(began), float64(ms/2))
			})
		})
	}
}

func TestDeadRedisComesBack(t *testing.T) {
	simulate(t, func(t *testing.T, w *world) {
		client := w.client(w.redis.clientOptions(1))
		require.NoError(t, client.Set(t.Context(), "key", "value", 0).Err())
		w.redis.inject(redisFault{dead: true}, time.Minute)
		require.Error(t, client.Get(t.Context(), "key").Err())
		time.Sleep(time.Minute)
		assert.Equal(t, "value", client.Get(t.Context(), "key").Val())
	})
}

func TestOriginFaults(t *testing.T) {
	for name, c := range map[string]struct {
		fault       originFault
		rate, share float64 // of calls that fail
	}{
		"well":      {originFault{}, 100, 0},
		"slow":      {originFault{slowdown: 4}, 100, 0},
		"stall":     {originFault{stall: 2 * time.Second}, 100, 0.18},
		"hangs":     {originFault{hangs: 0.2}, 100, 0.2},
		"pool full": {originFault{slowdown: 20}, 400, 1},
	} {
		t.Run(name, func(t *testing.T) {
			simulate(t, func(t *testing.T, w *world) {
				w.origin.inject(c.fault, forever)
				r := w.drive(fleet{w.origin.one}, load{rate: c.rate, keys: coldKeys, deadline: 200 * ms, length: 10 * time.Second})
				assert.InDelta(t, c.share, float64(r.failed())/float64(len(r.calls)), 0.05)
				assert.Len(t, r.queries, len(r.calls))
			})
		})
	}
}

func TestOriginHook(t *testing.T) {
	simulate(t, func(t *testing.T, w *world) {
		w.origin.hook = func(context.Context, []int) error { return errors.New("error 42") }
		r := w.drive(fleet{w.origin.one}, load{rate: 100, keys: hotKeys, length: time.Second})
		assert.Equal(t, map[string]int{"error N": len(r.calls)}, r.failures())
	})
}

// A weak opponent would flatter corral.
func TestHandWrittenCodeRidesOutRedisFaults(t *testing.T) {
	for _, c := range axes[0] {
		t.Run(c.name, func(t *testing.T) {
			simulate(t, func(t *testing.T, w *world) {
				s := scenario{load: load{rate: 100, keys: hotKeys, deadline: 200 * ms}, queryTime: 50 * ms, instances: 3}
				r := s.with(c).run(w, contenders[0])
				assert.Empty(t, r.failures())
				recovered := r.since(faultStart + faultLength + time.Second)
				assert.Less(t, len(recovered.queries), len(recovered.calls)/5)
			})
		})
	}
}
