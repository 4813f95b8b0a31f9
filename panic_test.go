package corral_test

import (
	"context"
	"runtime"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/corralcache/corral"
)

func panicking(context.Context) (int, error) { panic(errNoRows) }

func TestEveryCallReturnsAPanicError(t *testing.T) {
	inBubble(t, func(t *testing.T, f *fleet) {
		c := f.instance(corral.WithNotFound(errNoRows, time.Hour))
		batch := func(ctx context.Context, _ []int) (map[int]int, error) {
			_, err := panicking(ctx)
			return nil, err
		}
		loader, err := corral.NewBatchLoader(c, idKey, time.Hour, batch)
		require.NoError(t, err)
		errOf := func(_ any, err error) error { return err }
		for call, err := range map[string]error{
			"GetOrFetch":     (<-begin(bg, c, "k", panicking)).err,
			"Bypass":         (<-begin(corral.Bypass(bg), c, "k", panicking)).err,
			"Take":           (<-beginTake(bg, c, "k", panicking)).err,
			"nested":         (<-begin(bg, c, "outer", func(ctx context.Context) (int, error) { return take(ctx, c, "k", panicking) })).err,
			"Refresh":        corral.Refresh(bg, c, "k", time.Hour, panicking),
			"GetOrFetchMany": errOf(corral.GetOrFetchMany(bg, c, []int{1, 2}, idKey, time.Hour, batch)),
			"Loader":         errOf(loader.Get(bg, 3)),
			"Warm":           errOf(corral.Warm(bg, c, upTo(2), idKey, time.Hour, batch, corral.Pace{})),
		} {
			var p *corral.PanicError
			require.ErrorAs(t, err, &p, call)
			assert.Same(t, errNoRows, p.Value, call)
			assert.Contains(t, string(p.Stack), "corral_test.panicking", call)
			assert.NotErrorIs(t, err, errNoRows, call)
		}

		var p *corral.PanicError
		require.ErrorAs(t, (<-beginTake(bg, c, "k", func(context.Context) (int, error) { runtime.Goexit(); return 0, nil })).err, &p)
		assert.Nil(t, p.Value)
	})
}
