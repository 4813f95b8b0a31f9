package compat

import (
	"strings"
	"testing"

	"github.com/redis/go-redis/v9"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

var loaderKinds = []string{".single", ".batch"}

// fetch calls GetOrFetch with an origin that has value.
func (in instance) fetch(t *testing.T, key, value string) string {
	return in.call("GetOrFetch", key, newOrigin(t, value).url)
}

func TestEveryCodecsEntriesAreHits(t *testing.T) {
	needs(t, loaders)
	bothWays(t, func(t *testing.T, a, b instance, rdb redis.UniversalClient) {
		unused := newOrigin(t, "fetched again")
		long := strings.Repeat("Ada", 400) // enough to be compressed
		for _, value := range []string{"wide", "msgpack", "protobuf", "s2", "s2-msgpack", "s2-protobuf"} {
			for writer, reader := range map[string]string{"": "", ".single": ".batch", ".batch": ".single"} {
				a, b := a.as(value+writer), b.as(value+reader)
				for call, want := range map[string]string{"GetOrFetch": long, "GetOrFetchMany": "Ada", "Refresh": "Ada", "Set": long} {
					key := a.value + ":" + call
					a.write(t, call, key, want)
					assert.Equal(t, want, b.call("GetOrFetch", key, unused.url), key)
					assert.Equal(t, want, b.call("GetOrFetchMany", key, unused.url), key)
					if want == long {
						assert.Equal(t, strings.HasPrefix(value, "s2"), rdb.StrLen(t.Context(), prefix+key).Val() < int64(len(long)), key)
					}
				}
			}
		}
		assert.Zero(t, unused.fetches.Load())
	})
}

func TestALoadersNotFoundIsAHit(t *testing.T) {
	needs(t, loaders)
	bothWays(t, func(t *testing.T, a, b instance, _ redis.UniversalClient) {
		for _, writer := range loaderKinds {
			key := "absent" + writer
			require.Contains(t, a.as("row"+writer).fetch(t, key, ""), "no such row")
			// A marker has no payload, so it holds for every shape.
			for _, reader := range []string{"row.single", "row.batch", "wide.single", "row"} {
				assert.Contains(t, b.as(reader).fetch(t, key, "fetched again"), "no such row", "%s reads %s", reader, key)
			}
		}
	})
}

func TestALoadersLeaseIsWaitedFor(t *testing.T) {
	needs(t, loaders)
	bothWays(t, func(t *testing.T, a, b instance, rdb redis.UniversalClient) {
		for _, holds := range loaderKinds {
			for _, waits := range loaderKinds {
				key, held, unused := "user"+holds+waits, heldOrigin(t, "Ada"), newOrigin(t, "fetched again")
				holder := a.as("row"+holds).begin(key, held.url)
				held.awaitFetch(t)
				waiter := b.as("row"+waits).begin(key, unused.url)
				awaitWaiter(t, rdb, key)
				held.release()
				assert.Equal(t, "Ada", <-holder, key)
				assert.Equal(t, "Ada", <-waiter, key)
				assert.Zero(t, unused.fetches.Load(), key)
			}
		}
	})
}

func TestSideKeysAreShared(t *testing.T) {
	needs(t, loaders)
	bothWays(t, func(t *testing.T, a, b instance, rdb redis.UniversalClient) {
		// The first of a pair keeps the key, and the second gets a side key.
		for _, pair := range [][2]string{{"row.single", "wide.single"}, {"wide.batch", "row.batch"}, {"v2", "v1"}, {"v2.single", "v1.batch"}} {
			first, second := pair[0], pair[1]
			for name, deleter := range map[string]instance{"a": a.as(second), "b": b.as(first)} {
				key := first + ":" + name
				require.Equal(t, "first", b.as(first).fetch(t, key, "first"), key)
				require.Equal(t, "second", a.as(second).fetch(t, key, "second"), key)
				assert.Equal(t, "second", b.as(second).fetch(t, key, "fetched again"), key)
				assert.Equal(t, "first", a.as(first).fetch(t, key, "fetched again"), key)
				assert.Len(t, rdb.Keys(t.Context(), prefix+key+"#corral:*").Val(), 1, key)

				deleter.write(t, "Delete", key, "")
				// The key is filled first, or nobody would look for a side key.
				assert.Equal(t, "new first", a.as(first).fetch(t, key, "new first"), key)
				assert.Equal(t, "new second", b.as(second).fetch(t, key, "new second"), key)
				assert.Equal(t, "new second", a.as(second).fetch(t, key, "fetched again"), key)
			}
		}
	})
}

func TestACycleOfFetchesEnds(t *testing.T) {
	needs(t, loaders)
	bothWays(t, func(t *testing.T, a, b instance, rdb redis.UniversalClient) {
		toY, toX := heldOrigin(t, "y"), heldOrigin(t, "x")
		x, y := make(chan string, 1), make(chan string, 1)
		go func() { x <- a.call("Nested", "x", toY.url) }()
		go func() { y <- b.call("Nested", "y", toX.url) }()
		toY.awaitFetch(t)
		toX.awaitFetch(t)
		toY.release() // both leases are held by now
		toX.release()
		assert.Equal(t, "y", <-x)
		assert.Equal(t, "x", <-y)

		// Whatever waits is waited for, so both sides have named the holders alike.
		var waiting, awaited []string
		for _, wait := range rdb.ZRange(t.Context(), prefix+"corral:waits", 0, -1).Val() {
			from, to, _ := strings.Cut(wait, ">")
			waiting, awaited = append(waiting, from), append(awaited, to)
		}
		require.NotEmpty(t, waiting)
		assert.ElementsMatch(t, waiting, awaited)
	})
}
