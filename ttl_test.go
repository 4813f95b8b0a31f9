package corral_test

import (
	"context"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/corralcache/corral"
	"github.com/corralcache/corral/internal/admin"
)

func TestReadRatesSpanTheFleet(t *testing.T) {
	inBubble(t, func(t *testing.T, f *fleet) {
		caches := f.instances(3, corral.WithAdaptiveTTL(true), corral.WithLocal(1<<20))
		pass(time.Second)
		for i := range 60 {
			get(t, caches[i%2], "k", time.Hour, fetchOf(1))
		}
		assert.Greater(t, caches[0].Stats().LocalHits, uint64(25))
		pass(5 * time.Second)
		for _, c := range caches {
			assert.Equal(t, 60, c.ReadsPerMinute("k"))
		}
		pass(50 * time.Second)
		assert.Equal(t, 60, caches[2].ReadsPerMinute("k"))
		pass(17 * time.Second)
		assert.Zero(t, caches[2].ReadsPerMinute("k"))
		for _, c := range caches {
			require.NoError(t, c.Close())
		}
		pass(81 * time.Second)
		assert.Empty(t, f.redis.Keys(bg, "*corral:reads*").Val())
	})
}

func TestAdaptiveTTL(t *testing.T) {
	inBubble(t, func(t *testing.T, f *fleet) {
		reader := f.instance(corral.WithAdaptiveTTL(true), corral.WithJitter(0))
		tiers := map[int]time.Duration{0: 30 * time.Second, 25: 300 * time.Second, 55: 600 * time.Second, 105: 1200 * time.Second}
		for reads := range tiers {
			for range reads {
				_, _, err := corral.Get[int](bg, reader, idKey(reads))
				require.NoError(t, err)
			}
		}
		pass(3 * time.Second)
		writer := f.instance(corral.WithJitter(0)) // new, and given the option only by the call
		for reads, want := range tiers {
			get(t, writer, idKey(reads), time.Hour, fetchOf(1), corral.WithAdaptiveTTL(true))
			assert.Equal(t, want, f.lifetime(idKey(reads)))
		}

		get(t, reader, "k", time.Hour, func(ctx context.Context) (int, error) {
			corral.ExpireAt(ctx, time.Now().Add(time.Second))
			return 1, nil
		})
		assert.Equal(t, time.Second, f.lifetime("k"))
	})
}

func TestEarlyExpiry(t *testing.T) {
	inBubble(t, func(t *testing.T, f *fleet) {
		getMany(t, f.instance(corral.WithEarlyExpiry(true), corral.WithJitter(0), corral.WithoutLock()), span(0, 600), &table{})
		seen := map[time.Duration]bool{}
		for id := range 600 {
			seen[f.lifetime(idKey(id))] = true
		}
		assert.Equal(t, map[time.Duration]bool{36 * time.Minute: true, 48 * time.Minute: true, time.Hour: true}, seen)
	})
}

func TestTunedTTL(t *testing.T) {
	inBubble(t, func(t *testing.T, f *fleet) {
		tuner := admin.Open(f.redis, f.prefix, patience)
		defer tuner.Close()
		require.NoError(t, tuner.PublishTuned(bg, map[string]time.Duration{"user": time.Minute}, time.Hour))
		c := f.instance(corral.WithTunedTTL(true), corral.WithJitter(0))
		ttlOf := func(key string, opts ...corral.EntryOption) time.Duration {
			require.NoError(t, corral.Set(bg, c, key, 1, time.Hour, opts...))
			return f.lifetime(key)
		}
		assert.Equal(t, time.Minute, ttlOf("user:1"), "loaded at the start")
		assert.Equal(t, time.Hour, ttlOf("order:1"))
		assert.Equal(t, time.Hour, ttlOf("user:1", corral.WithTunedTTL(false)))
		assert.Equal(t, 30*time.Second, ttlOf("user:1", corral.WithAdaptiveTTL(true)))

		pass(0)
		require.NoError(t, tuner.PublishTuned(bg, map[string]time.Duration{"user": 2 * time.Minute}, 10*time.Second))
		pass(0)
		assert.Equal(t, 2*time.Minute, ttlOf("user:1"), "followed by notification")
		pass(10 * time.Second)
		assert.Equal(t, time.Hour, ttlOf("user:1"), "lapsed")
	})
}

func TestNegativeTTLIsLoggedOnce(t *testing.T) {
	inMemory(t, func(t *testing.T, f *fleet) {
		c := f.instance()
		get(t, c, "meant", -1, fetchOf(1))
		assert.Empty(t, f.log.String())
		get(t, c, "past", -time.Minute, fetchOf(1))
		require.NoError(t, corral.Set(bg, c, "again", 1, -time.Minute))
		assert.Equal(t, 1, strings.Count(f.log.String(), "negative ttl"))
	})
}
