package faulttest

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/corralcache/corral"
	"github.com/corralcache/corral/internal/testenv/redistest"
)

func TestSubscriptionLeavesARemovedNode(t *testing.T) {
	t.Parallel()
	s := redistest.Cluster(t)
	in := newInstance(t, s.Client(t), longLocal...)
	var nodes []*redis.Client
	for _, p := range s.Masters() {
		nodes = append(nodes, p.Client(t))
	}
	slotOf := func(key string) int { return int(nodes[0].ClusterKeySlot(bg, key).Val()) }
	at := slices.IndexFunc(nodes, func(n *redis.Client) bool { return owns(t, n, slotOf("corral:changes")) })
	removed, others := nodes[at], slices.Delete(slices.Clone(nodes), at, at+1)
	key := keyOf(slices.IndexFunc(idsUpTo(100), func(id int) bool { return owns(t, others[0], slotOf(keyOf(id))) }))
	in.keep(key, "old")
	awaitSubscribers(t, removed, 1)

	// As redis-cli's del-node leaves it: up, with its connections, and alone.
	id := removed.ClusterMyID(bg).Val()
	do(t, removed, "cluster reset soft")
	for _, n := range others {
		do(t, n, "cluster forget "+id)
	}
	do(t, others[0], fmt.Sprintf("cluster addslotsrange %d %d", at*16384/3, (at+1)*16384/3-1))
	for _, n := range others {
		eventually(t, "the cluster serves", func() bool { return strings.Contains(n.ClusterInfo(bg).Val(), "cluster_state:ok") })
	}

	writer := newInstance(t, s.Client(t, redistest.Via(others[0].Options().Addr, others[1].Options().Addr)), patient)
	require.NoError(t, writer.Delete(bg, key))
	in.awaitEvicted(key)
	// Before 9.24, go-redis may believe the removed node that no slot has a master, and pick any node.
	eventually(t, "the subscription has moved", func() bool {
		return slices.ContainsFunc(others, func(n *redis.Client) bool { return n.PubSubNumSub(bg, "corral:changes").Val()["corral:changes"] == 1 })
	})
	in.keep(key, "again")
	require.NoError(t, writer.Delete(bg, key))
	in.awaitEvicted(key)
}

func TestWrappedClientsHearEveryDelete(t *testing.T) {
	t.Parallel()
	for _, topo := range []topology{cluster, ring} {
		t.Run(topo.name, func(t *testing.T) {
			t.Parallel()
			s := topo.start(t)
			in, writer := newInstance(t, wrapped{s.Client(t)}, longLocal...), newInstance(t, &wrapped{s.Client(t)}, patient)
			for id := range 90 {
				in.keep(keyOf(id), "old")
			}
			for id := range 90 {
				require.NoError(t, writer.Delete(bg, keyOf(id)))
				in.awaitEvicted(keyOf(id))
			}
			require.Empty(t, in.logged()+writer.logged())
		})
	}
}

func TestLaggingReplicaDoesNotPinACopy(t *testing.T) {
	t.Parallel()
	s := redistest.ClusterWithReplicas(t)
	readOnly := func(o *redis.UniversalOptions) { o.ReadOnly = true }
	in, writer := newInstance(t, wrapped{s.Client(t, readOnly)}, longLocal...), newInstance(t, s.Client(t), patient)
	in.keep("k", "old")
	eventually(t, "a replica has the entry", func() bool {
		return slices.ContainsFunc(s.Replicas(), func(p *redistest.Process) bool { return p.Client(t).DBSize(bg).Val() == 1 })
	})

	for _, p := range s.Replicas() {
		do(t, p.Client(t), "client pause 1000 write") // which holds up replication, but not announcements
	}
	require.NoError(t, writer.Delete(bg, "k"))
	in.awaitEvicted("k")
}

func TestWriteGoesOnWithoutItsCaller(t *testing.T) {
	cancelled, cancel := context.WithCancel(bg)
	cancel()
	for name, write := range map[string]func(*instance) error{
		"Delete": func(in *instance) error { return in.Delete(cancelled, "k") },
		"Set":    func(in *instance) error { return corral.Set(cancelled, in.Cache, "k", "new", time.Hour) },
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				s := redistest.Bubble(t)
				client := s.Client(t)
				client.AddHook(redistest.Gate(func(cmds []redis.Cmder) error {
					if cmds[0].Name() != "get" { // so that reads would overtake the write
						time.Sleep(5 * time.Millisecond)
					}
					return nil
				}))
				in, other := newInstance(t, client), newInstance(t, s.Client(t), longLocal...)
				in.fill("k", "old")
				other.keep("k", "old")
				before := in.Stats().Fetches

				require.ErrorIs(t, write(in), context.Canceled)
				var wg sync.WaitGroup
				for range 50 {
					wg.Go(func() { assert.Equal(t, "new", in.read("k", "new")) })
					time.Sleep(time.Millisecond)
				}
				require.Equal(t, "new", other.cached("k"))
				wg.Wait()
				require.LessOrEqual(t, in.Stats().Fetches-before, uint64(1))
				require.Zero(t, in.Stats().RedisErrors)
			})
		})
	}
}

func TestWritesOfAKeyKeepTheirOrder(t *testing.T) {
	t.Parallel()
	cancelled, cancel := context.WithCancel(bg)
	cancel()
	s := redistest.Standalone(t)
	admin, large := s.Client(t), strings.Repeat("x", 100<<10)
	for _, opts := range [][]corral.Option{{patient}, {patient, corral.WithoutLock()}} {
		in := newInstance(t, s.Client(t), opts...)
		for id := range 200 {
			require.Error(t, corral.Set(cancelled, in.Cache, keyOf(id), large, time.Hour))
			require.NoError(t, in.Delete(bg, keyOf(id)))
		}
		require.Error(t, corral.Set(cancelled, in.Cache, "last", "v", time.Hour))
		require.NoError(t, in.Close())
		require.Equal(t, []string{"last"}, admin.Keys(bg, "*").Val())
	}
}
