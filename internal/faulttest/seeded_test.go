package faulttest

import (
	"context"
	"flag"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/stretchr/testify/require"

	"github.com/corralcache/corral"
	"github.com/corralcache/corral/internal/testenv/netfault"
	"github.com/corralcache/corral/internal/testenv/redistest"
)

var (
	seed     = flag.Uint64("fault.seed", 1, "seed of the callers' choices and the network's faults")
	duration = flag.Duration("fault.duration", 3*time.Second, "how long each history lasts at least")
)

const (
	maxDelay = 500 * time.Millisecond

	// Both are shorter than maxDelay, so that commands land after their senders
	// have given up, and locks run out under live holders.
	historyTimeout = 250 * time.Millisecond
	historyLock    = 400 * time.Millisecond
)

// A storm is seeded faults on some networks.
type storm struct {
	mu   sync.Mutex
	rand *rand.Rand

	delays, cuts, orphans, drops, outages, stalls atomic.Int64
	stop                                          func()
}

func startStorm(t *testing.T, networks []*network) *storm {
	s := &storm{rand: rand.New(rand.NewPCG(*seed, 1<<32))}
	ctx, cancel := context.WithCancel(bg)
	for _, n := range networks {
		n.setRule(s.fault)
	}
	var wg sync.WaitGroup
	wg.Go(func() { s.causeOutages(ctx, networks) })
	s.stop = func() {
		cancel()
		wg.Wait()
		for _, n := range networks {
			n.setRule(nil)
		}
	}
	t.Cleanup(s.stop)
	return s
}

func (s *storm) fault(dir netfault.Direction, _ []byte) netfault.Fault {
	s.mu.Lock()
	perMille, u := s.rand.IntN(1000), s.rand.Float64()
	s.mu.Unlock()
	delay := time.Duration(u * u * u * float64(maxDelay)) // mostly short, so that work gets done
	switch {
	case perMille < 40:
		s.delays.Add(1)
		return netfault.Fault{Delay: delay}
	case perMille < 45:
		s.cuts.Add(1)
		return netfault.Fault{Cut: true}
	case perMille < 55 && dir == netfault.Request:
		s.orphans.Add(1)
		return netfault.Fault{Orphan: true, Delay: delay}
	case perMille < 65 && dir == netfault.Request:
		s.drops.Add(1)
		return netfault.Fault{DropReply: true}
	}
	return netfault.Fault{}
}

// causeOutages stalls the whole fleet, or cuts one instance off, for about as
// long as it takes to declare an outage.
func (s *storm) causeOutages(ctx context.Context, networks []*network) {
	r := rand.New(rand.NewPCG(*seed, 1<<33))
	for stall := true; ; stall = !stall {
		select {
		case <-ctx.Done():
			return
		case <-time.After(time.Second/2 + time.Duration(r.Int64N(int64(time.Second)))):
		}
		if stall {
			for _, n := range networks {
				n.each((*netfault.Proxy).Freeze)
			}
			time.Sleep(historyTimeout + time.Duration(r.Int64N(int64(historyTimeout))))
			for _, n := range networks {
				n.each((*netfault.Proxy).Thaw)
			}
			s.stalls.Add(1)
			continue
		}
		n := networks[r.IntN(len(networks))]
		if r.IntN(2) == 0 {
			n.refuse(true)
		} else {
			n.each((*netfault.Proxy).Freeze)
		}
		time.Sleep(time.Duration(r.Int64N(int64(maxDelay))))
		n.refuse(false)
		n.each((*netfault.Proxy).Thaw)
		s.outages.Add(1)
	}
}

// A member is how one instance of a fleet is set up.
type member struct {
	opts    []corral.Option
	schema  uint16
	wrapped bool
}

// startFleet starts a storm and a workload, with an instance for each member.
func startFleet(t *testing.T, s *redistest.Server, h hook, outsider redis.UniversalClient, fleet ...member) (*workload, *storm) {
	instances, networks := newFleet(t, s, h, fleet...)
	return startWorkload(t, *seed, outsider, instances...), startStorm(t, networks)
}

func newFleet(t *testing.T, s *redistest.Server, h hook, fleet ...member) (instances []*instance, networks []*network) {
	for _, m := range fleet {
		n := newNetwork(t, s)
		client := n.client()
		if h != nil {
			client.AddHook(h)
		}
		if m.wrapped {
			client = wrapped{client}
		}
		base := []corral.Option{corral.WithRedisTimeout(historyTimeout), corral.WithLock(historyLock), corral.WithVersion(m.schema)}
		in := newInstance(t, client, append(base, m.opts...)...)
		in.schema = m.schema
		networks, instances = append(networks, n), append(instances, in)
	}
	return instances, networks
}

