package corral_test

import (
	"context"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/corralcache/corral"
)

// expired returns instances whose key "k" holds 0 and has just expired.
func expired(t *testing.T, f *fleet, n int, opts ...corral.Option) []*corral.Cache {
	caches := f.instances(n, append(opts, corral.WithJitter(0), corral.WithXFetch(0))...)
	get(t, caches[0], "k", time.Minute, fetchOf(0))
	pass(time.Minute)
	return caches
}

func TestStaleWhileRevalidate(t *testing.T) {
	inBubble(t, func(t *testing.T, f *fleet) {
		caches, origin := expired(t, f, 4, corral.WithStaleWhileRevalidate(time.Minute)), &counter{delay: time.Second}
		_, found, err := corral.Get[int](bg, caches[0], "k")
		require.NoError(t, err)
		assert.False(t, found, "Get cannot revalidate")
		for _, call := range herd(caches, 10, "k", origin.fetch) {
			assert.Equal(t, outcome[int]{value: 0}, <-call)
		}
		assert.EqualValues(t, 10, caches[1].Stats().StaleHits)
		pass(time.Second)
		assert.Equal(t, 1, origin.count())
		assert.Equal(t, time.Hour, f.lifetime("k"))

		pass(time.Hour + time.Minute)
		assert.Equal(t, 2, get(t, caches[0], "k", time.Hour, origin.fetch), "past the window")
	})
}

func TestStaleIfError(t *testing.T) {
	inBubble(t, func(t *testing.T, f *fleet) {
		caches, origin := expired(t, f, 4, corral.WithStaleIfError(time.Minute)), &counter{delay: 100 * time.Millisecond}
		origin.broken.Store(true)
		for _, call := range herd(caches, 10, "k", origin.fetch) {
			assert.Equal(t, outcome[int]{value: 0}, <-call)
		}
		assert.Equal(t, 1, origin.count())
		assert.EqualValues(t, 10, caches[1].Stats().StaleHits)
		assert.Contains(t, f.log.String(), errOrigin.Error())

		readEvery(t, 50*time.Millisecond, 10*time.Second, caches, time.Hour, origin)
		assert.LessOrEqual(t, origin.count(), 6, "the fleet backs off")

		pass(time.Minute)
		require.ErrorIs(t, (<-begin(bg, caches[0], "k", origin.fetch)).err, errOrigin, "past the window")
	})
}

func TestStaleIfErrorPrefersAFreshValue(t *testing.T) {
	inBubble(t, func(t *testing.T, f *fleet) {
		c := expired(t, f, 1, corral.WithStaleIfError(time.Minute))[0]
		assert.Equal(t, 1, get(t, c, "k", time.Hour, (&counter{delay: time.Second}).fetch))
	})
}

func TestSoftTimeout(t *testing.T) {
	inBubble(t, func(t *testing.T, f *fleet) {
		caches := expired(t, f, 2, corral.WithStaleIfError(time.Minute), corral.WithSoftTimeout(50*time.Millisecond))
		start, origin := time.Now(), &counter{delay: time.Second}
		for _, call := range herd(caches, 3, "k", origin.fetch) {
			assert.Equal(t, outcome[int]{value: 0}, <-call)
		}
		assert.Equal(t, 50*time.Millisecond, time.Since(start))
		pass(time.Second)
		assert.Equal(t, 1, get(t, caches[1], "k", time.Hour, origin.fetch))
		assert.Equal(t, 2, get(t, caches[1], "cold", time.Hour, origin.fetch), "with nothing stale it waits")
	})
}

func TestDeletedValueIsNotServedStale(t *testing.T) {
	for _, soft := range []time.Duration{0, time.Second} {
		inBubble(t, func(t *testing.T, f *fleet) {
			c, g := expired(t, f, 1, corral.WithStaleIfError(time.Minute), corral.WithSoftTimeout(soft))[0], newGate(0, errOrigin)
			call := begin(bg, c, "k", g.fetch)
			<-g.entered
			require.NoError(t, f.redis.Del(bg, f.prefix+"k").Err())
			pass(2 * time.Second)
			close(g.open)
			require.ErrorIs(t, (<-call).err, errOrigin)
		})
	}
}

func TestNotFoundReplacesAStaleValue(t *testing.T) {
	for _, window := range []corral.Option{corral.WithStaleIfError(time.Minute), corral.WithStaleWhileRevalidate(time.Minute)} {
		inBubble(t, func(t *testing.T, f *fleet) {
			c := expired(t, f, 1, window, corral.WithNotFound(errNoRows, time.Minute))[0]
			<-begin(bg, c, "k", func(context.Context) (int, error) { return 0, errNoRows })
			pass(0)
			require.ErrorIs(t, (<-begin(bg, c, "k", fetchOf(1))).err, errNoRows)
		})
	}
}

func TestOnlyAFailedFetchMakesTheFleetServeStale(t *testing.T) {
	inBubble(t, func(t *testing.T, f *fleet) {
		caches := expired(t, f, 2, corral.WithStaleIfError(time.Hour), corral.WithFleetRate(10))
		get(t, caches[0], "k", time.Hour, func(ctx context.Context) (int, error) {
			corral.ExpireAt(ctx, time.Time{})
			return 1, nil
		})
		begin(bg, caches[0], "ahead in the queue", fetchOf(1))
		pass(time.Millisecond)
		ctx, cancel := context.WithTimeout(bg, time.Millisecond)
		defer cancel()
		require.ErrorIs(t, (<-begin(ctx, caches[0], "k", fetchOf(2))).err, context.DeadlineExceeded)
		pass(0)
		assert.Equal(t, 3, get(t, caches[1], "k", time.Hour, fetchOf(3)))
	})
}
