package faulttest

import (
	"context"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/corralcache/corral"
	"github.com/corralcache/corral/internal/testenv"
	"github.com/corralcache/corral/internal/testenv/redistest"
)

func freezeAll(t *testing.T, s *redistest.Server) (thaw func()) {
	processes := slices.Concat(s.Sentinels(), s.Masters(), s.Replicas())
	for _, p := range processes {
		p.Freeze()
	}
	thaw = func() {
		for _, p := range processes {
			p.Thaw()
		}
	}
	t.Cleanup(thaw)
	return thaw
}

// requireAllServed makes single and batch calls at once, each with that time to live.
func requireAllServed(t *testing.T, deadline time.Duration, instances ...*instance) {
	t.Helper()
	var wg sync.WaitGroup
	for n, in := range instances {
		for id := range 50 {
			wg.Go(func() {
				ctx, cancel := context.WithTimeout(bg, deadline)
				defer cancel()
				if id%10 == 0 {
					values, err := corral.GetOrFetchMany(ctx, in.Cache, idsUpTo(20), keyOf, time.Hour, fetchKeys)
					if assert.NoError(t, err, "a batch on instance %d", n) {
						assert.Len(t, values, 20)
					}
					return
				}
				v, err := corral.GetOrFetch(ctx, in.Cache, keyOf(id), time.Hour, fetchOf(keyOf(id)))
				assert.NoError(t, err, "instance %d", n)
				assert.Equal(t, keyOf(id), v)
			})
		}
	}
	wg.Wait()
	if t.Failed() {
		t.FailNow()
	}
}

// Nothing but corral's own timeout can end these waits for Redis before the thaw.
func TestFrozenRedisServesEveryCaller(t *testing.T) {
	noTimeouts := func(o *redis.UniversalOptions) { o.ReadTimeout, o.WriteTimeout = -1, -1 }
	deadline := patience
	if testenv.Full {
		deadline = time.Second // virtual time cannot check this on a Cluster, Sentinel or Ring
	}
	for _, topo := range []topology{standalone, cluster, sentinel, ring} {
		t.Run(topo.name, func(t *testing.T) {
			s := topo.start(t)
			connected := newInstance(t, s.Client(t, noTimeouts))
			for id := range 20 {
				connected.fill(keyOf(id), keyOf(id))
			}
			barelyUsed := newInstance(t, s.Client(t, noTimeouts))
			barelyUsed.fill("one", "value")
			thaw := freezeAll(t, s)
			instances := []*instance{connected, barelyUsed, newInstance(t, s.Client(t, noTimeouts))}

			requireAllServed(t, deadline, instances...)

			thaw()
			for _, in := range instances {
				require.NotZero(t, in.Stats().RedisErrors)
				require.Equal(t, 1, strings.Count(in.logged(), "Redis failed"), in.logged())
				in.fill("after", "value")
			}
		})
	}
}

func TestFrozenRedisServesEveryCallerInTime(t *testing.T) {
	for _, deadline := range []time.Duration{time.Second, patience} {
		synctest.Test(t, func(t *testing.T) {
			var frozen atomic.Bool
			thawed := make(chan struct{})
			defer close(thawed)
			client := redistest.Bubble(t).Client(t)
			client.AddHook(redistest.Gate(func([]redis.Cmder) error {
				if frozen.Load() {
					<-thawed
				}
				return nil
			}))
			connected := newInstance(t, client)
			connected.fill(keyOf(1), keyOf(1))
			frozen.Store(true)

			began := time.Now()
			requireAllServed(t, deadline, connected, newInstance(t, client))
			require.Less(t, time.Since(began), min(deadline, 1600*time.Millisecond), "one timeout, and the ramp")
		})
	}
}

func TestCallersLeaveAFrozenRedis(t *testing.T) {
	t.Parallel()
	s := redistest.Standalone(t)
	in := newInstance(t, s.Client(t), patient) // only the context can end these calls
	in.fill("k", "v")
	thaw := freezeAll(t, s)
	stays := in.begin("k", fetchOf("fetched"))

	for name, call := range map[string]func(context.Context) error{
		"GetOrFetch": func(ctx context.Context) error {
			_, err := corral.GetOrFetch(ctx, in.Cache, "k", time.Hour, fetchOf("fetched"))
			return err
		},
		"GetOrFetchMany": func(ctx context.Context) error {
			_, err := corral.GetOrFetchMany(ctx, in.Cache, idsUpTo(3), keyOf, time.Hour, fetchKeys)
			return err
		},
		"Get":     func(ctx context.Context) error { _, _, err := corral.Get[string](ctx, in.Cache, "k"); return err },
		"Set":     func(ctx context.Context) error { return corral.Set(ctx, in.Cache, "set", "v", time.Hour) },
		"Delete":  func(ctx context.Context) error { return in.Delete(ctx, "deleted") },
		"Refresh": func(ctx context.Context) error { return corral.Refresh(ctx, in.Cache, "r", time.Hour, fetchOf("v")) },
	} {
		ctx, cancel := context.WithCancel(bg)
		time.AfterFunc(10*time.Millisecond, cancel)
		late, err := timed(ctx, call)
		require.ErrorIs(t, err, context.Canceled, name)
		require.False(t, late, name)
	}

	thaw()
	require.Equal(t, outcome{value: "v"}, <-stays)
}

