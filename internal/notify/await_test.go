package notify

import (
	"context"
	"net"
	"slices"
	"strconv"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/stretchr/testify/require"

	"github.com/corralcache/corral/internal/testenv/redistest"
)

// await does as a waiter does: it looks again when its subscription has been confirmed.
func (l *listener) await(t *testing.T, key string, holder uint32) {
	t.Helper()
	require.False(t, l.Await(key, holder, l.Point()))
	require.Equal(t, []string{key}, l.take())
	require.True(t, l.Await(key, holder, l.Point()))
	require.Empty(t, l.take())
}

func TestWaitersHearTheirHoldersOnEveryTopology(t *testing.T) {
	redistest.Each(t, func(t *testing.T, s *redistest.Server) {
		sender, l := newListener(t, s.Client(t), false), newListener(t, s.Client(t), false)
		hears := func(event string) {
			require.Eventually(t, func() bool {
				l.mu.Lock()
				defer l.mu.Unlock()
				return slices.Contains(l.events, event)
			}, 20*time.Second, time.Millisecond, event)
		}
		for holder := uint32(1); holder < 16; holder += 2 {
			key := strconv.Itoa(int(holder))
			l.Await("subscribed to "+key, holder, 0)
			hears("subscribed to " + key)
			require.NoError(t, sender.Announce(bg, []Change{{key, Revoked, holder}}))
			hears(key)
		}
		l.Listen()
		hears("subscribed")
		require.NoError(t, sender.publish(bg, sender.command(sender.route(sender.home(), nil), TunedChannel, "")))
		hears("tuned")
	})
}

func TestLookThatBeganBeforeTheSubscriptionIsRepeated(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		l := newListener(t, redistest.Bubble(t).Client(t), false)
		looked := l.Point()
		l.await(t, "a", 1)
		l.Await("b", 1, looked)
		require.Equal(t, []string{"b"}, l.take())
	})
}

func TestWaitersConnectionIsClosedInTime(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := redistest.Bubble(t)
		l := newListener(t, s.Client(t), false)
		l.await(t, "k", 1)
		commands := s.Mini.CommandCount()
		time.Sleep(longestLife)
		require.Equal(t, []string{"*"}, l.take(), "whoever still waits looks again")
		require.Empty(t, s.Mini.PubSubChannels(""))
		time.Sleep(time.Hour)
		require.Equal(t, commands, s.Mini.CommandCount())
		l.await(t, "k", 1)
	})
}

func TestSubscriptionsAreBounded(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := redistest.Bubble(t)
		l := newListener(t, s.Client(t), false)
		for i := range uint32(100_000) {
			l.Await(strconv.Itoa(int(i)), 2*i+1, 0)
		}
		require.Len(t, l.take(), maxHolders)
		require.Len(t, s.Mini.PubSubChannels(""), maxHolders)
		require.False(t, l.Await("k", 1<<31+1, l.Point()), "it must poll")

		time.Sleep(shortestLife)
		require.Equal(t, []string{"*"}, l.take())
		l.await(t, "k", 1<<31+1)
		require.Len(t, s.Mini.PubSubChannels(""), 1)
	})
}

// A mutedConn drops what is written to it while it is on.
type mutedConn struct {
	net.Conn
	on *atomic.Bool
}

func (c mutedConn) Write(p []byte) (int, error) {
	if c.on.Load() {
		return len(p), nil
	}
	return c.Conn.Write(p)
}

func TestSilentConnectionIsReplaced(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		options := *redistest.Bubble(t).Client(t).(*redis.Client).Options()
		var muted atomic.Bool
		dial := options.Dialer
		options.Dialer, options.PushNotificationProcessor = func(ctx context.Context, network, addr string) (net.Conn, error) {
			conn, err := dial(ctx, network, addr)
			return mutedConn{conn, &muted}, err
		}, nil
		client := redis.NewClient(&options)
		t.Cleanup(func() { _ = client.Close() })
		l := newListener(t, client, false)
		l.await(t, "a", 1)
		muted.Store(true)
		require.False(t, l.Await("b", 3, l.Point()))
		require.Empty(t, l.take())
		muted.Store(false)
		time.Sleep(2 * confirmedWithin)
		require.Equal(t, []string{"*", "fault"}, l.take())
		l.await(t, "b", 3)
	})
}
