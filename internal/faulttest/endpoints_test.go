package faulttest

import (
	"context"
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
	for name, tc := range map[string]struct {
		topology
		hidden bool
	}{"standalone": {standalone, false}, "hidden": {standalone, true}, "cluster": {cluster, false}} {
		t.Run(name, func(t *testing.T) {
			if name == "cluster" && !redistest.HasGoRedis(t, 24) {
				t.Skip("a cluster's client has no cache before go-redis 9.24: see .ci/newest")
			}
			t.Parallel()
			s := tc.start(t)
			admin := s.Client(t)
			client := s.Client(t, func(o *redis.UniversalOptions) {
				o.Protocol, o.ClientSideCacheConfig = 3, &redis.ClientSideCacheConfig{MaxEntries: 100}
			})
			var masters []*redis.Client
			for _, p := range s.Masters() {
				masters = append(masters, p.Client(t))
			}
			calls := func(command string) (all string) {
				for _, master := range masters {
					all += info(master, "cmdstat_"+command)
				}
				return all
			}
			if tc.hidden {
				for range 100 { // deeper than corral looks
					client = wrapped{client}
				}
			}
			in := newInstance(t, client, patient)
			in.fill("k", "old")
			in.fill("{k}2", "old")
			eventually(t, "the client answers from its own cache", func() bool {
				before := calls("get")
				require.NoError(t, client.Get(bg, "k").Err())
				return calls("get") == before
			})

			for _, master := range masters {
				do(t, master, "config resetstat")
			}
			for range 10 {
				require.Equal(t, "old", in.read("k", "fetched"))
			}
			require.Contains(t, calls("get"), "calls=10,")
			for range 10 {
				before := calls("get") + calls("mget")
				values, err := corral.GetOrFetchMany(bg, in.Cache, []string{"k", "{k}2"}, func(key string) string { return key }, time.Hour,
					func(context.Context, []string) (map[string]string, error) { return nil, errOrigin })
				require.NoError(t, err)
				require.Len(t, values, 2)
				require.NotEqual(t, before, calls("get")+calls("mget"))
			}
			for id := range 100 {
				require.NoError(t, admin.Del(bg, "k").Err())
				require.Equal(t, keyOf(id), in.read("k", keyOf(id)))
				require.Equal(t, keyOf(id), in.cached("k"))
			}
		})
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
