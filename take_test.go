package corral_test

import (
	"context"
	"encoding/json"
	"errors"
	"math"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/corralcache/corral"
)

type basket struct {
	Owner  string `json:",omitempty"`
	Items  []string
	Counts map[string]int
}

func newBasket() basket { return basket{Items: []string{"tea"}, Counts: map[string]int{"tea": 1}} }

// take is GetOrFetch by way of Take.
func take[T any](ctx context.Context, c *corral.Cache, key string, fetch func(context.Context) (T, error), opts ...corral.EntryOption) (v T, err error) {
	err = c.Take(ctx, key, time.Hour, &v, func(ctx context.Context) (err error) {
		v, err = fetch(ctx)
		return err
	}, opts...)
	return v, err
}

func beginTake[T any](ctx context.Context, c *corral.Cache, key string, fetch func(context.Context) (T, error), opts ...corral.EntryOption) <-chan outcome[T] {
	done := make(chan outcome[T], 1)
	go func() {
		v, err := take(ctx, c, key, fetch, opts...)
		done <- outcome[T]{v, err}
	}()
	return done
}

func failing[T any](context.Context) (zero T, err error) { return zero, errOrigin }

func sharesEntries[T any](t *testing.T, f *fleet, c *corral.Cache, key string, v T) {
	t.Helper()
	want := outcome[T]{value: v}
	assert.Equal(t, want, <-beginTake(bg, c, key, fetchOf(v)), key)
	get(t, c, "typed "+key, time.Hour, fetchOf(v))
	assert.Equal(t, f.stored("typed "+key).Payload, f.stored(key).Payload, key)
	for _, key := range []string{key, "typed " + key} {
		assert.Equal(t, want, <-begin(bg, c, key, failing[T]), key)
		assert.Equal(t, want, <-beginTake(bg, c, key, failing[T]), key)
	}
}

func TestTakeSharesEntriesWithTypedCalls(t *testing.T) {
	alsoInMemory(t, everywhere, func(t *testing.T, f *fleet) {
		c := f.instance()
		sharesEntries(t, f, c, "struct", newBasket())
		sharesEntries(t, f, c, "pointer", new(newBasket()))
		sharesEntries[*basket](t, f, c, "nil pointer", nil)
		sharesEntries(t, f, c, "string", "\xff")
		sharesEntries(t, f, c, "bytes", []byte{0, 1})
		sharesEntries[[]byte](t, f, c, "nil bytes", nil)
		sharesEntries[any](t, f, c, "any", json.Number("1"))
		assert.Empty(t, f.log.String())
	})
}

func TestTakeSharesLocalCopiesAndGivesEachItsOwn(t *testing.T) {
	inBubble(t, func(t *testing.T, f *fleet) {
		c := f.instance(corral.WithLocal(1 << 20))
		pass(time.Second)
		calls := []func(context.Context, *corral.Cache, string, func(context.Context) (*basket, error), ...corral.EntryOption) <-chan outcome[*basket]{beginTake[*basket], begin[*basket]}
		for first := range calls {
			for i := range 5 {
				got := <-calls[(first+i)%2](bg, c, idKey(first), fetchOf(new(newBasket())))
				require.Equal(t, outcome[*basket]{value: new(newBasket())}, got)
				got.value.Owner, got.value.Items[0], got.value.Counts["tea"] = "x", "x", 9
			}
		}
		assert.EqualValues(t, 8, c.Stats().LocalHits)
	})
}