func TestBreakerOpensAndClosesUnaided(t *testing.T) {
	t.Parallel()
	for name, fault := range map[string]struct{ begin, end func(*redistest.Process) }{
		"killed": {(*redistest.Process).Kill, (*redistest.Process).Restart},
		"frozen": {(*redistest.Process).Freeze, (*redistest.Process).Thaw},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := redistest.Standalone(t)
			client := s.Client(t)
			var sent atomic.Int64
			client.AddHook(hook(func(cmd redis.Cmder) {
				if !slices.Contains([]string{"getrange", "hello", "client"}, cmd.Name()) { // the probe, and its handshake
					sent.Add(1)
				}
			}))
			in := newInstance(t, client)
			in.fill("k", "v")

			fault.begin(s.Masters()[0])
			eventually(t, "the breaker opens", func() bool {
				require.Equal(t, "origin", in.read("k", "origin"))
				return in.Stats().OpenBreakers == 1
			})
			require.LessOrEqual(t, in.Stats().RedisErrors, uint64(10), "failures that it took")
			sent.Store(0)
			for id := range 200 {
				require.Equal(t, "origin", in.read(keyOf(id), "origin"))
			}
			require.ErrorContains(t, in.Delete(bg, "k"), "circuit breaker")
			require.Zero(t, sent.Load())

			fault.end(s.Masters()[0])
			in.awaitSettled() // with no call to prompt it
			in.fill("k", "new")
		})
	}
}

func TestMissesAndCancellationsLeaveTheBreakerClosed(t *testing.T) {
	t.Parallel()
	s := redistest.Standalone(t)
	in := newInstance(t, s.Client(t), patient)
	for id := range 50 {
		require.Empty(t, in.cached(keyOf(id)))
		got := <-in.begin(keyOf(id), func(context.Context) (string, error) { return "", errOrigin })
		require.ErrorIs(t, got.err, errOrigin)
	}
	in.fill("k", "v")

	thaw := freezeAll(t, s)
	for range 50 {
		ctx, cancel := context.WithTimeout(bg, 2*time.Millisecond)
		_, err := corral.GetOrFetch(ctx, in.Cache, "k", time.Hour, fetchOf("fetched"))
		cancel()
		require.ErrorIs(t, err, context.DeadlineExceeded)
	}
	thaw()

	require.Equal(t, "v", in.read("k", "fetched"))
	require.Zero(t, in.Stats().OpenBreakers)
	require.Zero(t, in.Stats().RedisErrors)
}

func TestServerThatRefusesWritesServesHits(t *testing.T) {
	t.Parallel()
	for reply, fault := range map[string]struct {
		begin func(*testing.T, *redis.Client)
		end   string
	}{
		"OOM": {func(t *testing.T, admin *redis.Client) { do(t, admin, "config set maxmemory 1") }, "config set maxmemory 0"},
		"MISCONF": {func(t *testing.T, admin *redis.Client) {
			dir := admin.ConfigGet(bg, "dir").Val()["dir"]
			require.NotEmpty(t, dir)
			require.NoError(t, os.Mkdir(filepath.Join(dir, "dump.rdb"), 0o700)) // so that saving fails
			require.NoError(t, admin.ConfigSet(bg, "save", "3600 1").Err())
			do(t, admin, "bgsave")
			eventually(t, "the save has failed", func() bool { return info(admin, "rdb_last_bgsave_status") == "err" })
		}, "config set stop-writes-on-bgsave-error no"},
		"READONLY": {func(t *testing.T, admin *redis.Client) {
			master := redistest.Standalone(t)
			freezeAll(t, master) // so that the replica keeps its data
			do(t, admin, "replicaof "+strings.Replace(master.Addr(), ":", " ", 1))
		}, "replicaof no one"},
	} {
		t.Run(reply, func(t *testing.T) {
			t.Parallel()
			s := redistest.Standalone(t)
			admin := s.Masters()[0].Client(t)
			in, other := newInstance(t, s.Client(t), patient), newInstance(t, s.Client(t), patient)
			in.fill("hit", "cached")
			in.fill("changed", "old")

			fault.begin(t, admin)
			for range 10 { // more failures in a row than open a breaker
				require.ErrorContains(t, in.set("changed", "new"), reply)
			}
			for id := range 5 {
				require.Equal(t, "origin", in.read(keyOf(id), "origin"))
				require.Equal(t, "cached", in.read("hit", "origin"))
			}
			require.Equal(t, "new", in.read("changed", "new"))
			require.Zero(t, in.Stats().OpenBreakers)
			require.Contains(t, in.logged(), reply)
			require.NotContains(t, in.logged(), "refuses scripts")

			do(t, admin, fault.end)
			in.awaitSettled()
			require.Empty(t, other.cached("changed"))
			requireCooperation(t, in, other)
		})
	}
}
