package corral_test

import (
	"context"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/corralcache/corral"
)

func choosing(ttls ...time.Duration) func(context.Context) (int, error) {
	return func(ctx context.Context) (int, error) {
		for _, ttl := range ttls {
			corral.SetTTL(ctx, ttl)
		}
		return 1, nil
	}
}

func TestSetTTL(t *testing.T) {
	alsoInMemory(t, inBubble, func(t *testing.T, f *fleet) {
		c := f.instance(corral.WithJitter(0), corral.WithNotFound(errNoRows, time.Second))
		lasts := func(key string, want time.Duration, fetch func(context.Context) (int, error), opts ...corral.EntryOption) {
			t.Helper()
			<-begin(bg, c, key, fetch, opts...)
			assert.Equal(t, want, f.lifetime(key), key)
		}
		lasts("longer", day, choosing(day))
		lasts("shorter", time.Minute, choosing(time.Minute))
		lasts("the last wins", day, choosing(time.Minute, day))
		lasts("adaptive", day, choosing(day), corral.WithAdaptiveTTL(true))
		lasts("ExpireAt", time.Minute, func(ctx context.Context) (int, error) {
			corral.ExpireAt(ctx, time.Now().Add(time.Minute))
			return choosing(day)(ctx)
		})
		lasts("not found", time.Second, func(ctx context.Context) (int, error) {
			corral.SetTTL(ctx, day)
			return 0, errNoRows
		})
		lasts("around another", time.Hour, func(ctx context.Context) (int, error) {
			<-begin(corral.Bypass(ctx), c, "uncached", choosing(day))
			return corral.GetOrFetch(ctx, c, "inner", time.Hour, choosing(day))
		})
		lasts("inside another", day, func(ctx context.Context) (int, error) {
			corral.SetTTL(ctx, day)
			return corral.GetOrFetch(ctx, c, "its inner", time.Hour, choosing())
		})
		assert.Equal(t, time.Hour, f.lifetime("its inner"))

		get(t, c, "for ever", time.Second, choosing(0))
		pass(2 * time.Hour)
		for _, key := range []string{"for ever", "longer"} {
			assert.Equal(t, 1, get(t, c, key, time.Second, failing[int]), key)
		}
		assert.NotPanics(t, func() {
			corral.SetTTL(bg, day)
			corral.SetTTL(nil, day) //nolint:staticcheck // bad input
		})
	})
}

func TestSetTTLIsJitteredForEachID(t *testing.T) {
	inMemory(t, func(t *testing.T, f *fleet) {
		c := f.instance()
		_, err := corral.Warm(bg, c, upTo(200), idKey, time.Second, func(ctx context.Context, ids []int) (map[int]int, error) {
			corral.SetTTL(ctx, 100*time.Minute)
			values := map[int]int{}
			for _, id := range ids {
				values[id] = id
			}
			return values, nil
		}, corral.Pace{})
		require.NoError(t, err)
		var minutes []float64
		for id := range 200 {
			minutes = append(minutes, f.lifetime(idKey(id)).Minutes())
		}
		assert.InDelta(t, 88, slices.Min(minutes), 3)
		assert.InDelta(t, 112, slices.Max(minutes), 3)
	})
}
