package compat

import (
	"encoding/binary"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

// eachPair runs test for a released instance that has the key, and a current one that gets a side key.
func eachPair(t *testing.T, test func(t *testing.T, older, newer instance, key string, rdb redis.UniversalClient)) {
	older, newer, rdb := startBoth(t)
	pairs := [][2]string{{"struct", "wide.single"}}
	if releaseHas(loaders) {
		pairs = [][2]string{{"row.single", "wide.single"}, {"row", "wide.batch"}, {"v2", "v1"}}
	}
	for _, pair := range pairs {
		t.Run(pair[0], func(t *testing.T) { test(t, older.as(pair[0]), newer.as(pair[1]), pair[0], rdb) })
	}
}

// expire puts the expiry of key's entry in the past: see internal/entry/README.md.
func expire(t *testing.T, rdb redis.UniversalClient, key string) {
	t.Helper()
	expiry := binary.BigEndian.AppendUint64(nil, uint64(time.Now().Add(-time.Minute).UnixMicro()))
	require.NoError(t, rdb.SetRange(t.Context(), prefix+key, 32, string(expiry)).Err())
}

// awaitTakeover has in read key until the key's own entry holds value.
func (in instance) awaitTakeover(t *testing.T, rdb redis.UniversalClient, key, value string) {
	t.Helper()
	unused := newOrigin(t, "fetched again")
	eventually(t, "the key is taken over", func() bool {
		assert.Equal(t, value, in.call("GetOrFetch", key, unused.url))
		return strings.Contains(rdb.Get(t.Context(), prefix+key).Val(), value)
	})
}

func TestAProlongedEntryStillExpiresForARelease(t *testing.T) {
	eachPair(t, func(t *testing.T, older, newer instance, key string, rdb redis.UniversalClient) {
		require.Equal(t, "first", older.fetch(t, key, "first"))
		require.NoError(t, rdb.Expire(t.Context(), prefix+key, time.Minute).Err())
		require.Equal(t, "second", newer.fetch(t, key, "second"))
		assert.Greater(t, rdb.TTL(t.Context(), prefix+key).Val(), 30*time.Minute)
		assert.Equal(t, "first", older.fetch(t, key, "fetched again"))
		expire(t, rdb, key)
		assert.Equal(t, "new first", older.fetch(t, key, "new first"))
		assert.Equal(t, "new second", newer.fetch(t, key, "new second"))
	})
}

func TestAReleaseGoesOnAfterATakeover(t *testing.T) {
	eachPair(t, func(t *testing.T, older, newer instance, key string, rdb redis.UniversalClient) {
		require.Equal(t, "first", older.fetch(t, key, "first"))
		require.Equal(t, "second", newer.fetch(t, key, "second"))
		expire(t, rdb, key)
		newer.awaitTakeover(t, rdb, key, "second")
		if releaseHas(loaders) {
			assert.Equal(t, "second", older.as(newer.value).fetch(t, key, "fetched again"), "it opens what has moved")
		}

		ofOlder, ofNewer := newOrigin(t, "first"), newOrigin(t, "second")
		for range 10 {
			assert.Equal(t, "first", older.call("GetOrFetch", key, ofOlder.url))
			assert.Equal(t, "second", newer.call("GetOrFetch", key, ofNewer.url))
		}
		assert.EqualValues(t, 1, ofOlder.fetches.Load())
		assert.LessOrEqual(t, ofNewer.fetches.Load(), int32(1))
	})
}

func TestAReleasesWriteStandsAroundATakeover(t *testing.T) {
	eachPair(t, func(t *testing.T, older, newer instance, name string, rdb redis.UniversalClient) {
		for _, call := range []string{"Delete", "Set"} {
			// The takeover is to follow this fetch.
			key, held := name+":before:"+call, heldOrigin(t, "outdated")
			older.write(t, "Set", key, "first")
			expire(t, rdb, key)
			fetching := newer.begin(key, held.url)
			held.awaitFetch(t)
			older.write(t, call, key, "written")
			held.release()
			<-fetching
			assert.Equal(t, "new", newer.fetch(t, key, "new"), key)
			assert.Equal(t, "written", older.fetch(t, key, "written"), key)

			key = name + ":after:" + call
			older.write(t, "Set", key, "first")
			expire(t, rdb, key)
			require.Equal(t, "outdated", newer.fetch(t, key, "outdated"), key)
			newer.awaitTakeover(t, rdb, key, "outdated")
			older.write(t, call, key, "written")
			assert.Equal(t, "new", newer.fetch(t, key, "new"), key)
		}
	})
}

func TestAReleasesSideKeyTakesTheKeyOver(t *testing.T) {
	needs(t, loaders)
	eachPair(t, func(t *testing.T, older, newer instance, key string, rdb redis.UniversalClient) {
		require.Equal(t, "first", older.fetch(t, key, "first"))
		require.Equal(t, "second", older.as(newer.value).fetch(t, key, "second"))
		expire(t, rdb, key)
		newer.awaitTakeover(t, rdb, key, "second")
	})
}

func TestAReleasesWritesLeaveOneSideKey(t *testing.T) {
	eachPair(t, func(t *testing.T, older, newer instance, key string, rdb redis.UniversalClient) {
		for i := range 20 {
			older.write(t, "Set", key, strconv.Itoa(i))
			require.Equal(t, strconv.Itoa(i), newer.fetch(t, key, strconv.Itoa(i)))
		}
		older.write(t, "Delete", key, "")
		assert.Len(t, rdb.Keys(t.Context(), prefix+key+"#corral:*").Val(), 1)
	})
}
