package compat

import (
	"cmp"
	"strings"
	"testing"

	"github.com/redis/go-redis/v9"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

// withTags runs test with a released instance, and a current one that tags its values.
func withTags(t *testing.T, test func(old, tagging instance, rdb redis.UniversalClient)) {
	older, newer, rdb := startBoth(t)
	test(older, newer.as("tagged"), rdb)
}

func TestReleasesServeNoTaggedValueAndDoNotFight(t *testing.T) {
	predates(t, tags)
	withTags(t, func(old, tagging instance, _ redis.UniversalClient) {
		for _, old.tier = range []string{"redis", "local"} {
			for _, old := range old.readers() {
				for _, value := range []string{"tagged", "tagged.single", "tagged.batch", "tagged-v1", "tagged-v1.batch"} {
					raised := strings.Contains(value, "v1")
					key, tagging := old.tier+":"+old.value+":"+value, tagging.as(value)
					require.Equal(t, "tagged", tagging.fetch(t, key, "tagged"), key)
					assert.Empty(t, old.as("struct").get(key), key)

					ofOld, ofNew := newOrigin(t, "untagged"), newOrigin(t, "tagged")
					for range 4 {
						assert.Equal(t, "untagged", old.call("GetOrFetch", key, ofOld.url), key)
						if got := tagging.call("GetOrFetch", key, ofNew.url); raised {
							assert.Equal(t, "tagged", got, "%s: a raised version uses no untagged entry", key)
						}
					}
					if releaseHas(loaders) || !raised { // the first release stores nothing beside a higher version
						assert.EqualValues(t, 1, ofOld.fetches.Load(), key)
					}
					assert.LessOrEqual(t, ofNew.fetches.Load(), int32(1), key)
				}
			}
		}
	})
}

func TestReleasesServeNoTaggedNotFoundAnswer(t *testing.T) {
	predates(t, tags)
	withTags(t, func(old, tagging instance, rdb redis.UniversalClient) {
		for _, old := range old.readers() {
			key := old.value
			require.Contains(t, tagging.as("struct").call("Tag", key, newOrigin(t, "").url), "no such row", key)
			require.Contains(t, tagging.fetch(t, key, "fetched again"), "no such row", key)
			assert.Equal(t, "Ada", old.fetch(t, key, "Ada"), key)
			assert.Equal(t, "Ada", old.fetch(t, key, "fetched again"), key)
		}
		assert.EqualValues(t, 1, rdb.Exists(t.Context(), prefix+"corral:tag:t").Val())
	})
}

func TestTaggedEntriesBesideAReleasesWrites(t *testing.T) {
	withTags(t, func(old, tagging instance, _ redis.UniversalClient) {
		tagging, deleter := tagging.as("tagged-v1"), instance{tagging.process, "prompt", "struct"}
		require.Equal(t, "untagged", old.fetch(t, "k", "untagged"))
		require.Equal(t, "first", tagging.fetch(t, "k", "first"))
		require.Equal(t, "beside", old.fetch(t, "k", "beside"))

		require.Empty(t, deleter.call("DeleteTags", "t", ""))
		assert.Equal(t, "second", tagging.fetch(t, "k", "second"))
		assert.Equal(t, "beside the second", old.fetch(t, "k", "beside the second"))
		require.Empty(t, old.call("Delete", "k", ""))
		assert.Equal(t, "third", tagging.fetch(t, "k", "third"))
	})
}

func (in instance) deleteTag(t *testing.T, tag string) {
	t.Helper()
	require.Empty(t, in.as("struct").call("DeleteTags", tag, ""), tag)
}

func TestTaggedEntriesAreSharedUntilEitherDeletesATag(t *testing.T) {
	needs(t, tags)
	bothWays(t, func(t *testing.T, a, b instance, _ redis.UniversalClient) {
		unused := newOrigin(t, "fetched again")
		a.as("tagged").write(t, "Set", "bystander", "Grace")
		// A reader needs no tags of its own.
		for writer, reader := range map[string]string{"tagged": "struct", "tagged.single": "tagged.batch", "tagged.batch": "row.single"} {
			a, b := a.as(writer), b.as(reader)
			for _, call := range []string{"GetOrFetch", "GetOrFetchMany", "Refresh", "Set"} {
				for name, deleter := range map[string]instance{"a": a, "b": b} {
					key := writer + ":" + call + ":" + name
					old := "old:" + key
					a.write(t, call, key, old)
					assert.Equal(t, old, b.call("GetOrFetch", key, unused.url), key)
					assert.Equal(t, old, b.call("GetOrFetchMany", key, unused.url), key)

					deleter.deleteTag(t, old)
					assert.Empty(t, a.as("struct").get(key), key)
					assert.Equal(t, "new", b.fetch(t, key, "new"), key)
					assert.Equal(t, "new", a.call("GetOrFetch", key, unused.url), key)
				}
			}
		}
		assert.Equal(t, "Grace", b.get("bystander"))
		assert.Zero(t, unused.fetches.Load())
	})
}

func TestATaggedNotFoundAnswerIsSharedUntilEitherDeletesItsTag(t *testing.T) {
	needs(t, tags)
	bothWays(t, func(t *testing.T, a, b instance, _ redis.UniversalClient) {
		for name, deleter := range map[string]instance{"a": a, "b": b} {
			for _, b := range b.readers() {
				key := b.value + ":" + name
				require.Contains(t, a.call("Tag", key, newOrigin(t, "").url), "no such row", key)
				assert.Contains(t, b.fetch(t, key, "fetched again"), "no such row", key)
				deleter.deleteTag(t, key)
				assert.Empty(t, a.get(key), key)
				assert.Equal(t, "Ada", b.fetch(t, key, "Ada"), key)
			}
		}
	})
}

func TestAFetchTakesOnTheTagsOfTheOthersEntry(t *testing.T) {
	needs(t, tags)
	bothWays(t, func(t *testing.T, a, b instance, _ redis.UniversalClient) {
		a.write(t, "Tag", "user", "Ada")
		b.write(t, "Nested", "page", "user")
		require.Equal(t, "user", a.get("page"))
		a.deleteTag(t, "user")
		assert.Empty(t, a.get("page"))
		assert.Empty(t, b.get("page"))
	})
}

func TestDeleteTagsEvictsLocalCopies(t *testing.T) {
	needs(t, tags)
	bothWays(t, func(t *testing.T, a, b instance, rdb redis.UniversalClient) {
		b = b.on("local")
		// keep leaves a's answer in b's local tier and nowhere else.
		keep := func(key, value, want string) {
			eventually(t, "a copy is kept", func() bool {
				a.call("Tag", key, newOrigin(t, value).url)
				b.fetch(t, key, "fetched again")
				assert.NoError(t, rdb.Del(t.Context(), prefix+key).Err())
				return b.get(key) == want
			})
		}
		keep("bystander", "Grace", "Grace")
		for key, value := range map[string]string{"present": "Ada", "absent": ""} {
			keep(key, value, cmp.Or(value, "error: no such row"))
			a.deleteTag(t, key)
			eventually(t, "the copy is evicted", func() bool { return b.get(key) == "" })
			assert.Equal(t, "Grace", b.get("bystander"), "copies ended for another reason than the announcement of %s", key)
		}
	})
}

func TestDeleteTagsReachesAFetchUnderWay(t *testing.T) {
	needs(t, tags)
	bothWays(t, func(t *testing.T, a, b instance, _ redis.UniversalClient) {
		// No entry has had these tags, so only the time of the deletion can keep an answer out.
		interrupt := func(by instance, call, key, value string) {
			held := heldOrigin(t, value)
			fetching := by.beginCall(call, key, held.url)
			held.awaitFetch(t)
			b.deleteTag(t, key)
			held.release()
			<-fetching
			assert.Empty(t, b.get(key), key)
			assert.Equal(t, "new", by.fetch(t, key, "new"), key)
		}
		for _, tier := range []string{"redis", "local"} {
			a := a.on(tier)
			interrupt(a, "Tag", tier+":present", "old")
			interrupt(a, "Tag", tier+":absent", "")
			for _, value := range []string{"tagged", "tagged.single", "tagged.batch"} {
				key := tier + ":" + value
				interrupt(a.as(value), "GetOrFetch", key, key) // such a value is its own tag
			}
		}
	})
}
