package compat

import (
	"strconv"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

// withWriters runs test for a released instance, and a current one with and without
// a replica lag of an hour. The released one must log nothing.
func withWriters(t *testing.T, test func(older, prompt, lagging instance, rdb redis.UniversalClient)) {
	older, newer, rdb := startBoth(t)
	test(older, newer.on("prompt"), newer.on("lagging"), rdb)
	assert.NotRegexp(t, "WARN|ERROR", older.process.Output())
}

func TestAMarkAndAnExpiredEntryAreMissesForARelease(t *testing.T) {
	withWriters(t, func(older, prompt, lagging instance, rdb redis.UniversalClient) {
		for _, older.tier = range []string{"redis", "local"} {
			for _, older := range older.readers() {
				for _, write := range []struct {
					by   instance
					call string
				}{{lagging, "Delete"}, {lagging, "Expire"}, {prompt, "Expire"}} {
					for _, call := range []string{"GetOrFetch", "GetOrFetchMany", "Refresh"} {
						key, origin := older.tier+older.value+write.by.tier+write.call+call, newOrigin(t, "new")
						newer := instance{prompt.process, "redis", older.value}
						newer.write(t, "Set", key, "old")
						require.Empty(t, write.by.call(write.call, key, ""), key)

						assert.Empty(t, older.as("struct").get(key), key)
						began := time.Now()
						require.NotContains(t, older.call(call, key, origin.url), "error", key)
						for range 3 {
							assert.Equal(t, "new", older.call("GetOrFetch", key, origin.url), key)
							assert.Equal(t, "new", newer.call("GetOrFetch", key, origin.url), key)
						}
						brief := releaseHas(marks) && write.by == lagging
						periods := 1
						if brief { // a busy machine can outlast such a value
							periods += int(time.Since(began) / (time.Second / 2))
						}
						assert.Positive(t, origin.fetches.Load(), key)
						assert.LessOrEqual(t, int(origin.fetches.Load()), periods, key)
					}
				}
			}
			assert.Zero(t, older.stats(t), older.tier)
		}
		assert.Empty(t, rdb.Keys(t.Context(), "*#corral:*").Val(), "side keys")
	})
}

func TestAMarkedValueIsAHitForARelease(t *testing.T) {
	withWriters(t, func(older, _, lagging instance, _ redis.UniversalClient) {
		lagging.write(t, "Set", "set", "Ada")
		assert.Equal(t, "Ada", older.fetch(t, "set", "fetched again"))

		lagging.write(t, "Delete", "fetched", "")
		eventually(t, "a value is read within its second", func() bool {
			return lagging.fetch(t, "fetched", "Ada") == "Ada" && older.get("fetched") == "Ada"
		})
		eventually(t, "it ends", func() bool { return older.get("fetched") == "" })
		assert.Equal(t, "Grace", older.fetch(t, "fetched", "Grace"))
		assert.Zero(t, older.stats(t))
	})
}

func TestAReleasesFetchDoesNotUndoAnExpire(t *testing.T) {
	withWriters(t, func(older, prompt, lagging instance, rdb redis.UniversalClient) {
		for _, older := range older.readers() {
			for i := range 16 { // an Expire changes one bit of a random token
				key, held := older.value+strconv.Itoa(i), heldOrigin(t, "old")
				newer := instance{prompt.process, "redis", older.value}
				if i&1 != 0 {
					older.write(t, "Set", key, "older")
					expire(t, rdb, key)
				}
				fetching := older.begin(key, held.url)
				held.awaitFetch(t)
				require.Empty(t, []instance{prompt, lagging}[i>>1&1].call("Expire", key, ""), key)
				held.release()
				<-fetching
				assert.Empty(t, older.as("struct").get(key), key)
				assert.Empty(t, prompt.get(key), key)
				if !releaseHas(expiring) { // it cannot store a value as stale
					assert.NotContains(t, rdb.Get(t.Context(), prefix+key).Val(), `"old"`, key)
				}
				if i == 0 || releaseHas(expiring) { // any other release leaves its lease to run out
					assert.Equal(t, "new", newer.fetch(t, key, "new"), key)
					assert.Equal(t, "new", older.fetch(t, key, "fetched again"), key)
				}
			}
		}
	})
}

func TestAReleasesValueDoesNotOutlastATransaction(t *testing.T) {
	withWriters(t, func(older, prompt, _ instance, _ redis.UniversalClient) {
		commit, ended := heldOrigin(t, "committed"), make(chan string, 1)
		go func() { ended <- prompt.call("Transaction", "k", commit.url) }()
		commit.awaitFetch(t)
		assert.Equal(t, "old", older.fetch(t, "k", "old"))
		eventually(t, "a renewal removes the value that has no mark", func() bool { return older.get("k") == "" })
		assert.Equal(t, "old", older.fetch(t, "k", "old"))
		commit.release()
		require.Empty(t, <-ended)
		assert.Equal(t, "new", older.fetch(t, "k", "new"))
	})
}

// fromPrimary is what a fetch of "Ada" returns if RecentlyChanged was true in it.
const fromPrimary = "Ada from the primary"

func TestAReplicaLagsMarkIsHeeded(t *testing.T) {
	needs(t, marks)
	bothWays(t, func(t *testing.T, a, b instance, _ redis.UniversalClient) {
		origin, lagging := newOrigin(t, "Ada"), a.on("lagging")
		require.Equal(t, "Ada from a replica", b.call("RecentlyChanged", "unmarked", origin.url))

		// Each key is named after the write that marks it.
		reads := map[string]string{"Delete": "RecentlyChanged", "Expire": "RecentlyChanged", "DeleteTags": "TagRecentlyChanged"}
		a.write(t, "Set", "Expire", "old")
		for key, read := range reads {
			require.Empty(t, lagging.call(key, key, ""), key)
			require.Equal(t, fromPrimary, b.call(read, key, origin.url), key)
			eventually(t, "the value is read within its second", func() bool {
				b.call(read, key, origin.url)
				return a.get(key) == fromPrimary
			})
		}
		for key, read := range reads {
			eventually(t, "the value ends", func() bool { return a.get(key) == "" && b.get(key) == "" })
			assert.Equal(t, fromPrimary, a.call(read, key, origin.url), "%s: the value has carried the mark on", key)
		}
		assert.Equal(t, "Ada from a replica", a.get("unmarked"))
	})
}

func TestAMarkOutlastsTheOthersWrites(t *testing.T) {
	needs(t, marks)
	bothWays(t, func(t *testing.T, a, b instance, _ redis.UniversalClient) {
		origin := newOrigin(t, "Ada")
		a.on("lagging").write(t, "Set", "k", "marked")
		for _, call := range []string{"Delete", "Set", "Expire", "Refresh"} { // Delete comes before b has seen any mark
			b.write(t, call, "k", "written")
			a.write(t, "Delete", "k", "")
			assert.Equal(t, fromPrimary, a.call("RecentlyChanged", "k", origin.url), call)
		}

		a.on("lagging").deleteTag(t, "tag")
		b.deleteTag(t, "tag")
		assert.Equal(t, fromPrimary, a.call("TagRecentlyChanged", "tag", origin.url))
	})
}

func TestATransactionsMarkIsHeededAfterItsProcessHasDied(t *testing.T) {
	needs(t, marks)
	for write, read := range map[string]string{"Transaction": "RecentlyChanged", "TransactionOnTag": "TagRecentlyChanged"} {
		t.Run(write, func(t *testing.T) {
			bothWays(t, func(t *testing.T, a, b instance, _ redis.UniversalClient) {
				commit, held := heldOrigin(t, "committed"), heldOrigin(t, "Ada")
				transaction := a.beginCall(write, "k", commit.url)
				commit.awaitFetch(t)
				fetching := b.beginCall(read, "k", held.url)
				held.awaitFetch(t)
				a.process.Stop() // so nothing but the value's own brevity can end it
				<-transaction
				held.release()
				assert.Equal(t, fromPrimary, <-fetching)
				eventually(t, "the value ends", func() bool { return b.get("k") == "" })
			})
		})
	}
}
