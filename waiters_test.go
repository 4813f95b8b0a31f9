package corral_test

import (
	"context"
	"slices"
	"strconv"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/corralcache/corral"
	"github.com/corralcache/corral/internal/entry"
	"github.com/corralcache/corral/internal/testenv/redistest"
)

func TestDeleteIsNotSentToInstancesWithoutALocalTier(t *testing.T) {
	f := newFleet(t, redistest.Standalone(t))
	writer, caches := f.instance(corral.WithLock(time.Hour)), f.instances(200, corral.WithTunedTTL(true))
	wait := func(key string) (end func()) {
		g := newGate(1, nil)
		calls := herd([]*corral.Cache{writer}, 1, key, g.fetch)
		<-g.entered
		calls = append(calls, herd(caches, 1, key, g.fetch)...)
		channel := f.prefix + "corral:{lease}:" + strconv.FormatUint(f.stored(key).Token&(1<<32-1), 16)
		eventually(t, func() bool { return f.redis.PubSubNumSub(bg, channel).Val()[channel] == 200 })
		return func() { close(g.open); allSucceed(t, calls) }
	}
	wait("k")()
	for _, c := range caches {
		require.NoError(t, c.Transaction(bg, func(ctx context.Context) error { return c.Delete(ctx, "written") }))
	}
	defer wait("other")()

	sent := func() int {
		n, err := strconv.Atoi(f.redis.(*redis.Client).InfoMap(bg, "stats").Item("Stats", "total_net_output_bytes"))
		require.NoError(t, err)
		return n
	}
	const deletes = 1000 // beside which the waiters' polls are few
	before := sent()
	for range deletes {
		require.NoError(t, writer.Delete(bg, "k"))
	}
	each := (sent() - before) / deletes
	t.Log(each, "bytes for each Delete")
	assert.Less(t, each, 1000)
}

// A poll would take time.
func TestWaiterIsWokenByWhateverEndsTheLease(t *testing.T) {
	ends := map[string]func(*fleet, *gate[int]) error{
		"a value":      func(_ *fleet, g *gate[int]) error { close(g.open); return nil },
		"a failure":    func(_ *fleet, g *gate[int]) error { g.err = errOrigin; close(g.open); return nil },
		"Delete":       func(f *fleet, _ *gate[int]) error { return f.instance().Delete(bg, "other", "k") },
		"DeletePrefix": func(f *fleet, _ *gate[int]) error { return f.instance().DeletePrefix(bg, "k") },
		"Set":          func(f *fleet, _ *gate[int]) error { return corral.Set(bg, f.instance(), "k", 1, day) },
		"a plain SET": func(f *fleet, _ *gate[int]) error {
			return corral.Set(bg, f.instance(corral.WithoutLock()), "k", 1, day)
		},
		"a lagging one": func(f *fleet, _ *gate[int]) error {
			return f.instance(corral.WithReplicaLag(time.Second)).Delete(bg, "k")
		},
		"Expire, and then the value": func(f *fleet, g *gate[int]) error {
			defer close(g.open)
			return f.instance().Expire(bg, "k")
		},
		"Expire, and then Delete": func(f *fleet, _ *gate[int]) error {
			require.NoError(f.t, f.instance().Expire(bg, "k"))
			return f.instance().Delete(bg, "k")
		},
		"another program's DEL, and then the value": func(f *fleet, g *gate[int]) error {
			defer close(g.open)
			return f.redis.Del(bg, f.prefix+"k").Err()
		},
	}
	for name, end := range ends {
		t.Run(name, func(t *testing.T) {
			inBubble(t, func(t *testing.T, f *fleet) {
				for _, local := range []int64{0, 1 << 20} {
					if local > 0 && name == "another program's DEL, and then the value" {
						continue
					}
					f.server.Mini.FlushAll()
					g := newGate(1, nil)
					begin(bg, f.instance(corral.WithFetchTimeout(time.Hour)), "k", g.fetch)
					<-g.entered
					waiter := begin(bg, f.instance(corral.WithLocal(local)), "k", fetchOf(1))
					pass(41 * time.Second) // so that its connection has been replaced
					start := time.Now()
					require.NoError(t, end(f, g))
					assert.Equal(t, outcome[int]{value: 1}, <-waiter)
					assert.Zero(t, time.Since(start))
				}
			})
		})
	}
}

