package corral_test

import (
	"context"
	"math"
	"strings"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/corralcache/corral"
)

func TestBadOptions(t *testing.T) {
	inBubble(t, func(t *testing.T, f *fleet) {
		c, nan := f.instance(), math.NaN()
		for want, opts := range map[string][]corral.Option{
			"WithJitter":               {corral.WithJitter(nan)},
			"WithXFetch":               {corral.WithXFetch(nan), corral.WithXFetch(-1), corral.WithXFetch(math.Inf(1))},
			"WithFetchTimeout":         {corral.WithFetchTimeout(-1)},
			"WithNotFound":             {corral.WithNotFound(errNoRows, -1)},
			"WithStaleWhileRevalidate": {corral.WithStaleWhileRevalidate(-1)},
			"WithStaleIfError":         {corral.WithStaleIfError(-1)},
			"WithSoftTimeout":          {corral.WithSoftTimeout(-1)},
			"WithAgeRefresh":           {corral.WithAgeRefresh(nan, 1), corral.WithAgeRefresh(101, 1), corral.WithAgeRefresh(20, 0)},
			"WithAdaptiveTTL":          {corral.WithAdaptiveTTL(true, corral.Tier{ReadsPerMinute: 1})},
			"WithHotRefresh":           {corral.WithHotRefresh(-1)},
			"WithLock":                 {corral.WithLock(0), corral.WithLock(-1)},
			"WithRedisTimeout":         {corral.WithRedisTimeout(0)},
			"WithFetchLimit":           {corral.WithFetchLimit(-1)},
			"WithOutageLimit":          {corral.WithOutageLimit(-1)},
			"WithMaxBatch":             {corral.WithMaxBatch(-1)},
			"WithFleetRate":            {corral.WithFleetRate(nan), corral.WithFleetRate(-1)},
			"WithLocal ":               {corral.WithLocal(-1)},
			"WithLocalMaxAge":          {corral.WithLocalMaxAge(-1)},
			"WithObserver":             {corral.WithObserver(nil)},
			"option is nil":            {nil, corral.EntryOption(nil)},
		} {
			for _, opt := range opts {
				_, err := corral.New(f.redis, opt)
				require.ErrorContains(t, err, want)
				if opt, ok := opt.(corral.EntryOption); ok {
					_, err = corral.GetOrFetch(bg, c, "k", time.Hour, fetchOf(1), opt)
					require.ErrorContains(t, err, want)
				}
			}
		}
	})
}

func TestMisuse(t *testing.T) {
	inBubble(t, func(t *testing.T, f *fleet) {
		for _, client := range []redis.UniversalClient{nil, (*redis.Client)(nil)} {
			_, err := corral.New(client)
			require.ErrorContains(t, err, "client is nil")
		}
		every := func(ctx context.Context, c *corral.Cache, key string) []error {
			keyOf := func(int) string { return key }
			_, getOrFetch := corral.GetOrFetch(ctx, c, key, time.Hour, fetchOf(1))
			_, _, get := corral.Get[int](ctx, c, key)
			_, many := corral.GetOrFetchMany(ctx, c, []int{1}, keyOf, time.Hour, (&table{}).fetch)
			_, warm := corral.Warm(ctx, c, upTo(1), keyOf, time.Hour, (&table{}).fetch, corral.Pace{})
			return []error{
				getOrFetch, get, many, warm, corral.Set(ctx, c, key, 1, time.Hour), c.Delete(ctx, key),
				corral.Refresh(ctx, c, key, time.Hour, fetchOf(1)), corral.KeepFresh(ctx, c, key, time.Hour, fetchOf(1)),
			}
		}
		c, closed := f.instance(), f.instance()
		require.NoError(t, closed.Close())
		for want, errs := range map[string][]error{
			"limit is 1 MiB": every(bg, c, strings.Repeat("k", 1<<20+1)),
			"key is empty":   every(bg, c, ""), "context is nil": every(nil, c, "k"), "is closed": every(bg, closed, "k"),
			"Cache is nil": every(bg, nil, "k"), "not made by New": every(bg, &corral.Cache{}, "k"),
		} {
			for _, err := range errs {
				require.ErrorContains(t, err, want)
			}
		}
		_, err := corral.GetOrFetch[int](bg, c, "k", time.Hour, nil)
		require.ErrorContains(t, err, "fetch function is nil")
		_, err = corral.GetOrFetchMany(bg, c, []int{1}, nil, time.Hour, (&table{}).fetch)
		require.ErrorContains(t, err, "key function is nil")
		_, err = corral.Warm(bg, c, upTo(1), idKey, time.Hour, (&table{}).fetch, corral.Pace{Batch: -1})
		require.ErrorContains(t, err, "negative")
	})
}

func TestCallOverridesDefault(t *testing.T) {
	inBubble(t, func(t *testing.T, f *fleet) {
		c := f.instance(corral.WithJitter(100), corral.WithVersion(3), corral.WithStaleIfError(time.Hour), corral.WithAdaptiveTTL(true))
		get(t, c, "k", time.Minute, fetchOf(1), corral.WithJitter(0), corral.WithStaleIfError(0), corral.WithAdaptiveTTL(false))
		assert.Equal(t, time.Minute, f.redis.PTTL(bg, f.prefix+"k").Val())
		assert.EqualValues(t, 3, f.stored("k").Version)
		get(t, c, "default", time.Minute, fetchOf(1))
		assert.Greater(t, f.redis.PTTL(bg, f.prefix+"default").Val(), time.Hour)
	})
}
