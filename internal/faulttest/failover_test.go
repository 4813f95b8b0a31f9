package faulttest

import (
	"context"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/corralcache/corral"
	"github.com/corralcache/corral/internal/lease"
	"github.com/corralcache/corral/internal/testenv/redistest"
)

// It runs as the documented user, because only a migration needs ASKING.
func TestSlotMigrationUnderLoad(t *testing.T) {
	t.Parallel()
	s := redistest.Cluster(t)
	base, forCluster := documentedACL(t)
	var nodes []*redis.Client
	for _, p := range s.Masters() {
		nodes = append(nodes, p.Client(t))
		do(t, p.Client(t), base)
		do(t, p.Client(t), forCluster)
	}
	opts := []corral.Option{patient, appPrefix, corral.WithObserver(onlyLateness{t})}
	w := startWorkload(t, *seed, nil, newInstance(t, s.Client(t, asCorral), opts...), newInstance(t, s.Client(t, asCorral), opts...))
	w.advance(t, 200)

	// The rows that share a hash tag share a slot.
	slots := map[int]bool{}
	for id := range rowCount / 2 {
		slots[int(nodes[0].ClusterKeySlot(bg, "app:"+awkwardKey(id)).Val())] = true
	}
	for slot := range slots {
		from := slices.IndexFunc(nodes, func(n *redis.Client) bool { return owns(t, n, slot) })
		migrate(t, slot, nodes[from], nodes[(from+1)%len(nodes)], w)
	}
	w.advance(t, 200)

	w.requireKept(t, limits{redisTimeout: patience})
	requireNoDenials(t, s)
	for _, redirection := range []string{"ASK", "MOVED"} {
		require.True(t, slices.ContainsFunc(nodes, func(n *redis.Client) bool { return info(n, "errorstat_"+redirection) != "" }), redirection)
	}
}

// onlyLateness fails its test at any Redis error, but for an answer that a busy
// machine has made too late for a tight deadline.
type onlyLateness struct{ t *testing.T }

func (o onlyLateness) Observe(ctx context.Context, e corral.Event) context.Context {
	if e.Kind == corral.EventFault && e.Cause == "redis" {
		assert.ErrorIs(o.t, e.Err, lease.ErrLate)
	}
	return ctx
}

func owns(t *testing.T, node *redis.Client, slot int) bool {
	shards, err := node.ClusterShards(bg).Result()
	require.NoError(t, err)
	id := node.ClusterMyID(bg).Val()
	return slices.ContainsFunc(shards, func(shard redis.ClusterShard) bool {
		return len(shard.Nodes) > 0 && shard.Nodes[0].ID == id &&
			slices.ContainsFunc(shard.Slots, func(r redis.SlotRange) bool { return r.Start <= int64(slot) && int64(slot) <= r.End })
	})
}

// migrate moves a slot as redis-cli does, and lets w run in each state on the way.
func migrate(t *testing.T, slot int, from, to *redis.Client, w *workload) {
	setSlot := "cluster setslot " + strconv.Itoa(slot)
	fromID, toID := from.ClusterMyID(bg).Val(), to.ClusterMyID(bg).Val()
	do(t, to, setSlot+" importing "+fromID)
	do(t, from, setSlot+" migrating "+toID)
	w.advance(t, 100)
	w.scans.Lock() // DeletePrefix may miss a key that moves while it scans
	host, port, _ := strings.Cut(to.Options().Addr, ":")
	for _, key := range from.ClusterGetKeysInSlot(bg, slot, rowCount).Val() {
		require.NoError(t, from.Migrate(bg, host, port, key, 0, patience).Err())
	}
	w.scans.Unlock()
	w.advance(t, 100)
	do(t, to, setSlot+" node "+toID)
	do(t, from, setSlot+" node "+toID)
}

func TestFailoverUnderLoad(t *testing.T) {
	for _, topo := range []topology{{"cluster", redistest.ClusterWithReplicas}, sentinel} {
		t.Run(topo.name, func(t *testing.T) {
			t.Parallel()
			s := topo.start(t)
			const timeout = 500 * time.Millisecond
			opts := []corral.Option{corral.WithRedisTimeout(timeout), corral.WithLock(historyLock)}
			a, b := newInstance(t, s.Client(t), opts...), newInstance(t, s.Client(t), opts...)
			w := startWorkload(t, *seed, nil, a, b)
			w.advance(t, 300)

			s.Masters()[0].Kill()
			killed := w.now()
			heir := s.Replicas()[0].Client(t)
			eventually(t, "the replica takes over", func() bool { return info(heir, "role") == "master" })
			for _, in := range w.instances {
				for id := range 10 { // some on each shard
					eventually(t, "writes succeed again", func() bool { return in.set(keyOf(id), "v") == nil })
				}
				in.awaitSettled()
			}
			w.advance(t, 500)

			w.requireKept(t, limits{redisTimeout: timeout, lostBefore: killed})
			require.NotZero(t, w.sum(func(s corral.Stats) uint64 { return s.RedisErrors }))
			require.NotEmpty(t, heir.Keys(bg, "item:?").Val())
			requireCooperation(t, a, b)
		})
	}
}