func TestTakeReplacesWhatDstHeld(t *testing.T) {
	inBubble(t, func(t *testing.T, f *fleet) {
		c := f.instance()
		get(t, c, "k", time.Hour, fetchOf(newBasket()))
		items, counts := []string{"a", "b"}, map[string]int{"a": 1}
		dst := basket{"Ada", items, counts}
		require.NoError(t, c.Take(bg, "k", time.Hour, &dst, func(context.Context) error { return errOrigin }))
		assert.Equal(t, newBasket(), dst)
		assert.Equal(t, basket{"", []string{"a", "b"}, map[string]int{"a": 1}}, basket{"", items, counts})

		type account struct{ Name, hidden string }
		got, err := take(bg, c, "lossy", fetchOf(account{"Ada", "x"}))
		require.NoError(t, err)
		assert.Equal(t, account{Name: "Ada"}, got, "a miss gives what a hit would")
		assert.Contains(t, f.log.String(), "field=hidden")

		prepared := map[string]int{}
		require.NoError(t, c.Take(bg, "map", time.Hour, &prepared, func(context.Context) error { prepared["a"] = 1; return nil }))
		assert.Equal(t, map[string]int{"a": 1}, prepared)

		err = c.Take(bg, "fails", time.Hour, &dst, func(context.Context) error { dst.Owner = "half"; return errOrigin })
		assert.Same(t, errOrigin, err)
		assert.Equal(t, newBasket(), dst)

		nan, err := take(bg, c, "unstorable", fetchOf(math.NaN()))
		require.NoError(t, err)
		assert.True(t, math.IsNaN(nan))
	})
}

func TestTakeRefusesBadInput(t *testing.T) {
	inMemory(t, func(t *testing.T, f *fleet) {
		c := f.instance()
		fill := func(context.Context) error { t.Error("fill ran"); return nil }
		for want, dst := range map[string]any{
			"a pointer, not <nil>":              nil,
			"a pointer, not corral_test.basket": basket{},
			"a pointer, not map[string]int":     map[string]int{},
			"a nil *corral_test.basket":         (*basket)(nil),
			"pass that pointer itself":          new(any(&basket{})),
			"no exported field":                 &struct{ hidden int }{},
		} {
			require.ErrorContains(t, c.Take(bg, "k", time.Hour, dst, fill), want)
		}
		require.ErrorContains(t, c.Take(bg, "", time.Hour, new(1), fill), "key is empty")
		require.ErrorContains(t, c.Take(bg, "k", time.Hour, new(1), nil), "function is nil")
		require.ErrorContains(t, c.Take(bg, "k", time.Hour, new(1), fill, nil), "option is nil")
		require.ErrorContains(t, c.Take(bg, "k", time.Hour, new(1), fill, corral.WithTags(func(string) []string { return nil })), "of type int")
		require.ErrorContains(t, (*corral.Cache)(nil).Take(bg, "k", time.Hour, new(1), fill), "Cache is nil")
	})
}

func TestTakeFillsOnceForTheFleet(t *testing.T) {
	inBubble(t, func(t *testing.T, f *fleet) {
		g := newGate(newBasket(), nil)
		var calls []<-chan outcome[basket]
		for _, c := range f.instances(3) {
			for range 10 {
				calls = append(calls, beginTake(bg, c, "k", g.fetch), begin(bg, c, "k", g.fetch))
			}
		}
		pass(100 * time.Millisecond)
		close(g.open)
		for _, call := range calls {
			got := <-call
			require.Equal(t, outcome[basket]{value: newBasket()}, got)
			got.value.Counts["tea"]++
		}
		assert.EqualValues(t, 1, g.calls.Load())
	})
}

func TestFillHasTheCallersDeadlineAndCause(t *testing.T) {
	alsoInMemory(t, inBubble, func(t *testing.T, f *fleet) {
		c := f.instance()
		var seen context.Context
		fill := func(ctx context.Context) (int, error) {
			seen = ctx
			<-ctx.Done()
			return 1, nil // as when the error of a scan that was cut short goes unchecked
		}
		ctx := within(t, time.Second)
		got, err := take(ctx, c, "k", fill)
		require.ErrorIs(t, err, context.DeadlineExceeded)
		assert.Zero(t, got)
		deadline, _ := seen.Deadline()
		assert.Equal(t, time.Now(), deadline)
		require.ErrorIs(t, seen.Err(), context.DeadlineExceeded)

		ctx, cancel := context.WithCancelCause(bg)
		time.AfterFunc(time.Second, func() { cancel(errNoRows) })
		_, err = take(ctx, c, "k", fill)
		require.ErrorIs(t, err, context.Canceled)
		assert.Same(t, errNoRows, context.Cause(seen))

		_, err = take(bg, c, "k", fill, corral.WithFetchTimeout(time.Second))
		require.ErrorContains(t, err, "WithFetchTimeout")
		pass(time.Second)
		assert.Zero(t, f.stored("k").Payload)
	})
}

