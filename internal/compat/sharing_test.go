package compat

import (
	"strings"
	"testing"

	"github.com/redis/go-redis/v9"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

// write stores value by any of the calls that can.
func (in instance) write(t *testing.T, call, key, value string) {
	t.Helper()
	if call != "Set" && call != "Delete" {
		value = newOrigin(t, value).url
	}
	require.NotContains(t, in.call(call, key, value), "error")
}

func TestEntriesAreHits(t *testing.T) {
	bothWays(t, func(t *testing.T, a, b instance, _ redis.UniversalClient) {
		unused := newOrigin(t, "fetched again")
		for _, value := range []string{"struct", "bytes", "any"} {
			a.value, b.value = value, value
			for _, call := range []string{"GetOrFetch", "GetOrFetchMany", "Refresh", "Set"} {
				key := value + ":" + call
				a.write(t, call, key, "Ada")
				assert.Equal(t, "Ada", b.call("GetOrFetch", key, unused.url), key)
				assert.Equal(t, "Ada", b.call("GetOrFetchMany", key, unused.url), key)
				b.write(t, "Refresh", key, "Grace")
				assert.Equal(t, "Grace", a.get(key), key)
			}
		}
		require.Contains(t, a.call("GetOrFetch", "absent", newOrigin(t, "").url), "no such row")
		assert.Contains(t, b.call("GetOrFetch", "absent", unused.url), "no such row")
		assert.Zero(t, unused.fetches.Load())
	})
}

// awaitWaiter returns once a waiter has marked the entry as awaited: see internal/entry/README.md.
func awaitWaiter(t *testing.T, rdb redis.UniversalClient, key string) {
	t.Helper()
	eventually(t, "the entry is awaited", func() bool { return rdb.GetRange(t.Context(), prefix+key, 65, 65).Val() == "\x01" })
}

func TestALeaseIsWaitedForAndItsEndAnnounced(t *testing.T) {
	bothWays(t, func(t *testing.T, a, b instance, rdb redis.UniversalClient) {
		changes := rdb.Subscribe(t.Context(), prefix+"corral:changes")
		defer func() { _ = changes.Close() }()
		_, err := changes.Receive(t.Context())
		require.NoError(t, err)

		held, unused := heldOrigin(t, "Ada"), newOrigin(t, "fetched again")
		holder := a.begin("user:1", held.url)
		held.awaitFetch(t)
		waiter := b.begin("user:1", unused.url)
		awaitWaiter(t, rdb, "user:1")
		held.release()
		assert.Equal(t, "Ada", <-holder)
		assert.Equal(t, "Ada", <-waiter)
		assert.Zero(t, unused.fetches.Load())

		// The waiter also polls, so its answer does not show that it was told.
		awaitAnnouncement(t, changes, "user:1")
	})
}

func awaitAnnouncement(t *testing.T, changes *redis.PubSub, key string) {
	t.Helper()
	for announced := false; !announced; {
		received, err := changes.ReceiveTimeout(t.Context(), patience)
		require.NoError(t, err)
		message, ok := received.(*redis.Message)
		announced = ok && strings.HasSuffix(message.Payload, string(rune(len(key)))+key)
	}
}

func TestADeadHoldersLeaseIsTakenOver(t *testing.T) {
	bothWays(t, func(t *testing.T, a, b instance, rdb redis.UniversalClient) {
		held := heldOrigin(t, "Ada")
		holder := a.begin("user:1", held.url)
		held.awaitFetch(t)
		waiter := b.begin("user:1", newOrigin(t, "Grace").url)
		awaitWaiter(t, rdb, "user:1")
		a.process.Stop()
		<-holder
		assert.Equal(t, "Grace", <-waiter)
		assert.Equal(t, "Grace", b.get("user:1"))
	})
}

func TestAWriteRevokesALease(t *testing.T) {
	bothWays(t, func(t *testing.T, a, b instance, _ redis.UniversalClient) {
		for call, want := range map[string]string{"Delete": "", "Set": "new"} {
			held := heldOrigin(t, "old")
			holder := a.begin(call, held.url)
			held.awaitFetch(t)
			b.write(t, call, call, want)
			held.release()
			<-holder
			assert.Equal(t, want, a.get(call), call)
			assert.Equal(t, want, b.get(call), call)
		}
	})
}

func TestAnnouncementsEvictLocalCopies(t *testing.T) {
	bothWays(t, func(t *testing.T, a, b instance, rdb redis.UniversalClient) {
		b.tier = "local"
		// This key is left in b's local tier and nowhere else.
		b.write(t, "Set", "bystander", "old")
		require.Equal(t, "old", b.get("bystander"))
		require.NoError(t, rdb.Del(t.Context(), prefix+"bystander").Err())

		for call, want := range map[string]string{"Delete": "", "Set": "new", "Refresh": "new"} {
			b.write(t, "Set", call, "old")
			require.Equal(t, "old", b.get(call))
			a.write(t, call, call, want)
			eventually(t, call+" evicts the copy", func() bool { return b.get(call) == want })
			assert.Equal(t, "old", b.get("bystander"), "copies ended for another reason than the announcement of %s", call)
		}
	})
}
