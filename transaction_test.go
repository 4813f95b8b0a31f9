package corral_test

import (
	"context"
	"fmt"
	"maps"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/corralcache/corral"
	"github.com/corralcache/corral/internal/entry"
	"github.com/corralcache/corral/internal/testenv/redistest"
)

func refuseWrites(cmds []redis.Cmder, send func() error) error {
	switch cmds[0].Name() {
	case "get", "mget", "getrange":
		return send()
	}
	err := redistest.ReplyError("MISCONF no writes")
	for _, cmd := range cmds {
		cmd.SetErr(err)
	}
	return err
}

// An openTransaction runs on a goroutine until it is ended.
type openTransaction struct {
	ctx context.Context
	end func()
}

func open(ctx context.Context, c *corral.Cache) openTransaction {
	began, ending, ended := make(chan context.Context), make(chan struct{}), make(chan struct{})
	go func() {
		defer close(ended)
		_ = c.Transaction(ctx, func(ctx context.Context) error { began <- ctx; <-ending; return nil })
	}()
	return openTransaction{<-began, func() { close(ending); <-ended }}
}

func TestTransactionWritesAtOnceAndAtItsEnd(t *testing.T) {
	endings := map[string]func(cancel func()) error{
		"return": func(func()) error { return nil },
		"error":  func(func()) error { return errOrigin },
		"panic":  func(func()) error { panic(errOrigin) },
		"cancel": func(cancel func()) error { cancel(); return context.Canceled },
	}
	alsoInMemory(t, everywhere, func(t *testing.T, f *fleet) {
		writer := f.instance()
		reader := f.peer()
		for ending, end := range endings {
			for name, write := range writes {
				key := ending + name
				get(t, reader, key, day, fetchOf("old"))
				ctx, cancel := context.WithCancel(bg)
				var want, got error
				run := func() {
					got = writer.Transaction(ctx, func(ctx context.Context) error {
						require.NoError(t, write(ctx, writer, key))
						assert.Equal(t, "before the commit", get(t, reader, key, day, fetchOf("before the commit")), key)
						assertBrief(t, f.stored(key))
						want = end(cancel)
						return want
					})
				}
				if ending == "panic" {
					assert.PanicsWithValue(t, errOrigin, run)
				} else {
					run()
				}
				assert.Equal(t, want, got)
				if ending == "cancel" { // it does not wait
					eventually(t, func() bool { e := f.stored(key); return e.Outdated || e.Kind == entry.Blank })
				}
				assert.Equal(t, "new", get(t, reader, key, day, fetchOf("new")), key)
				cancel()
			}
		}
	})
}

func TestTransactionSeesItsOwnWritesAndNobodyElseDoes(t *testing.T) {
	alsoInMemory(t, inBubble, func(t *testing.T, f *fleet) {
		other := f.instance()
		c := f.instance(corral.WithLocal(1<<20), corral.WithFetchLimit(1))
		get(t, c, "cached", day, fetchOf("committed"))
		busy := newGate("committed", nil)
		blocked := begin(bg, c, "in flight", busy.fetch) // it has the only place
		<-busy.entered

		tx := open(bg, c)
		for _, key := range []string{"cached", "in flight", "absent"} {
			assert.Equal(t, outcome[string]{"own", nil}, <-begin(tx.ctx, c, key, fetchOf("own")))
			assert.Equal(t, outcome[string]{"own", nil}, <-begin(tx.ctx, other, key, fetchOf("own")))
		}
		assert.True(t, (<-begin(tx.ctx, c, "k", recent)).value)
		require.NoError(t, corral.Set(tx.ctx, c, "set", "own", day))
		require.NoError(t, corral.Refresh(tx.ctx, c, "refreshed", day, fetchOf("own")))
		require.ErrorContains(t, corral.KeepFresh(tx.ctx, c, "kept", day, fetchOf("own")), "Transaction")
		_, err := corral.Warm(tx.ctx, c, func(yield func(string, error) bool) { yield("warm", nil) }, func(id string) string { return id }, day,
			func(context.Context, []string) (map[string]string, error) {
				return map[string]string{"warm": "own"}, nil
			}, corral.Pace{})
		require.ErrorContains(t, err, "Transaction")
		close(busy.open)
		<-blocked
		for _, key := range []string{"cached", "in flight", "absent", "set", "refreshed", "kept", "warm"} {
			assert.Equal(t, "committed", get(t, c, key, day, fetchOf("committed")), key)
		}
		tx.end()
	})
}

