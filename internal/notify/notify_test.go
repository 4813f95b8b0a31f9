package notify

import (
	"context"
	"encoding/binary"
	"net"
	"os"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/stretchr/testify/require"

	"github.com/corralcache/corral/internal/entry"
	"github.com/corralcache/corral/internal/testenv/redistest"
	"github.com/corralcache/corral/internal/transport"
)

func TestMain(m *testing.M) { os.Exit(redistest.Main(m)) }

var bg = context.Background()

// A listener is a Notifier and what it has reported.
type listener struct {
	*Notifier
	mu     sync.Mutex
	events []string
}

func (l *listener) add(event string) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.events = append(l.events, event)
}

func (l *listener) take() (events []string) {
	synctest.Wait()
	l.mu.Lock()
	defer l.mu.Unlock()
	events, l.events = l.events, nil
	return events
}

func (l *listener) Fault(error)                 { l.add("fault") }
func (l *listener) Changed(key string)          { l.add(key) }
func (l *listener) PrefixChanged(prefix string) { l.add(prefix + "*") }
func (l *listener) Subscribed()                 { l.add("subscribed") }
func (l *listener) Tuned()                      { l.add("tuned") }
func (l *listener) Refused(transport.Feature)   { l.add("refused") }
func (l *listener) OutagesChanged()             {}
func (l *listener) MasterChanged()              {}

func (l *listener) deafFor() time.Duration { return l.cfg.Clock.Now().Sub(l.Heard()) }

func newListener(t *testing.T, client redis.UniversalClient, local bool) *listener {
	l, clock := &listener{}, entry.NewClock(0)
	tr := transport.New(client, transport.Config{Timeout: time.Second, Clock: clock, OwnKey: "own", Events: l})
	t.Cleanup(tr.Close)
	l.Notifier = New(tr, Config{Prefix: "app:", Local: local, Timeout: time.Second, Clock: clock, Events: l})
	return l
}

func listen(t *testing.T, client redis.UniversalClient, local bool) *listener {
	l := newListener(t, client, local)
	l.Listen()
	require.Equal(t, []string{"subscribed"}, l.take())
	return l
}

func TestWhoHearsWhat(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := redistest.Bubble(t)
		sender, tuned, local := listen(t, s.Client(t), true), listen(t, s.Client(t), false), listen(t, s.Client(t), true)
		waiter := newListener(t, s.Client(t), false)
		waiter.await(t, "d", 1)
		require.NoError(t, sender.Announce(bg, []Change{
			{"a", Written, 0}, {"b", Refreshed, 0}, {"c:", Prefix, 0}, {"", Prefix, 0}, {"d", Written, 1}, {"x", Revoked, 1}, {"y", Revoked, 3},
		}))
		s.Mini.Publish("app:corral:invalidate", "app:e")
		s.Mini.Publish("app:corral:tuned", "")
		require.Equal(t, []string{"d", "x"}, waiter.take())
		time.Sleep(time.Minute) // of heartbeats, which nobody else hears

		require.Equal(t, []string{"e", "tuned"}, sender.take())
		require.Equal(t, []string{"tuned"}, tuned.take())
		require.Equal(t, []string{"a", "c:*", "*", "d", "b", "e", "tuned"}, local.take())
		require.LessOrEqual(t, local.deafFor(), localHeartbeat)
	})
}

func TestManyChangesTakeSeveralMessages(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := redistest.Bubble(t)
		sender, other := listen(t, s.Client(t), false), listen(t, s.Client(t), true)
		var changes []Change
		var keys []string
		for i := range messageBytes {
			keys, changes = append(keys, strconv.Itoa(i)), append(changes, Change{Key: strconv.Itoa(i)})
		}
		require.NoError(t, sender.Announce(bg, changes))
		require.Equal(t, keys, other.take())
	})
}

func TestMalformedMessagesAreIgnored(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := redistest.Bubble(t)
		l := listen(t, s.Client(t), true)
		for _, message := range []string{"", "short", "12345678\x05ab", "12345678\x00", string(binary.AppendUvarint([]byte("12345678"), 1<<63))} {
			s.Mini.Publish("app:corral:changes", message)
		}
		s.Mini.Publish("app:"+beatChannel+strconv.FormatUint(l.id, 36), strconv.Itoa(1<<62))
		require.Empty(t, l.take())
		require.GreaterOrEqual(t, l.deafFor(), time.Duration(0))
	})
}

func TestLostHeartbeatMovesTheSubscription(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		client := redistest.Bubble(t).Client(t)
		var astray atomic.Bool
		client.AddHook(redistest.Gate(func(cmds []redis.Cmder) error {
			if cmds[0].Name() == "publish" && astray.Load() {
				cmds[0].Args()[1] = "elsewhere"
			}
			return nil
		}))
		l := listen(t, client, true)
		astray.Store(true)
		time.Sleep(beatLostAfter)
		require.Equal(t, beatLostAfter, l.deafFor())

		astray.Store(false)
		time.Sleep(time.Second)
		require.Equal(t, []string{"fault", "subscribed"}, l.take())
		require.Less(t, l.deafFor(), time.Second)
	})
}

func TestRefusedPublishBacksOff(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		client := redistest.Bubble(t).Client(t)
		var granted atomic.Bool
		var tries atomic.Int64
		client.AddHook(redistest.Gate(func(cmds []redis.Cmder) error {
			if cmds[0].Name() != "publish" || granted.Load() {
				return nil
			}
			tries.Add(1)
			return redistest.ReplyError("NOPERM no")
		}))
		l := listen(t, client, true)
		time.Sleep(time.Minute)
		require.ErrorIs(t, l.Announce(bg, []Change{{Key: "k"}}), ErrLater)
		require.Less(t, tries.Load(), int64(15))
		require.Equal(t, time.Minute, l.deafFor())
		require.False(t, l.Await("k", 1, 0))
		require.Equal(t, []string{"refused"}, l.take())

		granted.Store(true)
		time.Sleep(transport.LastPause + localHeartbeat)
		require.True(t, l.Await("k", 1, 0))
		require.Equal(t, []string{"subscribed"}, l.take(), "copies taken meanwhile may have missed an announcement")
	})
}

// A choppedConn hands over a few bytes at a time.
type choppedConn struct {
	net.Conn
	size int
}

func (c choppedConn) Read(p []byte) (int, error) { return c.Conn.Read(p[:min(len(p), c.size)]) }

// Before 9.20.1, go-redis drops a message if a read ends within its first word.
func TestMessageThatArrivesInPiecesIsHeard(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := redistest.Bubble(t)
		for size := 1; size < 20; size++ {
			l := listen(t, s.Client(t, func(o *redis.UniversalOptions) {
				dial := o.Dialer
				o.Protocol, o.Dialer = 3, func(ctx context.Context, network, addr string) (net.Conn, error) {
					conn, err := dial(ctx, network, addr)
					return choppedConn{conn, size}, err
				}
			}), true)
			s.Mini.Publish("app:corral:invalidate", "app:k")
			require.Equal(t, []string{"k"}, l.take(), size)
		}
	})
}
