package corral_test

import (
	"context"
	"errors"
	"math"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/corralcache/corral"
)

// answersIn returns a fetch that takes d, unless its context ends first, and counts its runs.
func answersIn(d time.Duration, runs *atomic.Int64) func(context.Context) (int, error) {
	return func(ctx context.Context) (int, error) {
		runs.Add(1)
		select {
		case <-time.After(d):
			return 2, nil
		case <-ctx.Done():
			return 0, ctx.Err()
		}
	}
}

// steadyTakes makes a call with a deadline every 10 ms, and counts the outcomes.
func steadyTakes(t *testing.T, c *corral.Cache, n int, deadline time.Duration, fetch func(context.Context) (int, error)) map[outcome[int]]int {
	var calls []<-chan outcome[int]
	for range n {
		calls = append(calls, beginTake(within(t, deadline), c, "k", fetch))
		pass(10 * time.Millisecond)
	}
	counts := map[outcome[int]]int{}
	for _, call := range calls {
		counts[<-call]++
	}
	return counts
}

func TestTakeLearnsToKeepTimeForItsFill(t *testing.T) {
	for redis, origin := range map[time.Duration]time.Duration{40: 130, 60: 90, 300: 80} {
		inBubble(t, func(t *testing.T, f *fleet) {
			c, tp := f.tapped(corral.WithRedisTimeout(time.Second))
			tp.set(slowBy(redis * time.Millisecond))
			failed := 0
			for i := range 20 {
				if _, err := take(within(t, 200*time.Millisecond), c, idKey(i), answersIn(origin*time.Millisecond, new(atomic.Int64))); err != nil {
					failed++
				}
				pass(time.Second)
			}
			assert.LessOrEqual(t, failed, 2, "with Redis %d ms away", redis)
		})
	}
}

func TestTakeRefreshesWhatIsSlowerThanTheSoftTimeout(t *testing.T) {
	alsoInMemory(t, inBubble, func(t *testing.T, f *fleet) {
		c := f.instance(corral.WithStaleIfError(day), corral.WithSoftTimeout(50*time.Millisecond))
		var queries atomic.Int64
		get(t, c, "k", time.Second, fetchOf(1))
		pass(2 * time.Second)
		counts := steadyTakes(t, c, 100, 5*time.Second, answersIn(80*time.Millisecond, &queries))
		assert.Equal(t, 100, counts[outcome[int]{value: 1}]+counts[outcome[int]{value: 2}])
		assert.Greater(t, counts[outcome[int]{value: 2}], 30)
		assert.EqualValues(t, 2, queries.Load())

		pass(2 * time.Hour)
		_, err := take(bg, c, "k", answersIn(80*time.Millisecond, &queries))
		require.NoError(t, err)
		synctest.Wait() // past its soft timeout, a Take does not wait for its value to be stored
		assert.Equal(t, time.Now().UnixMicro(), int64(f.stored("k").Written), "now the entry says how long it takes")
	})
}

func TestTakeServesStaleWhileTheOriginHangs(t *testing.T) {
	inBubble(t, func(t *testing.T, f *fleet) {
		c := f.instance(corral.WithStaleIfError(day))
		var queries atomic.Int64
		get(t, c, "k", time.Second, fetchOf(1))
		pass(2 * time.Second)
		counts := steadyTakes(t, c, 300, 200*time.Millisecond, answersIn(day, &queries))
		assert.Greater(t, counts[outcome[int]{value: 1}], 290)
		assert.LessOrEqual(t, queries.Load(), int64(4))
	})
}

func TestFillKeepsItsPlaceInTheFetchLimit(t *testing.T) {
	inMemory(t, func(t *testing.T, f *fleet) {
		c, origin := f.instance(corral.WithFetchLimit(2)), &counter{delay: 10 * time.Second} // which ignores its context
		var callers sync.WaitGroup
		for i := range 20 {
			callers.Go(func() { _, _ = take(within(t, 200*time.Millisecond), c, idKey(i), origin.fetch) })
			pass(100 * time.Millisecond)
		}
		callers.Wait()
		assert.Equal(t, 2, origin.count())
	})
}

func TestOneCallersDeadlineFailsNoOther(t *testing.T) {
	for name, fill := range map[string]func(context.Context) (int, error){
		"it keeps a margin": func(context.Context) (int, error) {
			time.Sleep(19 * time.Millisecond)
			return 0, errors.New("rpc error: code = DeadlineExceeded")
		},
		"it gives up early": func(context.Context) (int, error) {
			time.Sleep(5 * time.Millisecond)
			return 0, context.DeadlineExceeded
		},
		"it panics": func(ctx context.Context) (int, error) {
			<-ctx.Done()
			panic("no rows to scan")
		},
	} {
		inMemory(t, func(t *testing.T, f *fleet) {
			c := f.instance()
			for i := range 20 {
				first := beginTake(within(t, 20*time.Millisecond), c, idKey(i), fill)
				synctest.Wait()
				require.Equal(t, outcome[int]{value: 2}, <-beginTake(within(t, time.Second), c, idKey(i), fetchOf(2)), name)
				require.Error(t, (<-first).err, name)
			}
			if name == "it panics" {
				assert.Contains(t, f.log.String(), "panic with a string")
			}
		})
	}
}

func TestUnencodableValueStaysWithItsRequest(t *testing.T) {
	inMemory(t, func(t *testing.T, f *fleet) {
		c, buffer := f.instance(), []float64{math.NaN(), 1}
		g := newGate(buffer, nil)
		first := beginTake(bg, c, "k", g.fetch)
		<-g.entered
		own := fetchOf([]float64{math.NaN(), 1})
		others := []<-chan outcome[[]float64]{beginTake(bg, c, "k", own), beginTake(within(t, time.Second), c, "k", own), begin(bg, c, "k", own)}
		synctest.Wait()
		close(g.open)
		require.NoError(t, (<-first).err)
		buffer[1] = 9
		for _, other := range others {
			got := <-other
			require.NoError(t, got.err)
			assert.InDelta(t, 1, got.value[1], 0)
		}
	})
}

// detached is a context that has lost its parent's cancellation, but not its deadline.
type detached struct{ context.Context }

func (detached) Done() <-chan struct{} { return nil }
func (detached) Err() error            { return nil }

func TestTakeUnderADeadlineThatNeverComes(t *testing.T) {
	inMemory(t, func(t *testing.T, f *fleet) {
		assert.Equal(t, outcome[int]{value: 1}, <-beginTake(detached{within(t, -time.Second)}, f.instance(), "k", fetchOf(1)))
	})
}
