package corral_test

import (
	"context"
	"fmt"
	"sync/atomic"
	"testing"
	"time"
	"unsafe"

	"github.com/redis/go-redis/v9"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/corralcache/corral"
)

// pooledContext behaves as a *gin.Context does: it answers gin's key, and is
// given to one user after another. internal/frameworktest has the real ones.
type pooledContext struct {
	context.Context
	user atomic.Value
}

type tenantKey struct{}

func pooledFor(user string) *pooledContext {
	p := &pooledContext{Context: bg}
	p.user.Store(user)
	return p
}

func (p *pooledContext) Value(key any) any {
	switch key {
	case "_gin-gonic/gin/contextkey":
		return p
	case tenantKey{}:
		return p.user.Load()
	}
	return nil
}

// A requestBuffer hands out strings that change when it is reused, as Fiber does.
type requestBuffer [3]byte

func (b *requestBuffer) holding(s string) string { return unsafe.String(&b[0], copy(b[:], s)) }

func rowsOfNames(_ context.Context, names []string) (map[string]string, error) {
	rows := map[string]string{}
	for _, name := range names {
		rows[name] = "row of " + name
	}
	return rows, nil
}

func nameAsKey(name string) string { return name }

func TestWhereARefreshRuns(t *testing.T) {
	revalidate, hot := corral.WithStaleWhileRevalidate(time.Hour), corral.WithHotRefresh(1000)
	for name, c := range map[string]struct {
		opts   []corral.EntryOption
		inline bool
	}{
		"by default":             {nil, true},
		"stale if error":         {[]corral.EntryOption{corral.WithStaleIfError(time.Hour)}, true},
		"not inline":             {[]corral.EntryOption{corral.WithInlineRefresh(false)}, false},
		"stale while revalidate": {[]corral.EntryOption{revalidate}, false},
		"hot refresh":            {[]corral.EntryOption{hot}, false},
		"inline outranks them":   {[]corral.EntryOption{corral.WithInlineRefresh(true), revalidate, hot}, true},
		"an option turned off":   {[]corral.EntryOption{revalidate, corral.WithStaleWhileRevalidate(0)}, true},
	} {
		t.Run(name, func(t *testing.T) {
			alsoInMemory(t, inBubble, func(t *testing.T, f *fleet) {
				cache := f.instance(corral.WithXFetch(1e18))
				for key, ctx := range map[string]context.Context{"ordinary": bg, "pooled": pooledFor("ada")} {
					get(t, cache, key, time.Hour, fetchOf(1))
					g := newGate(2, nil)
					call := begin(ctx, cache, key, g.fetch, c.opts...)
					<-g.entered
					assert.Equal(t, 1, get(t, cache, key, time.Hour, fetchOf(9)), "the others are served meanwhile")
					pass(0)
					close(g.open)
					want := 1
					if c.inline || key == "pooled" {
						want = 2
					}
					assert.Equal(t, outcome[int]{value: want}, <-call, key)
				}
			})
		})
	}
}

// A closure that captures a router's context, or a transaction, is right only during its call.
func TestFetchesRunDuringTheirCalls(t *testing.T) {
	inBubble(t, func(t *testing.T, f *fleet) {
		c, tp := f.tapped()
		tp.set(slowBy(2 * time.Millisecond))
		var current atomic.Value // the user whose request is being handled
		var fetches atomic.Int64
		fetch := func(context.Context) (string, error) {
			fetches.Add(1)
			time.Sleep(30 * time.Millisecond)
			return "row of " + current.Load().(string), nil
		}
		for i := range 1000 {
			user := []string{"ada", "bob", "cyd", "dee"}[i%4]
			current.Store(user)
			require.Equal(t, "row of "+user, get(t, c, user, time.Second, fetch, corral.WithXFetch(10)))
		}
		assert.Positive(t, c.Stats().Refreshes)
		assert.Greater(t, fetches.Load(), int64(4))
	})
}