// Whatever happens to the key during a long transaction, a crash after its commit leaves no old value.
func TestCrashAfterTheCommit(t *testing.T) {
	meanwhile := map[string]func(*testing.T, *fleet, *corral.Cache){
		"nothing": func(*testing.T, *fleet, *corral.Cache) {},
		"Delete":  func(t *testing.T, _ *fleet, c *corral.Cache) { require.NoError(t, c.Delete(bg, "k")) },
		"Expire":  func(t *testing.T, _ *fleet, c *corral.Cache) { require.NoError(t, c.Expire(bg, "k")) },
		"Set": func(t *testing.T, f *fleet, _ *corral.Cache) {
			require.NoError(t, corral.Set(bg, f.instance(), "k", 0, day))
		},
		"another transaction": func(t *testing.T, _ *fleet, c *corral.Cache) {
			require.NoError(t, c.Transaction(bg, func(ctx context.Context) error { return c.Delete(ctx, "k") }))
		},
		"Delete by a new instance": func(t *testing.T, f *fleet, _ *corral.Cache) {
			require.NoError(t, f.instance().Delete(bg, "k"))
			pass(0)
		},
		"eviction": func(_ *testing.T, f *fleet, c *corral.Cache) {
			f.redis.Del(bg, f.prefix+"k")
			_ = corral.Refresh(bg, c, "k", day, fetchOf(0))
			pass(250 * time.Millisecond)
		},
	}
	for name, happen := range meanwhile {
		for _, write := range []string{"Delete", "Expire"} {
			t.Run(name+"/"+write, func(t *testing.T) {
				inBubble(t, func(t *testing.T, f *fleet) {
					writer, tp := f.tapped()
					reader := f.instance(corral.WithLocal(1<<20), corral.WithStaleWhileRevalidate(day))
					get(t, reader, "k", day, fetchOf(0))
					tx := open(bg, writer)
					require.NoError(t, writes[write](tx.ctx, writer, "k"))
					origin := &laggingRow{}
					for range 301 {
						pass(100 * time.Millisecond)
						get(t, reader, "k", day, origin.fetch)
					}
					assert.Less(t, origin.fetches.Load(), int64(45))
					happen(t, f, reader)
					tp.set(refuseWrites)
					get(t, reader, "k", day, origin.fetch)
					pass(0)

					origin.replica.Store(1)
					pass(time.Second)
					assert.EqualValues(t, 1, get(t, reader, "k", day, origin.fetch))
					pass(2 * time.Second)
					get(t, reader, "k", day, origin.fetch)
					assert.Greater(t, f.lifetime("k"), day/2)
					tx.end()
				})
			})
		}
	}
}

func TestMarksAreRenewedInTimeAfterALargeTransaction(t *testing.T) {
	inMemory(t, func(t *testing.T, f *fleet) {
		c, keys := f.instance(), make([]string, 40_000)
		for i := range keys {
			keys[i] = fmt.Sprint(i)
		}
		large := open(bg, c)
		require.NoError(t, c.Delete(large.ctx, keys...))
		pass(300 * time.Millisecond)
		large.end()
		small := open(bg, c)
		defer small.end()
		require.NoError(t, c.Delete(small.ctx, "k"))
		pass(1400 * time.Millisecond)
		assert.True(t, get(t, c, "k", day, recent))
	})
}

func TestSlowFetchIsStoredDuringATransaction(t *testing.T) {
	alsoInMemory(t, inBubble, func(t *testing.T, f *fleet) {
		c := f.instance()
		tx := open(bg, c)
		defer tx.end()
		require.NoError(t, c.Delete(tx.ctx, "k"))
		get(t, f.peer(), "k", day, (&counter{delay: 10 * time.Second}).fetch)
		e := f.stored("k")
		assertBrief(t, e)
		assert.Greater(t, e.Unsettled, e.Written, "it carries the renewed mark")
	})
}

func TestTransactionReturnsOnlyItsFunctionsError(t *testing.T) {
	inBubble(t, func(t *testing.T, f *fleet) {
		c, tp := f.tapped()
		reader := f.instance()
		get(t, reader, "k", day, fetchOf("old"))
		get(t, reader, "p:1", day, fetchOf("old"))
		tp.set(refuseWrites)
		require.NoError(t, c.Transaction(bg, func(ctx context.Context) error {
			require.ErrorContains(t, c.Delete(ctx, "k"), "MISCONF")
			return c.DeletePrefix(ctx, "p:")
		}))
		assert.Equal(t, 1, c.Stats().PendingDeletes)
		assert.GreaterOrEqual(t, c.Stats().RedisErrors, uint64(3))
		assert.Contains(t, f.log.String(), "MISCONF")
		tp.set(nil)
		pass(time.Second)
		assert.Equal(t, "new", get(t, reader, "k", day, fetchOf("new")))
		assert.Equal(t, "new", get(t, reader, "p:1", day, fetchOf("new")))

		require.NoError(t, c.Close())
		require.NoError(t, c.Transaction(bg, func(ctx context.Context) error {
			require.ErrorIs(t, c.Delete(ctx, "k"), corral.ErrClosed)
			return nil
		}))
		require.ErrorContains(t, c.Transaction(bg, nil), "nil")
	})
}

