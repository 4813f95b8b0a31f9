package faulttest

import (
	"strings"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/stretchr/testify/require"

	"github.com/corralcache/corral"
	"github.com/corralcache/corral/internal/testenv/redistest"
)

func TestClientSideCacheIsBypassed(t *testing.T) {
	t.Parallel()
	s := redistest.Standalone(t)
	admin := s.Masters()[0].Client(t)
	client := redis.NewClient(&redis.Options{Addr: s.Addr(), TLSConfig: s.TLS(), ClientSideCacheConfig: &redis.ClientSideCacheConfig{MaxEntries: 100}})
	t.Cleanup(func() { _ = client.Close() })
	in := newInstance(t, client, patient)
	in.fill("k", "old")
	eventually(t, "the client answers from its own cache", func() bool {
		before := info(admin, "cmdstat_get")
		require.NoError(t, client.Get(bg, "k").Err())
		return info(admin, "cmdstat_get") == before
	})

	do(t, admin, "config resetstat")
	for range 10 {
		require.Equal(t, "old", in.read("k", "fetched"))
	}
	require.Contains(t, info(admin, "cmdstat_get"), "calls=10,")
	for id := range 100 {
		do(t, admin, "del k")
		require.Equal(t, keyOf(id), in.read("k", keyOf(id)))
		require.Equal(t, keyOf(id), in.cached("k"))
	}
}

// Some hosted services look like one server, yet keep a cluster's rule about slots.
func TestPlainClientOnACrossSlotEndpoint(t *testing.T) {
	t.Parallel()
	s := redistest.Standalone(t, "--cluster-enabled", "yes")
	admin := s.Masters()[0].Client(t)
	require.NoError(t, admin.ClusterAddSlotsRange(bg, 0, 16383).Err())
	eventually(t, "the node serves", func() bool { return strings.Contains(admin.ClusterInfo(bg).Val(), "cluster_state:ok") })
	in := newInstance(t, s.Client(t), patient)

	for range 3 {
		values, err := corral.GetOrFetchMany(bg, in.Cache, idsUpTo(20), keyOf, time.Hour, fetchKeys)
		require.NoError(t, err)
		require.Len(t, values, 20)
	}
	require.NoError(t, in.Delete(bg, keyOf(0), keyOf(1), keyOf(2)))

	require.EqualValues(t, 17, admin.DBSize(bg).Val())
	require.EqualValues(t, 1, in.Stats().Fetches)
	require.Zero(t, in.Stats().RedisErrors)
	require.Equal(t, "count=3", info(admin, "errorstat_CROSSSLOT"), "an MGET is tried once, and a commit of several keys twice")
}