func TestTheFetchOfACallerWhoIsStillThereRuns(t *testing.T) {
	inBubble(t, func(t *testing.T, f *fleet) {
		c, holder, left := f.instance(), newGate(0, errOrigin), &counter{}
		held := begin(bg, f.instance(), "k", holder.fetch)
		<-holder.entered
		ctx, leave := context.WithCancel(bg)
		first := begin(ctx, c, "k", left.fetch)
		pass(0)
		second := begin(bg, c, "k", fetchOf(7))
		pass(0)
		leave()
		require.ErrorIs(t, (<-first).err, context.Canceled)
		close(holder.open)
		require.ErrorIs(t, (<-held).err, errOrigin)
		assert.Equal(t, outcome[int]{value: 7}, <-second)
		assert.Zero(t, left.count())
	})
}

func TestNoFetchStartsAfterItsCall(t *testing.T) {
	for name, call := range map[string]func(context.Context, *corral.Cache, *counter) error{
		"GetOrFetch": func(ctx context.Context, c *corral.Cache, o *counter) error {
			return (<-begin(ctx, c, "k", o.fetch)).err
		},
		"Refresh": func(ctx context.Context, c *corral.Cache, o *counter) error {
			return corral.Refresh(ctx, c, "k", time.Hour, o.fetch)
		},
		"KeepFresh": func(ctx context.Context, c *corral.Cache, o *counter) error {
			return corral.KeepFresh(ctx, c, "k", time.Hour, o.fetch)
		},
	} {
		t.Run(name, func(t *testing.T) {
			inBubble(t, func(t *testing.T, f *fleet) {
				c, tp := f.tapped()
				claimed, release := tp.hold("set", true)
				ctx, leave := context.WithCancel(bg)
				go func() { <-claimed; leave() }()
				origin := &counter{}
				require.ErrorIs(t, call(ctx, c, origin), context.Canceled)
				close(release)
				pass(0)
				assert.Zero(t, origin.count())
				start := time.Now()
				assert.Equal(t, 7, get(t, f.instance(), "k", time.Hour, fetchOf(7)))
				assert.Zero(t, time.Since(start), "the lease was released")
			})
		})
	}
}

func TestAFetchThatHasBegunOutlivesAnOrdinaryCaller(t *testing.T) {
	alsoInMemory(t, inBubble, func(t *testing.T, f *fleet) {
		g := newGate(7, nil)
		ctx, leave := context.WithCancel(bg)
		call := begin(ctx, f.instance(), "k", g.fetch)
		<-g.entered
		leave()
		require.ErrorIs(t, (<-call).err, context.Canceled)
		close(g.open)
		pass(0)
		assert.Equal(t, "7", f.stored("k").Payload)
	})
}

func TestAFetchIsDiscardedWhenItsPooledCallerLeaves(t *testing.T) {
	for _, name := range []string{"direct", "nested"} {
		t.Run(name, func(t *testing.T) {
			alsoInMemory(t, inBubble, func(t *testing.T, f *fleet) {
				c, pooled, resume := f.instance(), pooledFor("ada"), make(chan struct{})
				fetch := func(ctx context.Context) (string, error) { //nolint:unparam // it ignores its context's end, as a careless fetch would
					assert.Equal(t, "ada", ctx.Value(tenantKey{}))
					<-resume
					assert.Error(t, ctx.Err(), "it is cancelled")
					assert.Nil(t, ctx.Value(tenantKey{}), "it cannot see the next request")
					return "row of " + pooled.user.Load().(string), nil
				}
				ctx, leave := context.WithCancel(pooled)
				var first <-chan outcome[string]
				if name == "direct" {
					first = begin(ctx, c, "ada", fetch)
				} else {
					first = begin(ctx, c, "page", func(ctx context.Context) (string, error) {
						return corral.GetOrFetch(ctx, c, "ada", time.Hour, fetch)
					})
				}
				pass(0)
				second := begin(bg, c, "ada", fetchOf("row of ada"))
				pass(0)
				leave()
				require.ErrorIs(t, (<-first).err, context.Canceled)
				pooled.user.Store("bob")
				pass(0)
				close(resume)
				assert.Equal(t, outcome[string]{value: "row of ada"}, <-second)
				pass(0)
				assert.Equal(t, "row of ada", f.stored("ada").Payload)
			})
		})
	}
}