func TestTransactionReturnsByItsDeadline(t *testing.T) {
	const deadline = 300 * time.Millisecond
	for work, want := range map[time.Duration]time.Duration{0: deadline / 3, 280 * time.Millisecond: 290 * time.Millisecond, deadline: deadline} {
		inBubble(t, func(t *testing.T, f *fleet) {
			c, tp := f.tapped()
			reader := f.instance()
			ctx, cancel := context.WithTimeout(bg, deadline)
			defer cancel()
			began := time.Now()
			require.NoError(t, c.Transaction(ctx, func(ctx context.Context) error {
				require.NoError(t, c.Delete(ctx, "k"))
				tp.set(slowBy(400 * time.Millisecond))
				time.Sleep(work)
				get(t, reader, "k", day, fetchOf("old"))
				return nil
			}))
			assert.Equal(t, want, time.Since(began))
			pass(500 * time.Millisecond) // the old value would last for 1 s
			assert.Equal(t, "new", get(t, reader, "k", day, fetchOf("new")))
			pass(time.Minute)
		})
	}
}

func TestLastDeletePrefixIsWaitedForAndOutlastsClose(t *testing.T) {
	for deadline, inTime := range map[time.Duration]bool{1500 * time.Millisecond: true, 150 * time.Millisecond: false} {
		inBubble(t, func(t *testing.T, f *fleet) {
			c, tp := f.tapped()
			reader := f.instance()
			get(t, c, "p:1", day, fetchOf("old"))
			tp.set(slowBy(100 * time.Millisecond))
			ctx, cancel := context.WithTimeout(bg, deadline)
			defer cancel()
			began := time.Now()
			require.NoError(t, c.Transaction(ctx, func(ctx context.Context) error { return c.DeletePrefix(ctx, "p:") }))
			assert.LessOrEqual(t, time.Since(began), deadline)
			assert.Equal(t, inTime, ctx.Err() == nil)
			if inTime {
				assert.Greater(t, time.Since(began), deadline/3)
			} else {
				require.NoError(t, c.Close())
			}
			assert.Equal(t, "new", get(t, reader, "p:1", day, fetchOf("new")))
			assert.Zero(t, c.Stats().DroppedDeletes)
		})
	}
	inMemory(t, func(t *testing.T, f *fleet) {
		c := f.instance()
		get(t, c, "p:1", day, fetchOf("old"))
		ctx, cancel := context.WithCancel(bg)
		require.NoError(t, c.Transaction(ctx, func(ctx context.Context) error { cancel(); return c.DeletePrefix(ctx, "p:") }))
		assert.Equal(t, "new", get(t, c, "p:1", day, fetchOf("new")))
	})
}

func TestSlowWritesLeaveTimeForTheCommit(t *testing.T) {
	ways := maps.Clone(writes)
	ways["DeleteTags"] = func(ctx context.Context, c *corral.Cache, key string) error { return c.DeleteTags(ctx, key) }
	ways["Refresh"] = func(ctx context.Context, c *corral.Cache, key string) error {
		return corral.Refresh(ctx, c, key, day, fetchOf("own"))
	}
	ways["WithoutCancel"] = func(ctx context.Context, c *corral.Cache, key string) error {
		return c.Delete(context.WithoutCancel(ctx), key)
	}
	ways["in a savepoint"] = func(ctx context.Context, c *corral.Cache, key string) error {
		return c.Transaction(context.WithoutCancel(ctx), func(ctx context.Context) error { return c.Delete(ctx, key) })
	}
	keys := []string{"a", "b", "c"}
	for name, write := range ways {
		t.Run(name, func(t *testing.T) {
			inBubble(t, func(t *testing.T, f *fleet) {
				c, tp := f.tapped()
				reader := f.instance()
				for _, key := range keys {
					get(t, reader, key, day, taggedFetch("old", key))
				}
				tp.set(slowBy(120 * time.Millisecond))
				ctx, cancel := context.WithTimeout(bg, 300*time.Millisecond)
				defer cancel()
				began := time.Now()
				require.NoError(t, c.Transaction(ctx, func(ctx context.Context) error {
					for _, key := range keys {
						require.ErrorContains(t, write(ctx, c, key), "no more time to wait for Redis")
					}
					return ctx.Err()
				}))
				assert.Equal(t, 100*time.Millisecond, time.Since(began))
				assert.Contains(t, f.log.String(), "no more time")
				assert.Equal(t, "new", get(t, c, "a", day, fetchOf("new")), "its own reads wait for the writes")
				pass(time.Second)
				for _, key := range keys {
					assert.Equal(t, "new", get(t, reader, key, day, fetchOf("new")), key)
				}
			})
		})
	}
}

