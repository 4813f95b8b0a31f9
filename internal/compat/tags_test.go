package compat

import (
	"testing"

	"github.com/redis/go-redis/v9"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/corralcache/corral/internal/testenv/redistest"
)

// withTags runs test with a released instance, and a current one that tags its values.
func withTags(t *testing.T, test func(old, tagging instance, rdb redis.UniversalClient)) {
	if *released == "" {
		t.Skip("run .ci/compat, which builds the instances")
	}
	server := redistest.Standalone(t)
	test(start(t, *released, server), instance{start(t, *current, server).process, "tagged", "row"}, server.Client(t))
}

func TestReleasesServeNoTaggedValueAndDoNotFight(t *testing.T) {
	withTags(t, func(old, tagging instance, _ redis.UniversalClient) {
		for _, old.tier = range []string{"redis", "local"} {
			for _, old := range old.readers() {
				for _, value := range []string{"row", "row.single", "row.batch", "v1", "v1.batch"} {
					key, tagging := old.tier+":"+old.value+":"+value, tagging.as(value)
					require.Equal(t, "tagged", tagging.fetch(t, key, "tagged"), key)
					assert.Empty(t, old.as("struct").get(key), key)

					ofOld, ofNew := newOrigin(t, "untagged"), newOrigin(t, "tagged")
					for range 4 {
						assert.Equal(t, "untagged", old.call("GetOrFetch", key, ofOld.url), key)
						if got := tagging.call("GetOrFetch", key, ofNew.url); value[0] == 'v' {
							assert.Equal(t, "tagged", got, "%s: a raised version uses no untagged entry", key)
						}
					}
					if *loaders || value[0] != 'v' { // the first release stores nothing beside a higher version
						assert.EqualValues(t, 1, ofOld.fetches.Load(), key)
					}
					assert.LessOrEqual(t, ofNew.fetches.Load(), int32(1), key)
				}
			}
		}
	})
}

func TestReleasesServeNoTaggedNotFoundAnswer(t *testing.T) {
	withTags(t, func(old, tagging instance, rdb redis.UniversalClient) {
		for _, old := range old.readers() {
			key := old.value
			require.Contains(t, tagging.call("NotFound", key, ""), "no such row", key)
			require.Contains(t, tagging.fetch(t, key, "fetched again"), "no such row", key)
			assert.Equal(t, "Ada", old.fetch(t, key, "Ada"), key)
			assert.Equal(t, "Ada", old.fetch(t, key, "fetched again"), key)
		}
		assert.EqualValues(t, 1, rdb.Exists(t.Context(), prefix+"corral:tag:t").Val())
	})
}

func TestTaggedEntriesBesideAReleasesWrites(t *testing.T) {
	withTags(t, func(old, tagging instance, _ redis.UniversalClient) {
		tagging, deleter := tagging.as("v1"), instance{tagging.process, "prompt", "struct"}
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