func TestLeaseEndsBetweenTheLookAndTheSubscription(t *testing.T) {
	inBubble(t, func(t *testing.T, f *fleet) {
		g := newGate(1, nil)
		holder := begin(bg, f.instance(), "k", g.fetch)
		<-g.entered
		c, tp := f.tapped()
		tp.set(func(_ []redis.Cmder, send func() error) error {
			err := send()
			if head := f.redis.GetRange(bg, f.prefix+"k", entry.AtAwaited, entry.AtAwaited).Val(); head == "\x01" {
				close(g.open)
				<-holder
				time.Sleep(time.Millisecond) // in which the announcement reaches nobody
			}
			return err
		})
		start := time.Now()
		assert.Equal(t, 1, get(t, c, "k", day, fetchOf(2)))
		assert.Equal(t, time.Millisecond, time.Since(start))
	})
}

func TestWaiterPollsBehindAnEarlierRelease(t *testing.T) {
	inBubble(t, func(t *testing.T, f *fleet) {
		c := f.instance()
		for i := range 10 {
			lease := entry.Entry{Kind: entry.Claimed, ID: 1, Token: 0x0123456789abcdef}
			require.NoError(t, f.redis.Set(bg, f.prefix+idKey(i), lease.Encode(0), time.Hour).Err())
			waiter := begin(bg, c, idKey(i), fetchOf(1))
			pass(time.Second)
			require.NoError(t, f.redis.Del(bg, f.prefix+idKey(i)).Err())
			start := time.Now()
			<-waiter
			assert.Less(t, time.Since(start), 310*time.Millisecond)
		}
	})
}

func TestBatchNeedsOneSubscriptionForEachHolder(t *testing.T) {
	inBubble(t, func(t *testing.T, f *fleet) {
		g, ended := newGate(0, nil), make(chan struct{})
		for _, c := range f.instances(2) {
			go func() {
				_, err := corral.GetOrFetchMany(bg, c, span(0, 50), idKey, day, func(ctx context.Context, ids []int) (map[int]int, error) {
					_, err := g.fetch(ctx)
					values := map[int]int{}
					for _, id := range ids {
						values[id] = id
					}
					return values, err
				})
				assert.NoError(t, err)
				ended <- struct{}{}
			}()
			pass(0)
		}
		assert.Len(t, f.server.Mini.PubSubChannels(""), 1)
		start := time.Now()
		close(g.open)
		_, _ = <-ended, <-ended
		assert.Zero(t, time.Since(start))
		assert.EqualValues(t, 1, g.calls.Load())
	})
}

func TestWriteAndItsAnnouncementShareARoundTrip(t *testing.T) {
	inBubble(t, func(t *testing.T, f *fleet) {
		c, tp := f.tapped()
		reader := f.instance(corral.WithLocal(1 << 20))
		trips := func(write func() error) [][]string {
			pass(0)
			get(t, reader, "k", day, fetchOf("old"))
			tp.take()
			require.NoError(t, write())
			pass(0)
			assert.Equal(t, "new", get(t, reader, "k", day, fetchOf("new")))
			defer func() { require.NoError(t, corral.Set(bg, reader, "k", "old", day)) }()
			return tp.take()
		}
		remove := func() error { return c.Delete(bg, "other", "k") }
		expire := func() error { return c.Expire(bg, "k") }
		set := func() error { return corral.Set(bg, c, "k", "new", day) }
		assert.Equal(t, [][]string{{"del", "del"}, {"publish"}}, trips(remove), "until a PUBLISH has worked")
		assert.ElementsMatch(t, [][]string{{"del", "del"}, {"publish"}, {"eval"}}, trips(remove), "and the address is known to be one server's")
		assert.Equal(t, [][]string{{"del", "del", "publish"}}, trips(remove))
		assert.Equal(t, [][]string{{"evalsha", "publish"}, {"eval"}, {"publish"}}, trips(expire), "after NOSCRIPT")
		assert.Equal(t, [][]string{{"evalsha", "publish"}}, trips(expire))
		trips(set)
		assert.Contains(t, trips(set), []string{"evalsha", "publish"})

		many := trips(func() error { return c.Delete(bg, append(slices.Repeat([]string{"other"}, 500), "k")...) })
		assert.Equal(t, []string{"publish"}, many[len(many)-1], "after several pipelines")
	})
}

