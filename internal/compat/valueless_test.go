package compat

import (
	"encoding/binary"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

// leaveHeader stores a header of kind 1 that has an ID and failures, which neither
// 87e8c9c nor a3d29e0 writes. The offsets are those of internal/entry/README.md.
func leaveHeader(t *testing.T, rdb redis.UniversalClient, key string, token uint64) {
	t.Helper()
	const ttl = time.Minute // longer than a call's patience, so no call can wait it out
	header, now := make([]byte, 82), time.Now()
	copy(header, "\xc1cr\x01\x01")
	binary.BigEndian.PutUint64(header[16:], 0x1122334455667789)
	binary.BigEndian.PutUint64(header[24:], uint64(now.UnixMicro()))
	header[64] = 3
	if token != 0 {
		binary.BigEndian.PutUint64(header[66:], token)
		binary.BigEndian.PutUint64(header[74:], uint64(now.Add(ttl).UnixMicro()))
	}
	require.NoError(t, rdb.Set(t.Context(), prefix+key, header, ttl).Err())
}

// readers returns in with each way to read that both builds have.
func (in instance) readers() []instance {
	if !releaseHas(loaders) {
		return []instance{in}
	}
	return []instance{in, in.as("row.single"), in.as("row.batch")}
}

func TestNoValueAndNoLeaseIsAMiss(t *testing.T) {
	bothWays(t, func(t *testing.T, a, b instance, rdb redis.UniversalClient) {
		for _, a.tier = range []string{"redis", "local"} {
			for _, a := range a.readers() {
				for _, call := range []string{"GetOrFetch", "GetOrFetchMany", "Refresh"} {
					key, origin := a.tier+":"+a.value+":"+call, newOrigin(t, "Ada")
					leaveHeader(t, rdb, key, 0)
					assert.Empty(t, a.as("struct").get(key), key)
					require.NotContains(t, a.call(call, key, origin.url), "error", key)
					require.EqualValues(t, 1, origin.fetches.Load(), key)
					assert.Equal(t, "Ada", a.fetch(t, key, "fetched again"), key)
					assert.Equal(t, "Ada", b.as(a.value).fetch(t, key, "fetched again"), key)
					assert.Greater(t, rdb.TTL(t.Context(), prefix+key).Val(), time.Minute, key)
				}
			}
			assert.Zero(t, a.stats(t), a.tier)
		}
	})
}

func TestALeaseWithAnIDIsWaitedForAndTakenOver(t *testing.T) {
	bothWays(t, func(t *testing.T, a, b instance, rdb redis.UniversalClient) {
		for i, a := range a.readers() {
			key, origin := a.value, newOrigin(t, "Ada")
			leaveHeader(t, rdb, key, 0x99aabbccddeeff01)
			waiter := a.begin(key, origin.url)
			awaitWaiter(t, rdb, key)
			assert.Zero(t, origin.fetches.Load(), key)
			require.NoError(t, rdb.PExpire(t.Context(), prefix+key, time.Millisecond).Err()) // the lease runs out
			assert.Equal(t, "Ada", <-waiter, key)
			assert.Equal(t, "Ada", a.fetch(t, key, "fetched again"), key)
			assert.Equal(t, "Ada", b.as(a.value).fetch(t, key, "fetched again"), key)
			assert.Equal(t, stats{LockWaits: i + 1, Takeovers: i + 1}, a.stats(t), key)
		}
	})
}