func taggedFetch(value, tag string) func(context.Context) (string, error) {
	return func(ctx context.Context) (string, error) {
		corral.Tag(ctx, tag)
		return value, nil
	}
}

func TestOnlyWaitingUsesUpATransactionsThird(t *testing.T) {
	inBubble(t, func(t *testing.T, f *fleet) {
		c, tp := f.tapped()
		require.NoError(t, c.Transaction(bg, func(ctx context.Context) error { return c.Delete(ctx, "first") })) // it learns the server
		tp.set(slowBy(100 * time.Millisecond))
		ctx, cancel := context.WithTimeout(bg, 3*time.Second)
		defer cancel()
		require.NoError(t, c.Transaction(ctx, func(ctx context.Context) error {
			time.Sleep(1100 * time.Millisecond)
			var together sync.WaitGroup
			for i := range 30 {
				together.Go(func() { assert.NoError(t, c.Delete(ctx, fmt.Sprint(i))) })
			}
			together.Wait()
			return c.Delete(ctx, "last")
		}))

		require.NoError(t, c.Transaction(bg, func(outer context.Context) error {
			ctx, cancel := context.WithTimeout(outer, 150*time.Millisecond)
			defer cancel()
			require.Error(t, c.Transaction(ctx, func(ctx context.Context) error { return c.Delete(ctx, "inner") }))
			return c.Delete(outer, "outer") // which has no deadline
		}))
	})
}

func TestTransactionsNest(t *testing.T) {
	alsoInMemory(t, inBubble, func(t *testing.T, f *fleet) {
		c := f.instance()
		get(t, c, "p:1", day, fetchOf("old"))
		outer := open(bg, c)
		inner := open(outer.ctx, c)
		require.NoError(t, c.Delete(inner.ctx, "k"))
		require.NoError(t, c.DeletePrefix(inner.ctx, "p:"))
		get(t, c, "k", day, fetchOf("old"))
		inner.end()
		assert.Equal(t, "between", get(t, c, "k", day, fetchOf("between")))
		require.NoError(t, corral.Set(inner.ctx, c, "late", "own", day)) // it is still in the outer one

		pass(time.Minute)
		for _, key := range []string{"k", "late"} {
			get(t, c, key, day, fetchOf("between"))
			assertBrief(t, f.stored(key))
		}
		assert.Equal(t, "old", get(t, c, "p:1", day, fetchOf("new")))
		outer.end()
		for _, key := range []string{"k", "late", "p:1"} {
			assert.Equal(t, "new", get(t, c, key, day, fetchOf("new")), key)
		}
	})
}

func TestTwoTransactionsOnOneKey(t *testing.T) {
	alsoInMemory(t, inBubble, func(t *testing.T, f *fleet) {
		c := f.instance()
		for i, second := range []*corral.Cache{c, f.peer()} {
			key, long, short := fmt.Sprint(i), open(bg, c), open(bg, second)
			require.NoError(t, c.Delete(long.ctx, key))
			require.NoError(t, second.Delete(short.ctx, key))
			short.end()
			for range 10 {
				assert.True(t, get(t, second, key, day, recent))
				pass(1100 * time.Millisecond)
			}
			long.end()
			pass(3 * time.Second)
			assert.False(t, get(t, second, key, day, recent))
		}
	})
}

func TestContextIsPlainAfterItsTransaction(t *testing.T) {
	alsoInMemory(t, inBubble, func(t *testing.T, f *fleet) {
		c := f.instance()
		tx := open(bg, c)
		tx.end()
		require.NoError(t, corral.Set(tx.ctx, c, "k", 1, day))
		assert.Equal(t, 1, (<-begin(tx.ctx, c, "k", fetchOf(2))).value)
		require.NoError(t, c.DeletePrefix(tx.ctx, "k"))
		require.NoError(t, c.Delete(tx.ctx, "k"))
		assert.Equal(t, entry.Absent, f.stored("k").Kind)
		assert.False(t, corral.RecentlyChanged(tx.ctx))

		tx = open(corral.Bypass(bg), c)
		tx.end()
		var fetches atomic.Int64
		for range 2 {
			<-begin(tx.ctx, c, "k", func(context.Context) (int64, error) { return fetches.Add(1), nil })
		}
		assert.EqualValues(t, 2, fetches.Load())
	})
}

func TestCloseBeforeATransactionEndsIsCounted(t *testing.T) {
	inBubble(t, func(t *testing.T, f *fleet) {
		c := f.instance()
		require.NoError(t, c.Transaction(bg, func(ctx context.Context) error {
			require.NoError(t, c.Delete(ctx, "a", "b"))
			require.NoError(t, c.DeletePrefix(ctx, "p:"))
			return c.Close()
		}))
		assert.EqualValues(t, 3, c.Stats().DroppedDeletes)
	})
}