func TestNothingIsScheduledUnderAPooledContext(t *testing.T) {
	alsoInMemory(t, inBubble, func(t *testing.T, f *fleet) {
		c, origin := f.instance(corral.WithHotRefresh(1), corral.WithXFetch(0)), &counter{}
		for range 10 {
			_, err := corral.GetOrFetch(pooledFor("ada"), c, "k", 10*time.Second, origin.fetch)
			require.NoError(t, err)
		}
		pass(time.Minute)
		assert.Equal(t, 1, origin.count())
	})
}

func TestSoftTimeoutUnderAPooledContext(t *testing.T) {
	for name, age := range map[string]time.Duration{"an inline refresh": 0, "an expired entry": 61 * time.Minute} {
		t.Run(name, func(t *testing.T) {
			alsoInMemory(t, inBubble, func(t *testing.T, f *fleet) {
				c := f.instance(corral.WithStaleIfError(time.Hour), corral.WithSoftTimeout(time.Second), corral.WithJitter(0))
				get(t, c, "k", time.Hour, fetchOf(1))
				pass(age)
				slow, start := &counter{delay: 2 * time.Second}, time.Now()
				slow.calls.Store(1)
				assert.Equal(t, outcome[int]{value: 1}, <-begin(pooledFor("ada"), c, "k", slow.fetch, corral.WithXFetch(1e18)))
				assert.Equal(t, time.Second, time.Since(start))
				pass(time.Minute)
				assert.Equal(t, "1", f.stored("k").Payload)
			})
		})
	}
}

func TestLocalCopiesOwnTheirKeysAndValues(t *testing.T) {
	inBubble(t, func(t *testing.T, f *fleet) {
		c := f.instance(corral.WithLocal(1 << 20))
		require.NoError(t, corral.Set(bg, f.instance(), "bob", "bob", time.Hour))
		pass(time.Second)
		var buffer requestBuffer
		for _, name := range []string{"ada", "bob"} { // one is fetched, and one read from Redis
			param := buffer.holding(name)
			get(t, c, param, time.Hour, fetchOf(param))
			buffer.holding("zed")
			pass(0)
			before := c.Stats().LocalHits
			assert.Equal(t, name, get(t, c, name, time.Hour, fetchOf("fetched again")))
			assert.Equal(t, before+1, c.Stats().LocalHits, name)
		}
	})
}

func TestAFetchThatOutlivesItsCallOwnsItsKeysAndIDs(t *testing.T) {
	alsoInMemory(t, inBubble, func(t *testing.T, f *fleet) {
		c, resume := f.instance(), make(chan struct{})
		var buffer requestBuffer
		ctx, leave := context.WithCancel(bg)
		_, err := corral.GetOrFetchMany(ctx, c, []string{buffer.holding("ada")}, nameAsKey, time.Hour,
			func(ctx context.Context, names []string) (map[string]string, error) {
				leave()
				<-resume
				return rowsOfNames(ctx, names)
			})
		require.ErrorIs(t, err, context.Canceled)
		buffer.holding("bob")
		close(resume)
		pass(0)
		assert.Equal(t, "row of ada", f.stored("ada").Payload)
		assert.Empty(t, f.stored("bob").Payload)
		assert.Zero(t, c.Flights())
	})
}

func TestAScheduledRefreshOwnsItsKeyAndID(t *testing.T) {
	alsoInMemory(t, inBubble, func(t *testing.T, f *fleet) {
		c := f.instance(corral.WithHotRefresh(1), corral.WithJitter(0))
		var buffer requestBuffer
		for range 10 {
			_, err := corral.GetOrFetchMany(bg, c, []string{buffer.holding("ada")}, nameAsKey, 12*time.Second, rowsOfNames)
			require.NoError(t, err)
		}
		buffer.holding("bob")
		pass(15 * time.Second)
		assert.Equal(t, "row of ada", f.stored("ada").Payload)
	})
}