func TestAnnouncementWaitsForItsWriteWhereAnAddressMayHaveSeveralServers(t *testing.T) {
	for _, prefix := range []string{"app:", "{app}:"} {
		inBubble(t, func(t *testing.T, f *fleet) {
			f.prefix = prefix
			c, tp := f.tapped()
			reader := f.instance(corral.WithLocal(1 << 20))
			for range 3 {
				require.NoError(t, c.Delete(bg, "k"))
				pass(0)
			}
			pass(time.Minute) // in which the database is split
			tp.set(func(cmds []redis.Cmder, send func() error) error {
				last := cmds[len(cmds)-1]
				if last.Name() == "eval" && last.Args()[2] == 2 && prefix == "app:" {
					last.SetErr(redistest.ReplyError("CROSSSLOT Keys in request don't hash to the same slot"))
					return last.Err()
				} else if last.Name() == "publish" && slices.ContainsFunc(cmds, func(c redis.Cmder) bool { return c.Name() == "del" }) {
					assert.NoError(t, f.redis.Process(bg, last)) // its server is the faster
					time.Sleep(time.Millisecond)
					get(t, reader, "k", day, fetchOf("new"))
					last.Args()[1] = "elsewhere"
				}
				return send()
			})
			for range 3 {
				require.NoError(t, corral.Set(bg, reader, "k", "old", day))
				require.NoError(t, c.Delete(bg, "k"))
				pass(time.Second)
				assert.Equal(t, "new", get(t, reader, "k", day, fetchOf("new")), prefix)
			}
			assert.Zero(t, c.Stats().RedisErrors)
		})
	}
}

// The reader hears the announcement of a DEL that has failed, and copies the old value again.
func TestDeleteThatFailsIsAnnouncedAgain(t *testing.T) {
	for _, failure := range []string{"READONLY You can't write against a read only replica.", "ERR 4711", "MISCONF no writes"} {
		inBubble(t, func(t *testing.T, f *fleet) {
			c, tp := f.tapped()
			reader := f.instance(corral.WithLocal(1 << 20))
			for range 2 {
				require.NoError(t, c.Delete(bg, "k"))
				pass(0)
			}
			get(t, reader, "k", day, fetchOf("old"))
			tp.set(func(cmds []redis.Cmder, send func() error) error {
				tp.set(nil)
				cmds[0].Args()[1] = "elsewhere"
				err := send()
				cmds[0].SetErr(redistest.ReplyError(failure))
				time.Sleep(time.Millisecond)
				assert.Equal(t, "old", get(t, reader, "k", day, fetchOf("new")))
				return err
			})
			_ = c.Delete(bg, "k")
			pass(time.Second)
			assert.Equal(t, "new", get(t, reader, "k", day, fetchOf("new")), failure)
		})
	}
}

func TestPlainDeletePutsAMarkBack(t *testing.T) {
	inBubble(t, func(t *testing.T, f *fleet) {
		require.NoError(t, f.instance(corral.WithReplicaLag(time.Minute)).Delete(bg, "k"))
		mark := f.stored("k").Unsettled
		require.NoError(t, f.instance().Delete(bg, "k"))
		assert.Equal(t, mark, f.stored("k").Unsettled)
	})
}
