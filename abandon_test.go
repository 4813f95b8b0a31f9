package corral_test

import (
	"context"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/corralcache/corral"
	"github.com/corralcache/corral/internal/spawn"
)

// A fetch that stops early when its context ends, as a rows.Next loop without rows.Err does.
func TestResultOfACancelledFetchIsNotStored(t *testing.T) {
	inBubble(t, func(t *testing.T, f *fleet) {
		c := f.instance()
		rows := func(ctx context.Context) (n int, _ error) {
			for ; n < 10 && ctx.Err() == nil; n++ {
				time.Sleep(30 * ms)
			}
			return n, nil
		}
		for id := range 6 {
			begin(within(t, 100*ms), c, idKey(id), rows)
		}
		pass(time.Second)
		for id := range 6 {
			require.Equal(t, 10, get(t, c, idKey(id), time.Hour, rows), "rows of key %d", id)
		}
	})
}

// Nobody has a deadline, and nobody leaves. The origin is healthy, but slower than before.
func TestBackgroundRefreshThatMissesWaitForIsNotCancelled(t *testing.T) {
	alsoInMemory(t, inBubble, func(t *testing.T, f *fleet) {
		c := f.instance(corral.WithJitter(0))
		var calls, delay atomic.Int64
		delay.Store(int64(5 * ms))
		l, err := corral.NewLoader(c, idKey, 10*time.Second, func(ctx context.Context, id int) (int, error) {
			calls.Add(1)
			select {
			case <-spawn.After(time.Duration(delay.Load())):
				return id, nil
			case <-ctx.Done():
				return 0, ctx.Err()
			}
		})
		require.NoError(t, err)
		_, _ = l.Get(bg, 1)
		delay.Store(int64(600 * ms))
		pass(9950 * ms)
		_, _ = l.Get(bg, 1) // a hit, which begins the refresh
		pass(60 * ms)
		_, err = l.Get(bg, 1) // a miss, which joins it
		require.NoError(t, err)
		require.EqualValues(t, 2, calls.Load())
	})
}

// WithSoftTimeout lets a fetch start late "if there is a value to serve". Here there is none.
func TestSoftTimeoutStartsNoPlainMissAfterItsCall(t *testing.T) {
	inBubble(t, func(t *testing.T, f *fleet) {
		c := f.instance(corral.WithFetchLimit(1), corral.WithSoftTimeout(50*ms))
		busy := begin(bg, c, "busy:1", (&counter{delay: time.Second}).fetch)
		pass(ms)
		var origin counter
		for id := range 100 {
			begin(within(t, 200*ms), c, idKey(id), origin.fetch)
		}
		<-busy
		pass(time.Second)
		require.Zero(t, origin.count())
	})
}
