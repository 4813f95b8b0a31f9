package compat

import (
	"strconv"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/stretchr/testify/require"
)

func TestReadRatesAreShared(t *testing.T) {
	bothWays(t, func(t *testing.T, a, b instance, rdb redis.UniversalClient) {
		a, b = a.as("adaptive"), b.as("adaptive")
		// With these 30 instances, a current one takes the fleet for large, and keeps a summary.
		set := prefix + "corral:reads:" + strconv.FormatInt(time.Now().Unix()/10, 10)
		require.NoError(t, rdb.ZIncrBy(t.Context(), set, 30*5*4096, "0").Err())
		for range 120 {
			require.Empty(t, a.get("k"))
		}
		require.Eventually(t, func() bool {
			b.call("Set", "k", "v")
			return rdb.TTL(t.Context(), prefix+"k").Val() > 15*time.Minute
		}, patience, 50*time.Millisecond)
		require.EqualValues(t, 1, rdb.Exists(t.Context(), prefix+"corral:reads:summary").Val())
		require.Zero(t, a.stats(t).RedisErrors+b.stats(t).RedisErrors)
	})
}
