package compat

import (
	"strings"
	"testing"

	"github.com/redis/go-redis/v9"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestTakeSharesEntriesWithTypedCalls(t *testing.T) {
	needs(t, take)
	bothWays(t, func(t *testing.T, a, b instance, _ redis.UniversalClient) {
		unused := newOrigin(t, "fetched again")
		long := strings.Repeat("Ada", 400) // enough to be compressed
		for _, value := range []string{"struct", "bytes", "any", "v1", "msgpack", "protobuf", "s2"} {
			a, b := a.as(value), b.as(value)
			a.write(t, "Take", value, long)
			for _, call := range []string{"Get", "GetOrFetch", "GetOrFetchMany", "Take"} {
				assert.Equal(t, long, b.call(call, value, unused.url), "%s of %s", call, value)
			}
			for _, call := range []string{"GetOrFetch", "GetOrFetchMany", "Refresh", "Set"} {
				key := value + ":" + call
				a.write(t, call, key, long)
				assert.Equal(t, long, b.call("Take", key, unused.url), key)
			}
		}

		require.Contains(t, a.call("Take", "taken", newOrigin(t, "").url), "no such row")
		assert.Contains(t, b.call("GetOrFetch", "taken", unused.url), "no such row")
		require.Contains(t, a.fetch(t, "fetched", ""), "no such row")
		assert.Contains(t, b.call("Take", "fetched", unused.url), "no such row")
		assert.Zero(t, unused.fetches.Load())
	})
}

func TestTakeSharesALeaseWithTypedCalls(t *testing.T) {
	needs(t, take)
	bothWays(t, func(t *testing.T, a, b instance, rdb redis.UniversalClient) {
		for holds, waits := range map[string]string{"Take": "GetOrFetch", "GetOrFetch": "Take"} {
			key, held, unused := holds, heldOrigin(t, "Ada"), newOrigin(t, "fetched again")
			holder := a.beginCall(holds, key, held.url)
			held.awaitFetch(t)
			waiter := b.beginCall(waits, key, unused.url)
			awaitWaiter(t, rdb, key)
			held.release()
			assert.Equal(t, "Ada", <-holder, key)
			assert.Equal(t, "Ada", <-waiter, key)
			assert.Zero(t, unused.fetches.Load(), key)
		}
	})
}

// Take stores nothing new, so a release that lacks it shares its entries too.
func TestTakeSharesEntriesWithAnyRelease(t *testing.T) {
	older, newer, _ := startBoth(t)
	for _, value := range []string{"struct", "bytes", "any"} {
		older, newer := older.as(value), newer.as(value)
		newer.write(t, "Take", value, "Ada")
		assert.Equal(t, "Ada", older.fetch(t, value, "fetched again"), value)
		older.write(t, "Set", value, "Grace")
		assert.Equal(t, "Grace", newer.call("Take", value, newOrigin(t, "fetched again").url), value)
	}
}
