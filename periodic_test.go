package corral_test

import (
	"strconv"
	"sync/atomic"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/corralcache/corral"
	"github.com/corralcache/corral/internal/testenv/redistest"
)

// counted returns an instance, and a count of the commands that it sends with key as their first argument.
func (f *fleet) counted(key string, opts ...corral.Option) (*corral.Cache, *atomic.Int64) {
	client, n := f.server.Client(f.t), new(atomic.Int64)
	client.AddHook(redistest.Gate(func(cmds []redis.Cmder) error {
		for _, cmd := range cmds {
			if args := cmd.Args(); len(args) > 1 && args[1] == f.prefix+key {
				n.Add(1)
			}
		}
		return nil
	}))
	return f.instanceOn(client, opts...), n
}

func TestLargeFleetSeldomLooksAtHotKeys(t *testing.T) {
	inBubble(t, func(t *testing.T, f *fleet) {
		for period := range int64(20) { // 200 other instances
			set := f.prefix + "corral:reads:" + strconv.FormatInt(time.Now().Unix()/10+period, 10)
			require.NoError(t, f.redis.ZIncrBy(bg, set, 200*5*4096, "0").Err())
		}
		c, looks := f.counted("hot", corral.WithHotRefresh(10), corral.WithJitter(0), corral.WithXFetch(0))
		pass(time.Second)
		hot := &counter{}
		for range 100 {
			get(t, c, "hot", time.Minute, hot.fetch)
		}
		get(t, c, "cold", time.Hour, fetchOf(1))
		looks.Store(0)

		pass(49 * time.Second)
		assert.Zero(t, looks.Load())
		assert.Equal(t, 1, c.HotKeys(), "a cold key leaves with no look")
		pass(2 * time.Second)
		assert.Equal(t, 2, hot.count(), "when it is due")
	})
}

func TestLargeCensusIsTakenHalfAsOften(t *testing.T) {
	inBubble(t, func(t *testing.T, f *fleet) {
		_, commands := f.counted("corral:fleet", corral.WithFleetRate(100))
		pass(time.Second)
		commands.Store(0)
		pass(20 * time.Second)
		small := commands.Swap(0)
		for i := range 60 {
			member := redis.Z{Score: float64(time.Now().Add(time.Hour).UnixMicro()), Member: i}
			require.NoError(t, f.redis.ZAdd(bg, f.prefix+"corral:fleet", member).Err())
		}
		pass(20 * time.Second)
		assert.Equal(t, small/2, commands.Load())
		assert.EqualValues(t, 61, f.redis.ZCard(bg, f.prefix+"corral:fleet").Val())
	})
}