// Each of these releases the callers of a fetch that ignores its context.
func TestTakeWaitsForItsFill(t *testing.T) {
	stale := []corral.EntryOption{corral.WithStaleIfError(day), corral.WithSoftTimeout(time.Second)}
	for name, test := range map[string]struct {
		deadline time.Duration
		opts     []corral.EntryOption
		closes   bool
		want     int
	}{
		"deadline":      {deadline: time.Second},
		"fetch timeout": {deadline: day, opts: []corral.EntryOption{corral.WithFetchTimeout(time.Second)}},
		"soft timeout":  {deadline: day, opts: stale, want: 1},
		"close":         {deadline: day, closes: true},
	} {
		t.Run(name, func(t *testing.T) {
			inBubble(t, func(t *testing.T, f *fleet) {
				c := f.instance()
				get(t, c, "k", time.Second, fetchOf(1), stale...)
				pass(2 * time.Second)
				if test.closes {
					time.AfterFunc(time.Second, func() { _ = c.Close() })
				}
				var dst int
				var ended atomic.Bool
				err := c.Take(within(t, test.deadline), "k", time.Hour, &dst, func(context.Context) error {
					time.Sleep(10 * time.Second)
					dst = 2
					ended.Store(true)
					return nil
				}, test.opts...)
				assert.True(t, ended.Load())
				assert.Equal(t, test.want == 0, err != nil, err)
				pass(time.Minute)
				assert.Equal(t, test.want, dst)
			})
		})
	}
}

func TestAnotherFillTakesOver(t *testing.T) {
	alsoInMemory(t, inBubble, func(t *testing.T, f *fleet) {
		c := f.instance()
		for i, other := range []*corral.Cache{c, f.peer()} {
			for j, linger := range []time.Duration{0, time.Minute} {
				key, ctx := idKey(2*i+j), within(t, time.Second)
				first := beginTake(ctx, c, key, func(context.Context) (int, error) {
					<-ctx.Done()
					time.Sleep(linger)
					return 0, errors.New("pq: canceling statement due to user request")
				})
				synctest.Wait()
				assert.Equal(t, outcome[int]{value: 2}, <-beginTake(within(t, 2*time.Second), other, key, fetchOf(2)))
				require.ErrorIs(t, (<-first).err, context.DeadlineExceeded)
				assert.Equal(t, "2", f.stored(key).Payload)
			}
		}
	})
}

// One query hangs. The callers who have waited behind it have too little time left for another.
func TestBusyKeyIsFilledAfterATakeGivesUp(t *testing.T) {
	for name, limit := range map[string]func() (context.Context, context.CancelFunc){
		"deadlines": func() (context.Context, context.CancelFunc) { return context.WithTimeout(bg, 200*time.Millisecond) },
		"clients that hang up": func() (context.Context, context.CancelFunc) {
			ctx, cancel := context.WithCancel(bg)
			time.AfterFunc(200*time.Millisecond, cancel)
			return ctx, cancel
		},
	} {
		t.Run(name, func(t *testing.T) {
			alsoInMemory(t, inBubble, func(t *testing.T, f *fleet) {
				c := f.instance()
				var queries, failed atomic.Int64
				var callers sync.WaitGroup
				for range 200 {
					callers.Go(func() {
						ctx, cancel := limit()
						defer cancel()
						_, err := take(ctx, c, "k", func(ctx context.Context) (int, error) {
							took := 150 * time.Millisecond
							if queries.Add(1) == 1 {
								took = day
							}
							select {
							case <-time.After(took):
								return 1, nil
							case <-ctx.Done():
								return 0, ctx.Err()
							}
						})
						if err != nil {
							failed.Add(1)
						}
					})
					pass(7 * time.Millisecond)
				}
				callers.Wait()
				assert.EqualValues(t, 2, queries.Load())
				assert.EqualValues(t, 22, failed.Load(), "those whose time ends before the second query does")
			})
		})
	}
}

