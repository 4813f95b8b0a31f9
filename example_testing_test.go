package corral_test

import (
	"context"
	"log/slog"
	"testing"
	"testing/synctest"
	"time"

	"github.com/alicebob/miniredis/v2"
	"github.com/redis/go-redis/v9"
	"github.com/stretchr/testify/require"

	"github.com/corralcache/corral"
)

// These are the tests that docs/testing.md shows or describes.

func TestUserIsCached(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		cache, err := corral.NewInMemory(1 << 20)
		require.NoError(t, err)
		defer func() { require.NoError(t, cache.Close()) }()

		queries := 0
		read := func() {
			_, err := corral.GetOrFetch(t.Context(), cache, "user:1", time.Minute,
				func(context.Context) (User, error) { queries++; return User{ID: 1}, nil })
			require.NoError(t, err)
		}
		read()
		read()
		require.Equal(t, 1, queries)

		time.Sleep(2 * time.Minute) // past the TTL and its jitter; in a bubble it takes no time
		read()
		require.Equal(t, 2, queries)
	})
}

// Users is what the service needs of its cache.
type Users interface {
	Get(ctx context.Context, id int) (User, error)
	Delete(ctx context.Context, ids ...int) error
}

var _ Users = (*corral.Loader[int, User])(nil)

func TestUserIsServedWithoutRedis(t *testing.T) {
	server := miniredis.RunT(t)
	client := redis.NewClient(&redis.Options{Addr: server.Addr()})
	defer func() { require.NoError(t, client.Close()) }()
	cache, err := corral.New(client,
		corral.WithRedisTimeout(time.Minute), // a slow test machine is not an outage
		corral.WithLogger(slog.New(slog.DiscardHandler)),
	)
	require.NoError(t, err)
	defer func() { require.NoError(t, cache.Close()) }()

	server.SetError("ERR down")
	user, err := corral.GetOrFetch(t.Context(), cache, "user:1", time.Minute,
		func(context.Context) (User, error) { return User{ID: 1}, nil })
	require.NoError(t, err)
	require.Equal(t, User{ID: 1}, user)
	require.NotZero(t, cache.Stats().RedisErrors)
}