// weather lets a workload run until its history is worth checking, and checks it.
func weather(t *testing.T, w *workload, s *storm, l limits) {
	t.Logf("-fault.seed=%d", *seed)
	time.Sleep(*duration)
	for what, count := range map[string]func(corral.Stats) uint64{
		"a stale value is served":    func(s corral.Stats) uint64 { return s.StaleHits },
		"a not-found answer is hit":  func(s corral.Stats) uint64 { return s.NotFoundHits },
		"a value is refreshed":       func(s corral.Stats) uint64 { return s.Refreshes },
		"a caller joins a fetch":     func(s corral.Stats) uint64 { return s.Coalesced },
		"a write overtakes a fetch":  func(s corral.Stats) uint64 { return s.Revoked },
		"a tag ends an entry":        func(s corral.Stats) uint64 { return s.TagMisses },
		"a fault reaches the caches": func(s corral.Stats) uint64 { return s.RedisErrors },
	} {
		eventually(t, what, func() bool { return w.sum(count) > 0 })
	}
	eventually(t, "every fault has struck", func() bool {
		return min(s.delays.Load(), s.cuts.Load(), s.orphans.Load(), s.drops.Load(), s.outages.Load(), s.stalls.Load()) > 0
	})
	eventually(t, "a prefix is deleted", func() bool { return w.prefixDeletes.Load() > 0 })
	w.requireKept(t, l)
	s.stop()
	w.requireCurrent(t)
	t.Logf("%d calls; %d delays, %d cuts, %d orphaned requests, %d dropped replies, %d outages, %d stalls",
		w.calls.Load(), s.delays.Load(), s.cuts.Load(), s.orphans.Load(), s.drops.Load(), s.outages.Load(), s.stalls.Load())
}

// The histories are not parallel, because each keeps a core busy.
func TestHistory(t *testing.T) {
	// A plain DEL does not reach a local tier until its copy is too old.
	local := []corral.Option{corral.WithLocal(1 << 20), corral.WithLocalMaxAge(2 * time.Second)}
	for _, topo := range []topology{{"miniredis", redistest.Mini}, standalone, cluster} {
		t.Run(topo.name, func(t *testing.T) {
			s := topo.start(t)
			w, storm := startFleet(t, s, nil, s.Client(t), member{}, member{}, member{opts: []corral.Option{corral.WithFetchLimit(4)}}, member{opts: local})
			weather(t, w, storm, limits{local: map[int]bool{3: true}, redisTimeout: historyTimeout})
		})
	}
	t.Run("two versions behind wrapped clients", func(t *testing.T) {
		// Only an announcement ends these copies, so none may be lost.
		local := []corral.Option{corral.WithLocal(1 << 20), corral.WithLocalMaxAge(time.Hour)}
		w, storm := startFleet(t, redistest.Cluster(t), nil, nil,
			member{nil, 1, true}, member{nil, 2, true}, member{local, 1, true}, member{local, 2, true})
		weather(t, w, storm, limits{local: map[int]bool{2: true, 3: true}, redisTimeout: historyTimeout})
	})
	t.Run("one instance without the lock", func(t *testing.T) {
		const timeout = 4 * maxDelay // nothing but time keeps its late writes from landing
		s := redistest.Standalone(t)
		instances, networks := newFleet(t, s, nil, member{opts: []corral.Option{corral.WithoutLock(), corral.WithRedisTimeout(timeout)}})
		w := &workload{instances: instances, profiles: profiles, evictor: s.Client(t)} // no eviction hides an instance's own DeleteTags
		w.start(t, *seed, callersPerInstance)
		weather(t, w, startStorm(t, networks), limits{})
	})
}

func TestHistoryFailsWithoutTheOwnershipCheck(t *testing.T) {
	const check, unchecked = "if lease:sub(-8) == ARGV[2] and lease:byte() % (2 * 4) < 4 and", "if"
	var removed atomic.Bool
	// The server never learns the true script, so every commit comes back as an EVAL.
	remove := func(cmd redis.Cmder) {
		if args := cmd.Args(); cmd.Name() == "eval" && strings.Contains(args[1].(string), check) {
			args[1] = strings.Replace(args[1].(string), check, unchecked, 1)
			removed.Store(true)
		}
	}
	w, _ := startFleet(t, redistest.Standalone(t), remove, nil, member{}, member{}, member{})

	eventually(t, "the check is found in the commit script", removed.Load)
	var found []string
	eventually(t, "the history shows a violation", func() bool {
		w.advance(t, 100)
		found = violations(w.snapshot(), limits{redisTimeout: historyTimeout})
		return len(found) > 0
	})
	require.True(t, slices.ContainsFunc(found, func(v string) bool { return strings.HasPrefix(v, "promise 3") }), found)
}
