package corral_test

import (
	"context"
	"testing"
	"time"

	"github.com/alicebob/miniredis/v2"
	"github.com/redis/go-redis/v9"
	"github.com/stretchr/testify/require"

	"github.com/corralcache/corral"
)

// This is the test that docs/testing.md shows.
func TestUserIsCached(t *testing.T) {
	server := miniredis.RunT(t)
	client := redis.NewClient(&redis.Options{Addr: server.Addr()})
	defer func() { require.NoError(t, client.Close()) }()
	cache, err := corral.New(client,
		corral.WithJitter(0), corral.WithXFetch(0), // no chance involved
		corral.WithRedisTimeout(time.Minute), // a slow test machine is not an outage
	)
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

	server.FastForward(time.Minute)
	read()
	require.Equal(t, 2, queries)
}
