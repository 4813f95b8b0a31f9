package compat

import (
	"testing"

	"github.com/redis/go-redis/v9"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

// staleValues are the ways to read with WithStaleWhileRevalidate.
var staleValues = []string{"stale", "stale.single", "stale.batch"}

// assertStale checks that key's value is a miss for plain readers, and that reader
// and other are served it while one refresh runs.
func assertStale(t *testing.T, reader, other instance, key, value string) {
	t.Helper()
	assert.Empty(t, reader.as("struct").get(key), key)
	assert.Empty(t, other.as("struct").get(key), key)

	refresh := heldOrigin(t, "refreshed")
	require.Equal(t, value, reader.call("GetOrFetch", key, refresh.url), key)
	refresh.awaitFetch(t)
	require.Equal(t, value, other.call("GetOrFetch", key, refresh.url), key)
	refresh.release()
	eventually(t, "the refresh is stored", func() bool { return other.call("GetOrFetch", key, refresh.url) == "refreshed" })
	assert.EqualValues(t, 1, refresh.fetches.Load(), key)
}

func TestExpireMakesTheOthersEntryStale(t *testing.T) {
	needs(t, expiring)
	bothWays(t, func(t *testing.T, a, b instance, _ redis.UniversalClient) {
		for _, value := range staleValues {
			for _, call := range []string{"GetOrFetch", "Set"} {
				key := value + ":" + call
				a.as(value).write(t, call, key, "old")
				require.Empty(t, b.call("Expire", key, ""), key)
				assertStale(t, a.as(value), b.as(value), key, "old")
			}
		}
	})
}

func TestExpireReachesLocalCopies(t *testing.T) {
	needs(t, expiring)
	bothWays(t, func(t *testing.T, a, b instance, _ redis.UniversalClient) {
		a = a.on("local").as("stale")
		a.write(t, "Set", "k", "old")
		require.Equal(t, "old", a.get("k"))
		require.Empty(t, b.call("Expire", "k", ""))
		eventually(t, "the copy ends", func() bool { return a.get("k") == "" })
		assertStale(t, a, b.as("stale"), "k", "old")
	})
}

func TestAFetchUnderWayIsStoredAsStale(t *testing.T) {
	needs(t, expiring)
	bothWays(t, func(t *testing.T, a, b instance, _ redis.UniversalClient) {
		for _, value := range staleValues {
			for _, call := range []string{"GetOrFetch", "Refresh"} {
				key, held := value+":"+call, heldOrigin(t, "under way")
				if call == "Refresh" {
					a.as(value).write(t, "Set", key, "old")
				}
				fetching := a.as(value).beginCall(call, key, held.url)
				held.awaitFetch(t)
				require.Empty(t, b.call("Expire", key, ""), key)
				held.release()
				require.NotContains(t, <-fetching, "error", key)
				assertStale(t, b.as(value), a.as(value), key, "under way")
			}
		}
	})
}
