package faulttest

import (
	"context"
	"regexp"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/stretchr/testify/require"

	"github.com/corralcache/corral"
	"github.com/corralcache/corral/internal/testenv/redistest"
)

// documentedACL returns the manual's two commands: for every server, and for a cluster's.
func documentedACL(t *testing.T) (base, forCluster string) {
	lines := regexp.MustCompile(`(?m)^ACL SETUSER .*`).FindAllString(readPage(t, "../../docs/servers.md"), -1)
	require.Len(t, lines, 2)
	return lines[0], lines[1]
}

// What the page's lines assume.
var appPrefix = corral.WithPrefix("app:")

func asCorral(o *redis.UniversalOptions) { o.Username, o.Password = "corral", "password" }

// requireNoDenials passes over go-redis's CLIENT commands, which it does without.
func requireNoDenials(t *testing.T, s *redistest.Server) {
	t.Helper()
	for _, p := range s.Masters() {
		denials, err := p.Client(t).ACLLog(bg, 100).Result()
		require.NoError(t, err)
		for _, d := range denials {
			require.True(t, strings.HasPrefix(d.Object, "client|"), "denied: %s %s", d.Reason, d.Object)
		}
	}
}

func TestDocumentedACL(t *testing.T) {
	t.Parallel()
	base, forCluster := documentedACL(t)
	for _, topo := range []topology{standalone, cluster, sentinel, ring} {
		t.Run(topo.name, func(t *testing.T) {
			t.Parallel()
			s := topo.start(t)
			for _, p := range append(s.Replicas(), s.Masters()...) {
				do(t, p.Client(t), base)
				if topo.name == cluster.name {
					do(t, p.Client(t), forCluster)
				}
			}
			onDB := func(o *redis.UniversalOptions) {
				o.ClientName = "shop"
				if topo.name == standalone.name {
					o.DB = 3
				}
			}
			opts := []corral.Option{
				patient, appPrefix, corral.WithLocal(1 << 20), corral.WithFleetRate(1000), corral.WithLock(300 * time.Millisecond),
				corral.WithAdaptiveTTL(true), corral.WithTunedTTL(true), corral.WithHotRefresh(1),
			}
			a, b := newInstance(t, s.Client(t, asCorral, onDB), opts...), newInstance(t, s.Client(t, asCorral, onDB), opts...)

			useEveryFeature(t, s, a, b)

			require.Empty(t, a.logged()+b.logged())
			requireNoDenials(t, s)
			if topo.name == standalone.name {
				admin := s.Masters()[0].Client(t)
				for _, granted := range regexp.MustCompile(` \+(\S+)`).FindAllStringSubmatch(base, -1) {
					if granted[1] != "ping" { // a Ring's health check
						eventually(t, granted[1]+" is needed", func() bool { return info(admin, "cmdstat_"+granted[1]) != "" })
					}
				}
			}
		})
	}
}

func useEveryFeature(t *testing.T, s *redistest.Server, a, b *instance) {
	var admins []*redis.Client
	for _, p := range s.Masters() {
		admins = append(admins, p.Client(t))
	}
	ran := func(command string) func() bool {
		return func() bool {
			for _, admin := range admins {
				if info(admin, "cmdstat_"+command) != "" {
					return true
				}
			}
			return false
		}
	}

	finish := a.hold("awaited", "v")
	waiter := b.begin("awaited", fetchOf("v"))
	eventually(t, "the lock is renewed or awaited", ran("setrange"))
	finish()
	require.Equal(t, outcome{value: "v"}, <-waiter)

	require.ErrorIs(t, (<-a.begin("failed", func(context.Context) (string, error) { return "", errOrigin })).err, errOrigin)
	require.NoError(t, a.set("k", "old"))
	require.NoError(t, corral.Refresh(bg, a.Cache, "k", time.Hour, fetchOf("new"), corral.WithFetchTimeout(patience)))
	require.NoError(t, a.Delete(bg, "k", "awaited"))
	require.NoError(t, a.set("under:k", "v"))
	require.NoError(t, a.DeletePrefix(bg, "under:"))
	useTags(t, a, b)
	ids := func(yield func(int, error) bool) { _ = yield(0, nil) && yield(1, nil) }
	_, err := corral.Warm(bg, a.Cache, ids, keyOf, time.Hour, fetchKeys, corral.Pace{})
	require.NoError(t, err)
	_, err = corral.GetOrFetchMany(bg, b.Cache, idsUpTo(20), keyOf, time.Hour, fetchKeys)
	require.NoError(t, err)
	eventually(t, "read counts are exchanged", ran("zremrangebyrank"))
}

