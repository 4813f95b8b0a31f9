package compat

import (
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
