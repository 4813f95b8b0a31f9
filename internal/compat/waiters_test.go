package compat

import (
	"testing"

	"github.com/redis/go-redis/v9"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

// A release's waiters and local tiers listen on corral:changes, whatever else is published.
func TestEveryWriteIsAnnouncedWhereAReleaseListens(t *testing.T) {
	bothWays(t, func(t *testing.T, a, b instance, rdb redis.UniversalClient) {
		changes := rdb.Subscribe(t.Context(), prefix+"corral:changes")
		defer func() { _ = changes.Close() }()
		_, err := changes.Receive(t.Context())
		require.NoError(t, err)

		for _, key := range []string{"1", "2"} { // an instance's first announcement goes by itself
			for call, want := range map[string]string{"Delete": "fetched", "Set": "set"} {
				key, held := call+key, heldOrigin(t, "old")
				holder := a.begin(key, held.url)
				held.awaitFetch(t)
				waiter := b.begin(key, newOrigin(t, "fetched").url)
				awaitWaiter(t, rdb, key)
				a.write(t, call, key, "set")
				assert.Equal(t, want, <-waiter)
				held.release()
				<-holder
				awaitAnnouncement(t, changes, key)
			}
		}
	})
}

// It would wait for the holder's channel in vain, and look only once a second.
func TestAWaiterPollsBehindAReleasedHolder(t *testing.T) {
	predates(t, channels)
	older, newer, rdb := startBoth(t)
	for _, key := range []string{"1", "2", "3", "4"} { // one token in 256 passes for a new one
		held := heldOrigin(t, "Ada")
		holder := older.begin(key, held.url)
		held.awaitFetch(t)
		waiter := newer.begin(key, newOrigin(t, "fetched again").url)
		awaitWaiter(t, rdb, key)
		held.release()
		assert.Equal(t, "Ada", <-holder)
		assert.Equal(t, "Ada", <-waiter)
	}
	assert.Less(t, len(rdb.PubSubChannels(t.Context(), prefix+"corral:{lease}:*").Val()), 4)
}

func TestAWaiterIsToldOnTheHoldersChannel(t *testing.T) {
	needs(t, channels)
	for _, ending := range []string{"the fetch ends", "Delete"} {
		t.Run(ending, func(t *testing.T) {
			bothWays(t, func(t *testing.T, a, b instance, rdb redis.UniversalClient) {
				held := heldOrigin(t, "Ada")
				holder := a.begin("k", held.url)
				held.awaitFetch(t)
				waiter := b.begin("k", newOrigin(t, "Grace").url)
				awaitWaiter(t, rdb, "k")

				// The waiter also polls, so its answer does not show that it was told.
				var names []string
				eventually(t, "the waiter subscribes", func() bool {
					names = rdb.PubSubChannels(t.Context(), prefix+"corral:{lease}:*").Val()
					return len(names) > 0
				})
				channel := rdb.Subscribe(t.Context(), names[0])
				defer func() { _ = channel.Close() }()
				_, err := channel.Receive(t.Context())
				require.NoError(t, err)

				want := "Ada"
				if ending == "Delete" {
					a.on("prompt").write(t, "Delete", "k", "")
					want = "Grace"
				} else {
					held.release()
				}
				awaitAnnouncement(t, channel, "k")
				assert.Equal(t, want, <-waiter)
				held.release()
				<-holder
			})
		})
	}
}
