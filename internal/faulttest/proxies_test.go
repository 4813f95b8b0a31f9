package faulttest

import (
	"bytes"
	"context"
	"fmt"
	"net"
	"regexp"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/stretchr/testify/require"

	"github.com/corralcache/corral"
	"github.com/corralcache/corral/internal/testenv/netfault"
	"github.com/corralcache/corral/internal/testenv/redistest"
)

func TestHookThatRewritesKeys(t *testing.T) {
	t.Parallel()
	s := redistest.Standalone(t)
	client := s.Client(t)
	client.AddHook(hook(func(cmd redis.Cmder) {
		var keys []any
		switch args := cmd.Args(); cmd.Name() {
		case "mget":
			keys = args[1:]
		case "get", "set", "del", "getrange":
			keys = args[1:2]
		case "eval", "evalsha":
			keys = args[3:4]
		}
		for i, key := range keys {
			keys[i] = "tenant:" + fmt.Sprint(key)
		}
	}))
	in := newInstance(t, client, patient)
	for range 2 {
		_, err := corral.GetOrFetchMany(bg, in.Cache, idsUpTo(20), keyOf, time.Hour, fetchKeys)
		require.NoError(t, err)
	}
	require.EqualValues(t, 1, in.Stats().Fetches)
	require.Len(t, s.Client(t).Keys(bg, "tenant:item:*").Val(), 20)
}

// checksScripts returns a client of a proxy that refuses the scripts that match bad.
func checksScripts(t *testing.T, s *redistest.Server, bad, reply string) redis.UniversalClient {
	client, pattern := s.Client(t), regexp.MustCompile(bad)
	client.AddHook(redistest.Gate(func(cmds []redis.Cmder) error {
		for _, cmd := range cmds {
			if cmd.Name() == "eval" && pattern.MatchString(strings.ReplaceAll(cmd.Args()[1].(string), "', KEYS[1]", "')")) {
				return redistest.ReplyError(reply)
			}
		}
		return nil
	}))
	return client
}

func TestProxyThatChecksScripts(t *testing.T) {
	t.Parallel()
	t.Run("for a literal key", func(t *testing.T) {
		s := redistest.Standalone(t)
		client := checksScripts(t, s, `redis\.p?call\((?:[^']|'\w+',)`, "ERR bad lua script for redis cluster")
		a, b := newInstance(t, client, patient, corral.WithFleetRate(1000)), newInstance(t, client, patient)
		requireCooperation(t, a, b)
		require.NoError(t, a.set("k", "old"))
		require.NoError(t, corral.Refresh(bg, a.Cache, "k", time.Hour, fetchOf("new")))
		require.Empty(t, a.logged()+b.logged())
	})
	t.Run("and refuses them in its own words", func(t *testing.T) {
		client := checksScripts(t, redistest.Standalone(t), `redis\.call`, "ERR 4711")
		a, b := newInstance(t, client, patient), newInstance(t, client, patient)
		a.fill("first", "v")
		b.fill("second", "v")
		requireWorksWithoutScripts(t, a, b)
	})
	t.Run("and refuses them from a Set on", func(t *testing.T) {
		client := checksScripts(t, redistest.Standalone(t), `redis\.call`, "ERR 4711")
		requireWorksWithoutScripts(t, newInstance(t, client, patient), newInstance(t, client, patient))
	})
}

// hangUpOn has n cut the connection of every request that matches.
func (n *network) hangUpOn(matches func(request []byte) bool) {
	n.setRule(func(dir netfault.Direction, chunk []byte) netfault.Fault {
		return netfault.Fault{Cut: dir == netfault.Request && matches(chunk)}
	})
}

func TestProxyThatHangsUpOnPublish(t *testing.T) {
	t.Parallel()
	s := redistest.Standalone(t)
	net := newNetwork(t, s)
	net.hangUpOn(func(request []byte) bool { return bytes.Contains(request, []byte("\r\npublish\r\n")) })
	in, other := newInstance(t, net.client(), patient), newInstance(t, s.Client(t), longLocal...)
	other.keep("k", "old")
	for id := range 50 {
		in.fill(keyOf(id), "v")
		require.NoError(t, in.Delete(bg, keyOf(id), "k"))
	}
	requireSaidOnce(t, in, "refuses PUBLISH", "+publish")
	stats := in.Stats()
	require.Zero(t, stats.PendingDeletes+stats.OpenBreakers+int(stats.RedisErrors))

	net.setRule(nil)
	other.awaitEvicted("k") // the announcement was kept
}

// ElastiCache Serverless runs SUBSCRIBE as sharded pub/sub, which takes one slot at a time.
func TestServerThatShardsItsChannels(t *testing.T) {
	t.Parallel()
	s := redistest.Standalone(t)
	net := newNetwork(t, s)
	net.hangUpOn(regexp.MustCompile(`\*[3-9]\r\n\$9\r\nsubscribe\r\n`).Match)
	in := newInstance(t, net.client(), longLocal...)
	in.keep("k", "old")
	awaitSubscribers(t, s.Masters()[0].Client(t), 1)
	require.NoError(t, newInstance(t, s.Client(t), patient).Delete(bg, "k"))
	in.awaitEvicted("k")
	require.Empty(t, in.logged())
}

func TestFailingHandshakeIsAnOutage(t *testing.T) {
	t.Parallel()
	for cause, setting := range map[string]redistest.Option{
		"DB index is out of range": func(o *redis.UniversalOptions) { o.DB = 99 },
		"client|setname":           func(o *redis.UniversalOptions) { asCorral(o); o.ClientName = "shop" },
	} {
		t.Run(cause, func(t *testing.T) {
			s := redistest.Standalone(t)
			do(t, s.Masters()[0].Client(t), "acl setuser corral on >password ~* &* +@all -client")
			in := newInstance(t, s.Client(t, setting), longLocal...)
			together(500, func(id int) { in.cached(keyOf(id)) })
			for id := range 500 {
				require.Empty(t, in.cached(keyOf(id)))
			}
			require.Equal(t, "origin", in.read("k", "origin"))
			require.Equal(t, 1, in.Stats().OpenBreakers)
			require.Contains(t, in.logged(), cause)
			require.NotContains(t, in.logged(), "refuses")
		})
	}
}

func TestFailingHandshakeIsNotTriedForEachCall(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var dials atomic.Int64
		s := redistest.Bubble(t)
		s.Mini.RequireAuth("right")
		client := s.Client(t, func(o *redis.UniversalOptions) {
			o.Password = "wrong"
			connect := o.Dialer
			o.Dialer = func(ctx context.Context, network, addr string) (net.Conn, error) {
				dials.Add(1)
				return connect(ctx, network, addr)
			}
		})
		in := newInstance(t, client, longLocal...)
		together(500, func(id int) { in.cached(keyOf(id)) })
		require.Less(t, dials.Load(), int64(40))
		for id := range 500 {
			require.Empty(t, in.cached(keyOf(id)))
			time.Sleep(10 * time.Millisecond)
		}
		require.Equal(t, 1, in.Stats().OpenBreakers)
		require.Less(t, dials.Load(), int64(40+5*20), "20 a second")
	})
}

func TestFillingAnnouncesNothing(t *testing.T) {
	t.Parallel()
	s := redistest.Cluster(t)
	in := newInstance(t, s.Client(t), patient)
	for id := range 500 {
		in.read(keyOf(id), "v")
	}
	require.NoError(t, in.Close())
	for _, p := range s.Masters() {
		require.NotZero(t, p.Client(t).DBSize(bg).Val())
		require.Empty(t, info(p.Client(t), "cmdstat_publish"))
	}
}