func TestTakeRunsNothingInTheBackground(t *testing.T) {
	for i, opt := range []corral.EntryOption{corral.WithInlineRefresh(false), corral.WithStaleWhileRevalidate(day), corral.WithHotRefresh(1)} {
		t.Run(strconv.Itoa(i), func(t *testing.T) {
			inBubble(t, func(t *testing.T, f *fleet) {
				c, origin := f.instance(opt, corral.WithJitter(0), corral.WithAgeRefresh(50, 0.001)), &counter{delay: time.Second}
				for want := 1; want <= 3; want++ {
					var got int
					require.NoError(t, c.Take(bg, "k", time.Minute, &got, func(ctx context.Context) (err error) {
						got, err = origin.fetch(ctx)
						return err
					}))
					assert.Equal(t, want, got)
					pass(59 * time.Second)
					assert.Equal(t, want, origin.count())
				}
			})
		})
	}
}

func TestFailedRefreshLeavesNothingInDst(t *testing.T) {
	inBubble(t, func(t *testing.T, f *fleet) {
		c := f.instance(corral.WithJitter(0), corral.WithAgeRefresh(50, 0.001))
		get(t, c, "k", time.Minute, fetchOf([]int{1}))
		pass(58 * time.Second)
		var dst []int
		fills := 0
		fill := func(context.Context) error {
			fills++
			dst = append(dst, 10*fills)
			if fills < 3 {
				time.Sleep(time.Second)
				return errOrigin
			}
			return nil
		}
		require.NoError(t, c.Take(bg, "k", time.Hour, &dst, fill))
		assert.Equal(t, []int{1}, dst)

		pass(900 * time.Millisecond) // this time the entry expires during the refresh
		dst = nil
		require.NoError(t, c.Take(bg, "k", time.Hour, &dst, fill))
		assert.Equal(t, []int{30}, dst)
	})
}

func TestTakeWithOtherFeatures(t *testing.T) {
	alsoInMemory(t, inBubble, func(t *testing.T, f *fleet) {
		c := f.instance(corral.WithNotFound(errNoRows, time.Minute), corral.WithJitter(0))
		_, err := take(bg, c, "absent", func(context.Context) (int, error) { return 0, errNoRows })
		require.ErrorIs(t, err, errNoRows)
		_, err = take(bg, c, "absent", fetchOf(1))
		require.ErrorIs(t, err, errNoRows)

		got, err := take(bg, c, "outer", func(ctx context.Context) (int, error) {
			corral.SetTTL(ctx, day)
			_, err := take(ctx, c, "outer", fetchOf(0))
			assert.ErrorContains(t, err, "its own key")
			return take(ctx, c, "inner", tagging(fetchOf(7), "row"))
		}, corral.WithTags(func(n int) []string { return []string{strconv.Itoa(n)} }))
		require.NoError(t, err)
		assert.Equal(t, 7, got)
		assert.ElementsMatch(t, []string{"row", "7"}, f.tagsOf("outer"))
		assert.Equal(t, day, f.lifetime("outer"))

		assert.Equal(t, outcome[int]{value: 8}, <-beginTake(corral.Bypass(bg), c, "outer", fetchOf(8)))
		assert.Equal(t, "7", f.stored("outer").Payload)

		g := newGate(1, nil)
		old := beginTake(bg, c, "deleted", g.fetch)
		<-g.entered
		require.NoError(t, c.Delete(bg, "deleted"))
		close(g.open)
		<-old
		assert.Equal(t, outcome[int]{value: 2}, <-beginTake(bg, c, "deleted", fetchOf(2)))
	})
}