// useTags makes a tag's key, prolongs it, reads it and replaces it.
func useTags(t *testing.T, a, b *instance) {
	t.Helper()
	require.NoError(t, corral.Set(bg, a.Cache, "tagged:set", "old", time.Minute, taggedT))
	_, err := corral.GetOrFetch(bg, a.Cache, "tagged:fetched", time.Hour, fetchOf("old"), taggedT)
	require.NoError(t, err)
	require.Equal(t, "old old", b.cached("tagged:set")+" "+b.cached("tagged:fetched"))
	require.NoError(t, b.DeleteTags(bg, "t"))
	require.Empty(t, b.cached("tagged:set")+b.cached("tagged:fetched"))
}

// A refusal is a fleet of two, whose user lacks something.
type refusal struct {
	a, b  *instance
	admin *redis.Client
}

func newRefusal(t *testing.T, rules string, opts ...corral.Option) refusal {
	s := redistest.Standalone(t)
	r := refusal{admin: s.Masters()[0].Client(t)}
	do(t, r.admin, "acl setuser corral on >password ~* &* +@all "+rules)
	opts = append(opts, patient)
	r.a, r.b = newInstance(t, s.Client(t, asCorral), opts...), newInstance(t, s.Client(t, asCorral), opts...)
	return r
}

// requireSaidOnce checks that one line of the log has phrase, and names the remedy.
func requireSaidOnce(t *testing.T, in *instance, phrase, remedy string) {
	t.Helper()
	eventually(t, "the refusal is logged", func() bool { return strings.Contains(in.logged(), phrase) })
	lines := regexp.MustCompile(".*"+phrase+".*").FindAllString(in.logged(), -1)
	require.Len(t, lines, 1)
	require.Contains(t, lines[0], remedy)
}

func TestRefusedPubSub(t *testing.T) {
	t.Parallel()
	for name, rules := range map[string]string{"commands": "-@pubsub", "channels": "resetchannels"} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			r := newRefusal(t, rules, corral.WithLocal(1<<20), corral.WithLocalMaxAge(time.Hour), corral.WithLock(time.Hour))
			finish := r.a.hold("k", "old")
			waiter := r.b.begin("k", fetchOf("fetched twice"))
			eventually(t, "the waiter has looked", func() bool { return info(r.admin, "cmdstat_setrange") != "" })
			finish()
			require.Equal(t, outcome{value: "old"}, <-waiter)

			r.b.fill("k", "old")
			require.NoError(t, r.a.set("k", "new"))
			eventually(t, "the local copy runs out", func() bool { return r.b.cached("k") == "new" })
			requireCooperation(t, r.a, r.b)

			do(t, r.admin, "acl setuser corral +@all allchannels")
			awaitSubscribers(t, r.admin, 2)
			r.b.fill("k", "new")
			require.NoError(t, r.a.Delete(bg, "k"))
			eventually(t, "the local copy is evicted", func() bool { return r.b.cached("k") == "" })

			requireSaidOnce(t, r.a, "refuses PUBLISH", "+publish")
			requireSaidOnce(t, r.b, "refuses SUBSCRIBE", "+subscribe")
			require.Zero(t, r.a.Stats().RedisErrors+r.b.Stats().RedisErrors)
		})
	}
}

func TestRefusedTime(t *testing.T) {
	t.Parallel()
	r := newRefusal(t, "-time")
	requireCooperation(t, r.a, r.b)
	require.NoError(t, r.a.set("k", "old"))
	require.NoError(t, corral.Refresh(bg, r.a.Cache, "k", time.Hour, fetchOf("new")))
	require.Equal(t, "new", r.b.cached("k"))
	useTags(t, r.a, r.b)

	do(t, r.admin, "acl setuser corral +time")
	eventually(t, "the clock is read again", func() bool {
		require.Equal(t, "new", r.a.cached("k")) // a hit runs no script, so a TIME is the instance's
		return !strings.HasPrefix(info(r.admin, "cmdstat_time"), "calls=0,")
	})
	requireSaidOnce(t, r.a, "refuses TIME", "+time")
	require.Zero(t, r.a.Stats().RedisErrors)
}

