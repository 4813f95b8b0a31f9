package corral_test

import (
	"context"
	"errors"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/corralcache/corral"
)

func TestMaxBatch(t *testing.T) {
	alsoInMemory(t, inBubble, func(t *testing.T, f *fleet) {
		c, origin, most := f.instance(), &table{}, corral.WithMaxBatch(100)
		got, err := corral.GetOrFetchMany(bg, c, span(0, 250), idKey, time.Hour, origin.fetch, most)
		require.NoError(t, err)
		assert.Equal(t, rowsOf(span(0, 250)...), got)
		_, err = corral.Warm(bg, c, upTo(500), idKey, time.Hour, origin.fetch, corral.Pace{}, most)
		require.NoError(t, err)
		loader, err := corral.NewBatchLoader(c, idKey, time.Hour, origin.fetch, most)
		require.NoError(t, err)
		_, err = loader.GetMany(bg, span(500, 750))
		require.NoError(t, err)

		assert.Equal(t, span(0, 750), origin.asked())
		assert.Len(t, origin.calls, 9)
		for _, ids := range origin.calls {
			assert.LessOrEqual(t, len(ids), 100)
		}
	})
}

func TestLargeCallStopsAskingAnOriginThatIsDown(t *testing.T) {
	alsoInMemory(t, inBubble, func(t *testing.T, f *fleet) {
		origin := &counter{delay: time.Millisecond}
		loader, err := corral.NewLoader(f.instance(), idKey, time.Minute,
			func(ctx context.Context, _ int) (int, error) { return origin.fetch(ctx) }, corral.WithStaleIfError(time.Hour))
		require.NoError(t, err)
		require.NoError(t, loader.Set(bg, 4999, 7))
		pass(2 * time.Minute)
		origin.broken.Store(true)
		got, err := loader.GetMany(bg, span(0, 5000))
		require.ErrorIs(t, err, errOrigin)
		assert.Equal(t, map[int]int{4999: 7}, got, "a stale value is served without a query of its own")
		assert.LessOrEqual(t, origin.count(), 80)
	})
}

func TestLargeCallGoesOnPastSomeFailures(t *testing.T) {
	inMemory(t, func(t *testing.T, f *fleet) {
		loader, err := corral.NewLoader(f.instance(), idKey, time.Minute, func(_ context.Context, id int) (int, error) {
			switch {
			case id >= 400:
				return 0, corral.ErrNotFound
			case id < 0, id%4 != 0:
				return 0, errOrigin
			}
			time.Sleep(time.Millisecond)
			return id, nil
		})
		require.NoError(t, err)
		got, err := loader.GetMany(bg, slices.Concat(span(-100, 0), span(400, 1400), span(0, 400)))
		require.ErrorIs(t, err, errOrigin)
		assert.Len(t, got, 100)
	})
}

// A doneAfter observer ends a context at the nth read that is reported, and counts them.
type doneAfter struct {
	n      int64
	cancel func()
	reads  atomic.Int64
}

func (o *doneAfter) Observe(ctx context.Context, e corral.Event) context.Context {
	if e.Kind == corral.EventRequest && o.reads.Add(1) == o.n {
		o.cancel()
	}
	return ctx
}

func TestLargeCallDoesLittleOnceItsContextEnds(t *testing.T) {
	const ids, little = 100_000, 20_000
	for _, during := range []string{"keys", "reads", "fetches"} {
		t.Run(during, func(t *testing.T) {
			inMemory(t, func(t *testing.T, f *fleet) {
				ctx, cancel := context.WithCancel(bg)
				defer cancel()
				observer, origin, keys := &doneAfter{n: 1000, cancel: cancel}, &table{delay: time.Millisecond}, 0
				loader, err := corral.NewBatchLoader(f.instance(corral.WithObserver(observer)), func(id int) string {
					if keys++; during == "keys" {
						cancel()
					}
					return idKey(id)
				}, time.Hour, origin.fetch)
				require.NoError(t, err)
				if during == "reads" {
					_, err = loader.Warm(bg, upTo(ids), corral.Pace{})
					require.NoError(t, err)
				}
				got, err := loader.GetMany(ctx, span(0, ids))
				require.ErrorIs(t, err, context.Canceled)
				assert.Less(t, observer.reads.Load(), int64(little))
				if during == "keys" {
					assert.Less(t, keys, little)
				} else {
					assert.GreaterOrEqual(t, len(got), 1000)
				}
				pass(time.Second)
			})
		})
	}
}

func TestLargeValuesAreNotReadInOneCommand(t *testing.T) {
	everywhere(t, func(t *testing.T, f *fleet) {
		const n, size = 24, 300 << 10
		want, writer := map[int]string{}, f.instance()
		for id := range n {
			want[id] = strings.Repeat("x", size*(id%2)+id)
			require.NoError(t, corral.Set(bg, writer, idKey(id), want[id], time.Hour))
		}
		c, tp := f.tapped()
		tp.set(func(cmds []redis.Cmder, send func() error) error {
			assert.NotEqual(t, "mget", cmds[0].Name())
			return send()
		})
		got, err := corral.GetOrFetchMany(bg, c, span(0, n), idKey, time.Hour, func(context.Context, []int) (map[int]string, error) {
			return nil, errors.New("they are all hits")
		})
		require.NoError(t, err)
		assert.Equal(t, want, got)
	})
}