func TestAFailedWriteOwnsItsKey(t *testing.T) {
	for name, write := range map[string]func(*corral.Cache, string) error{
		"Delete": func(c *corral.Cache, key string) error { return c.Delete(bg, key) },
		"Set":    func(c *corral.Cache, key string) error { return corral.Set(bg, c, key, "new", time.Hour) },
	} {
		t.Run(name, func(t *testing.T) {
			inBubble(t, func(t *testing.T, f *fleet) {
				c, tp := f.tapped()
				get(t, c, "ada", time.Hour, fetchOf("old"))
				get(t, c, "bob", time.Hour, fetchOf("old"))
				tp.set(func(cmds []redis.Cmder, _ func() error) error {
					for _, cmd := range cmds {
						cmd.SetErr(errOrigin)
					}
					return errOrigin
				})
				var buffer requestBuffer
				require.Error(t, write(c, buffer.holding("ada")))
				buffer.holding("bob")
				tp.set(nil)
				pass(time.Minute)
				assert.Empty(t, f.stored("ada").Payload)
				assert.Equal(t, "old", f.stored("bob").Payload)
			})
		})
	}
}

func TestWarmOwnsItsIDs(t *testing.T) {
	alsoInMemory(t, inBubble, func(t *testing.T, f *fleet) {
		names := []string{"ada", "bob", "cyd"}
		var buffer requestBuffer
		_, err := corral.Warm(bg, f.instance(), func(yield func(string, error) bool) {
			for _, name := range names {
				if !yield(buffer.holding(name), nil) {
					return
				}
			}
		}, nameAsKey, time.Hour, rowsOfNames, corral.Pace{})
		require.NoError(t, err)
		for _, name := range names {
			assert.Equal(t, "row of "+name, f.stored(name).Payload)
		}
	})
}

func TestAFetchInsideAPooledFetchIsDiscardedToo(t *testing.T) {
	alsoInMemory(t, inBubble, func(t *testing.T, f *fleet) {
		c, inner := f.instance(), newGate("late", nil)
		ctx, leave := context.WithCancel(pooledFor("ada"))
		outer := begin(ctx, c, "outer", func(ctx context.Context) (string, error) {
			return corral.GetOrFetch(context.WithoutCancel(ctx), c, "inner", time.Hour, inner.fetch)
		})
		<-inner.entered
		leave()
		<-outer
		close(inner.open)
		pass(0)
		assert.Zero(t, f.stored("inner").Kind)
		assert.EqualValues(t, 1, inner.calls.Load(), "nor is it started again")
	})
}

func TestAnErrorOfALeaversContextIsNotTheOthers(t *testing.T) {
	alsoInMemory(t, inBubble, func(t *testing.T, f *fleet) {
		c, g := f.instance(), newGate(0, nil)
		request, leave := context.WithCancel(bg)
		first := begin(request, c, "k", func(ctx context.Context) (int, error) {
			_, _ = g.fetch(ctx)
			leave() // and it returns before its caller has noticed
			return 0, request.Err()
		})
		<-g.entered
		second := begin(bg, c, "k", fetchOf(2))
		pass(0)
		close(g.open)
		require.ErrorIs(t, (<-first).err, context.Canceled)
		assert.Equal(t, outcome[int]{value: 2}, <-second)
	})
}

func TestABackgroundRefreshOnItsRequestsContextIsAFailure(t *testing.T) {
	inMemory(t, func(t *testing.T, f *fleet) {
		c := f.instance(corral.WithInlineRefresh(false), corral.WithXFetch(1e18))
		get(t, c, "k", time.Hour, fetchOf(1))
		request, leave := context.WithCancel(bg)
		<-begin(request, c, "k", func(context.Context) (int, error) { <-request.Done(); return 0, request.Err() })
		leave()
		pass(0)
		assert.EqualValues(t, 1, c.Stats().FetchErrors)
		assert.Contains(t, f.log.String(), "context canceled")
	})
}

