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

// eachPair runs test for a released instance that owns the key, and a current one that gets a
// side key. If the release moves side keys' values, it also runs test the other way round.
func eachPair(t *testing.T, test func(t *testing.T, owner, other instance, key string, rdb redis.UniversalClient)) {
	older, newer, rdb := startBoth(t)
	pairs := [][2]string{{"struct", "wide.single"}}
	if releaseHas(loaders) {
		pairs = [][2]string{{"row.single", "wide.single"}, {"row", "wide.batch"}, {"v2", "v1"}}
	}
	fleets := map[string][2]instance{"released": {older, newer}}
	if releaseHas(moves) {
		fleets["current"] = [2]instance{newer, older}
	}
	for owner, fleet := range fleets {
		for _, pair := range pairs {
			key := owner + ":" + pair[0]
			t.Run(key, func(t *testing.T) { test(t, fleet[0].as(pair[0]), fleet[1].as(pair[1]), key, rdb) })
		}
	}
}

// expire puts the expiry of key's entry in the past: see internal/entry/README.md.
func expire(t *testing.T, rdb redis.UniversalClient, key string) {
	t.Helper()
	expiry := binary.BigEndian.AppendUint64(nil, uint64(time.Now().Add(-time.Minute).UnixMicro()))
	require.NoError(t, rdb.SetRange(t.Context(), prefix+key, 32, string(expiry)).Err())
}

// awaitTakeover has in read key until the key's own entry holds value, by a move or by one fetch.
func (in instance) awaitTakeover(t *testing.T, rdb redis.UniversalClient, key, value string) {
	t.Helper()
	origin := newOrigin(t, value)
	eventually(t, "the key is taken over", func() bool {
		assert.Equal(t, value, in.call("GetOrFetch", key, origin.url))
		return strings.Contains(rdb.Get(t.Context(), prefix+key).Val(), value)
	})
	assert.LessOrEqual(t, origin.fetches.Load(), int32(1))
}

func TestAnEntryBesideASideKeyStillExpires(t *testing.T) {
	eachPair(t, func(t *testing.T, owner, other instance, key string, rdb redis.UniversalClient) {
		require.Equal(t, "first", owner.fetch(t, key, "first"))
		require.NoError(t, rdb.Expire(t.Context(), prefix+key, time.Minute).Err()) // a release that moves prolongs this
		require.Equal(t, "second", other.fetch(t, key, "second"))
		assert.Equal(t, "first", owner.fetch(t, key, "fetched again"))
		expire(t, rdb, key)
		assert.Equal(t, "new first", owner.fetch(t, key, "new first"))
		assert.Equal(t, "new second", other.fetch(t, key, "new second"))
	})
}

func TestTheOwnerGoesOnAfterATakeover(t *testing.T) {
	eachPair(t, func(t *testing.T, owner, other instance, key string, rdb redis.UniversalClient) {
		require.Equal(t, "first", owner.fetch(t, key, "first"))
		require.Equal(t, "second", other.fetch(t, key, "second"))
		expire(t, rdb, key)
		other.awaitTakeover(t, rdb, key, "second")
		if releaseHas(loaders) {
			assert.Equal(t, "second", owner.as(other.value).fetch(t, key, "fetched again"), "it opens the new entry")
		}

		ofOwner, ofOther := newOrigin(t, "first"), newOrigin(t, "second")
		for range 10 {
			assert.Equal(t, "first", owner.call("GetOrFetch", key, ofOwner.url))
			assert.Equal(t, "second", other.call("GetOrFetch", key, ofOther.url))
		}
		assert.EqualValues(t, 1, ofOwner.fetches.Load())
		assert.LessOrEqual(t, ofOther.fetches.Load(), int32(1))
	})
}

func TestTheOwnersWriteStandsAroundATakeover(t *testing.T) {
	eachPair(t, func(t *testing.T, owner, other instance, name string, rdb redis.UniversalClient) {
		for _, call := range []string{"Delete", "Set"} {
			// The takeover is to follow this fetch.
			key, held := name+":before:"+call, heldOrigin(t, "outdated")
			owner.write(t, "Set", key, "first")
			expire(t, rdb, key)
			fetching := other.begin(key, held.url)
			held.awaitFetch(t)
			owner.write(t, call, key, "written")
			held.release()
			<-fetching
			assert.Equal(t, "new", other.fetch(t, key, "new"), key)
			assert.Equal(t, "written", owner.fetch(t, key, "written"), key)

			key = name + ":after:" + call
			owner.write(t, "Set", key, "first")
			expire(t, rdb, key)
			require.Equal(t, "outdated", other.fetch(t, key, "outdated"), key)
			other.awaitTakeover(t, rdb, key, "outdated")
			owner.write(t, call, key, "written")
			assert.Equal(t, "new", other.fetch(t, key, "new"), key)
		}
	})
}

func TestASideKeyOfTheOwnersDoesNotHinderATakeover(t *testing.T) {
	needs(t, loaders)
	eachPair(t, func(t *testing.T, owner, other instance, key string, rdb redis.UniversalClient) {
		require.Equal(t, "first", owner.fetch(t, key, "first"))
		require.Equal(t, "second", owner.as(other.value).fetch(t, key, "second"))
		expire(t, rdb, key)
		other.awaitTakeover(t, rdb, key, "second")
	})
}

func TestTheOwnersWritesPutSideKeysOutOfReach(t *testing.T) {
	eachPair(t, func(t *testing.T, owner, other instance, key string, _ redis.UniversalClient) {
		for i := range 20 {
			owner.write(t, "Set", key, strconv.Itoa(i))
			require.Equal(t, strconv.Itoa(i), other.fetch(t, key, strconv.Itoa(i)))
		}
		owner.write(t, "Delete", key, "")
		assert.Equal(t, "new", other.fetch(t, key, "new"))
	})
}
