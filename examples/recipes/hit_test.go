package recipes

import (
	"context"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/corralcache/corral"
	"github.com/corralcache/corral/internal/testenv/redistest"
)

func TestWatchHit(t *testing.T) {
	for _, localBytes := range []int64{0, 1 << 20} {
		synctest.Test(t, func(t *testing.T) {
			cache, err := corral.New(redistest.Bubble(t).Client(t), corral.WithObserver(HitObserver{}), corral.WithLocal(localBytes))
			require.NoError(t, err)
			defer func() { assert.NoError(t, cache.Close()) }()
			var fetches atomic.Int32
			users, err := corral.NewLoader(cache, userKey, time.Minute, func(_ context.Context, id string) (User, error) {
				time.Sleep(time.Second)
				fetches.Add(1)
				return User{ID: id}, nil
			}, corral.WithStaleWhileRevalidate(time.Hour))
			require.NoError(t, err)
			hits := func(ctx context.Context) bool {
				_, hit, err := UserAndHit(ctx, users, "1")
				assert.NoError(t, err)
				return hit
			}

			waiter := make(chan bool)
			go func() { waiter <- hits(t.Context()) }()
			assert.False(t, hits(t.Context()))
			assert.False(t, <-waiter, "only one of the two has fetched")
			assert.True(t, hits(t.Context()))
			assert.EqualValues(t, 1, fetches.Load())

			time.Sleep(2 * time.Minute)
			assert.True(t, hits(t.Context()), "though it starts a refresh")
			time.Sleep(2 * time.Second)
			assert.EqualValues(t, 2, fetches.Load())
			assert.False(t, hits(corral.Bypass(t.Context())))

			// A fetch outlives its call, and then hits another key with that call's values.
			ctx, cancel := context.WithTimeout(t.Context(), time.Second)
			defer cancel()
			ctx, hit := WatchHit(ctx, "page")
			_, err = corral.GetOrFetch(ctx, cache, "page", time.Hour, func(ctx context.Context) (User, error) {
				time.Sleep(2 * time.Second)
				return users.Get(ctx, "1")
			})
			require.ErrorIs(t, err, context.DeadlineExceeded)
			time.Sleep(2 * time.Second)
			assert.False(t, hit())
		})
	}
}