// ownContext is of a type that corral does not know. A program may or may not reuse it.
type ownContext struct {
	context.Context
	key  *int // no fetch has asked for it before
	user string
}

func (c *ownContext) Value(key any) any {
	if key == c.key {
		return c.user
	}
	return c.Context.Value(key)
}

func TestABackgroundRefreshUnderAnUnknownContext(t *testing.T) {
	alsoInMemory(t, inBubble, func(t *testing.T, f *fleet) {
		cache, key := f.instance(corral.WithInlineRefresh(false), corral.WithXFetch(1e18)), new(int)
		refresh := func() string {
			ctx, resume := &ownContext{bg, key, "ada"}, make(chan struct{})
			require.NoError(t, corral.Set(bg, cache, "ada", "old", time.Hour))
			assert.Equal(t, outcome[string]{value: "old"}, <-begin(ctx, cache, "ada", func(ctx context.Context) (string, error) {
				<-resume
				return "row of " + ctx.Value(key).(string), nil
			}))
			pass(0)
			ctx.user = "bob"
			close(resume)
			pass(time.Second)
			return f.stored("ada").Payload
		}
		assert.Equal(t, "old", refresh())
		assert.Equal(t, "row of ada", refresh(), "now the key is read during the call")
		assert.Zero(t, cache.Stats().FetchErrors)
		assert.Contains(t, f.log.String(), "ownContext in its context may have been reused")
	})
}

func TestASlowFetchThatWritesToAValueFillsTheCache(t *testing.T) {
	type logLine struct{ step string }
	alsoInMemory(t, inBubble, func(t *testing.T, f *fleet) {
		ctx, cancel := context.WithTimeout(context.WithValue(bg, tenantKey{}, &logLine{"routing"}), time.Second)
		defer cancel()
		<-begin(ctx, f.instance(), "ada", func(ctx context.Context) (string, error) {
			ctx.Value(tenantKey{}).(*logLine).step = "querying"
			time.Sleep(2 * time.Second)
			return "row of ada", nil
		})
		pass(2 * time.Second)
		assert.Equal(t, "row of ada", f.stored("ada").Payload)
	})
}

func TestAWaiterIsNotGivenWhatCameOfAReusedContext(t *testing.T) {
	alsoInMemory(t, inBubble, func(t *testing.T, f *fleet) {
		c, pooled, resume := f.instance(), &ownContext{bg, new(int), "ada"}, make(chan struct{})
		ctx, leave := context.WithCancel(pooled)
		first := begin(ctx, c, "ada", func(ctx context.Context) (string, error) {
			<-resume
			return fmt.Sprint("row of ", ctx.Value(pooled.key)), nil
		})
		pass(0)
		second := begin(bg, c, "ada", fetchOf("row of ada"))
		pass(0)
		leave()
		<-first
		pooled.user = "bob"
		close(resume)
		assert.Equal(t, outcome[string]{value: "row of ada"}, <-second)
		pass(0)
		assert.Equal(t, "row of ada", f.stored("ada").Payload)
	})
}

func TestAReusedContextLeavesTheSchedule(t *testing.T) {
	alsoInMemory(t, inBubble, func(t *testing.T, f *fleet) {
		c, key := f.instance(corral.WithHotRefresh(1), corral.WithXFetch(0), corral.WithJitter(0)), new(int)
		require.NoError(t, corral.Set(bg, c, "ada", "old", time.Minute))
		for range 58 {
			ctx := &ownContext{bg, key, "ada"}
			<-begin(ctx, c, "ada", func(ctx context.Context) (string, error) { return fmt.Sprint("row of ", ctx.Value(key)), nil })
			ctx.user = "bob"
			pass(time.Second)
		}
		assert.Equal(t, "row of ada", f.stored("ada").Payload)
		assert.EqualValues(t, 2, c.Stats().Fetches)
	})
}