// requireWorksWithoutScripts checks what is left: shared values, and promise 3 in one process.
func requireWorksWithoutScripts(t *testing.T, a, b *instance) {
	t.Helper()
	require.NoError(t, a.set("set", payload))
	require.Equal(t, payload, b.read("set", "origin"))
	require.Equal(t, payload, a.read("fetched", payload))
	require.Equal(t, payload, b.read("fetched", "origin"))

	finish := a.hold("deleted", "old")
	require.NoError(t, a.Delete(bg, "deleted"))
	finish()
	require.Equal(t, "new", b.read("deleted", "new"))
	useTags(t, a, b)
	requireSaidOnce(t, a, "refuses scripts", "+eval")
	require.NotContains(t, a.logged()+b.logged(), payload)
}

func TestRefusedScripts(t *testing.T) {
	t.Parallel()
	for name, later := range map[string]bool{"from the start": false, "during a fetch": true} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			r := newRefusal(t, "")
			finish := func() {}
			if later {
				finish = r.a.hold("k", payload)
			}
			do(t, r.admin, "acl setuser corral -@scripting")
			finish()
			requireWorksWithoutScripts(t, r.a, r.b)
			r.a.fill("k", payload)

			do(t, r.admin, "acl setuser corral +@scripting")
			for _, in := range []*instance{r.a, r.b} {
				eventually(t, "locks are taken again", func() bool {
					require.NoError(t, in.Delete(bg, "probe"))
					defer in.hold("probe", "v")()
					return r.admin.Exists(bg, "probe").Val() == 1
				})
			}
			requireCooperation(t, r.a, r.b)
			requireSaidOnce(t, r.a, "refuses scripts", "+eval")
		})
	}
}

// Redis quotes the arguments of a command that it does not know.
func TestUnknownEvalLogsNoValue(t *testing.T) {
	t.Parallel()
	for name, args := range map[string][]string{
		"EVAL and EVALSHA": {"--rename-command", "eval", "", "--rename-command", "evalsha", ""},
		"EVAL alone":       {"--rename-command", "eval", ""},
	} {
		t.Run(name, func(t *testing.T) {
			s := redistest.Standalone(t, args...)
			a, b := newInstance(t, s.Client(t), patient), newInstance(t, s.Client(t), patient)
			requireWorksWithoutScripts(t, a, b)
		})
	}
	t.Run("during a fetch", func(t *testing.T) {
		client := redistest.Standalone(t).Client(t)
		var unknown atomic.Bool
		client.AddHook(hook(func(cmd redis.Cmder) {
			if unknown.Load() && strings.HasPrefix(cmd.Name(), "eval") {
				cmd.Args()[0] = "eval-unknown"
			}
		}))
		in := newInstance(t, client, patient)
		finish := in.hold("secret-key", payload)
		unknown.Store(true)
		finish()
		require.Contains(t, in.logged(), "unknown command")
		require.NotContains(t, in.logged(), payload)
		require.NotContains(t, in.logged(), "secret-key")
	})
}

func TestWaiterWithoutALocalTierWherePubSubIsRefused(t *testing.T) {
	t.Parallel()
	for rules, said := range map[string]string{"-subscribe": "refuses SUBSCRIBE", "-publish": "refuses PUBLISH"} {
		t.Run(rules, func(t *testing.T) {
			t.Parallel()
			r := newRefusal(t, rules, corral.WithLock(time.Hour))
			finish := r.a.hold("k", "old")
			waiter := r.b.begin("k", fetchOf("fetched twice"))
			requireSaidOnce(t, r.b, said, "+"+rules[1:])
			finish()
			require.Equal(t, outcome{value: "old"}, <-waiter)
			require.Zero(t, r.b.Stats().RedisErrors)
		})
	}
}
