package corral_test

import (
	"context"
	"fmt"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/corralcache/corral"
	"github.com/corralcache/corral/internal/entry"
	"github.com/corralcache/corral/internal/testenv/redistest"
)

func TestLostTagKeyRevivesNothing(t *testing.T) {
	everywhere(t, func(t *testing.T, f *fleet) {
		c, fetch := f.instance(), tagging((&counter{}).fetch, "t")
		evict := func() { require.EqualValues(t, 1, f.redis.Del(bg, f.tagKey()).Val()) }
		read := func(key string) int { return get(t, c, key, day, fetch) }
		assert.Equal(t, []int{1, 2}, []int{read("a"), read("b")})
		deleteTags(t, c, "t")
		evict()
		assert.Equal(t, []int{3, 4, 3}, []int{read("a"), read("b"), read("a")})
		evict()
		assert.Equal(t, []int{5, 5}, []int{read("a"), read("a")})

		// The key goes between a deletion and the end of a fetch.
		for key, writer := range map[string]*corral.Cache{"cold": c, "b": f.instance()} {
			deleteTags(t, writer, "t")
			old := newGate(0, nil)
			call := begin(bg, c, key, tagging(old.fetch, "t"))
			<-old.entered
			deleteTags(t, writer, "t")
			evict()
			close(old.open)
			<-call
			assert.NotZero(t, read(key), key)
		}
	})
}

func TestFullMemoryForgetsNoDeleteTags(t *testing.T) {
	inMemory(t, func(t *testing.T, _ *fleet) {
		c, err := corral.NewInMemory(100_000)
		require.NoError(t, err)
		defer func() { _ = c.Close() }()
		var tags []string
		for id := range 100_000 {
			tags = append(tags, idKey(id))
		}
		old := newGate("old", nil)
		call := begin(bg, c, "k", tagging(old.fetch, tags[0]))
		<-old.entered
		deleteTags(t, c, tags...)
		close(old.open)
		<-call
		pass(time.Millisecond)
		assert.Equal(t, "new", get(t, c, "k", day, tagging(fetchOf("new"), tags[0])))
		assert.Equal(t, "new", get(t, c, "k", day, fetchOf("not stored")))
	})
}

func TestTagKeyOutlastsItsEntriesAndNoMore(t *testing.T) {
	for _, lock := range []corral.Option{corral.WithLock(time.Minute), corral.WithoutLock()} {
		everywhere(t, func(t *testing.T, f *fleet) {
			c := f.instance(lock, corral.WithStaleIfError(time.Hour))
			left := func(key string) time.Duration { return f.redis.TTL(bg, key).Val() }
			for i, ttl := range []time.Duration{time.Minute, day, time.Second} {
				get(t, c, idKey(i), ttl, tagging(fetchOf(1), "t"))
			}
			assert.Greater(t, left(f.tagKey()), left(f.prefix+idKey(1)))
			assert.Less(t, left(f.tagKey()), left(f.prefix+idKey(1))+15*time.Minute)
			get(t, c, "no expiry", 0, tagging(fetchOf(1), "t"))
			assert.Greater(t, left(f.tagKey()), 50*365*day)
			deleteTags(t, c, "t")
			assert.InDelta(t, 5, left(f.tagKey()).Minutes(), 1)
		})
	}
}

func TestFetchThatOutlastsTheKeyOfADeletedTag(t *testing.T) {
	alsoInMemory(t, inBubble, func(t *testing.T, f *fleet) {
		c, old := f.instance(corral.WithFetchTimeout(day), corral.WithLock(time.Hour)), newGate("old", nil)
		call := begin(bg, c, "k", tagging(old.fetch, "t"))
		<-old.entered
		deleteTags(t, f.peer(), "t")
		if pass(6 * time.Minute); f.server != nil {
			require.Zero(t, f.redis.Exists(bg, f.tagKey()).Val())
		}
		get(t, c, "other", day, tagging(fetchOf(""), "t"))
		close(old.open)
		<-call
		assert.Equal(t, "new", get(t, c, "k", day, fetchOf("new")))
	})
}

func TestTagsDoNotDependOnTheInstancesClocks(t *testing.T) {
	for _, skew := range []time.Duration{-time.Hour, time.Hour} {
		inBubble(t, func(t *testing.T, f *fleet) {
			reader, writer, old := f.instance(corral.WithClockSkew(skew)), f.instance(corral.WithClockSkew(-skew)), newGate("old", nil)
			call := begin(bg, reader, "k", tagging(old.fetch, "t"))
			<-old.entered
			deleteTags(t, writer, "t", "u")
			pass(time.Millisecond)
			close(old.open)
			<-call
			assert.Equal(t, entry.Absent, f.stored("k").Kind)
			get(t, reader, "later", day, tagging(fetchOf(""), "u"))
			assert.Equal(t, entry.Value, f.stored("later").Kind)
		})
	}
}

func TestDeletePrefixLeavesTagsAlone(t *testing.T) {
	alsoInMemory(t, everywhere, func(t *testing.T, f *fleet) {
		c, fetch := f.instance(), tagging((&counter{}).fetch, "t")
		get(t, c, "k", day, fetch)
		require.NoError(t, c.DeletePrefix(bg, "c"))
		assert.Equal(t, 1, get(t, c, "k", day, fetch))
	})
}

func TestRoundTripsOfTags(t *testing.T) {
	inBubble(t, func(t *testing.T, f *fleet) {
		writer, writes := f.tapped()
		reader, reads := f.tapped()
		fetch := tagging(fetchOf(1), "a", "b", "c")
		for id := range 10 {
			get(t, writer, idKey(id), day, tagging(fetch, idKey(id)))
		}
		deleteTags(t, writer, "load the script")
		deleteTags(t, writer, "learn that it is one server")
		pass(0)
		writes.take()
		get(t, writer, idKey(0), day, fetch)
		assert.Equal(t, [][]string{{"mget"}}, writes.take())

		get(t, reader, idKey(0), day, fetch)
		assert.Equal(t, [][]string{{"get"}, {"mget"}}, reads.take())
		get(t, reader, idKey(0), day, fetch)
		assert.Equal(t, [][]string{{"mget"}}, reads.take())
		for _, trips := range []int{2, 1} {
			_, err := corral.GetOrFetchMany(bg, reader, span(0, 10), idKey, day, func(context.Context, []int) (map[int]int, error) { return nil, errOrigin })
			require.NoError(t, err)
			assert.Len(t, reads.take(), trips)
		}

		deleteTags(t, writer, "a")
		scripts := 0
		for _, trip := range writes.take() {
			for _, command := range trip {
				if command != "publish" && command != "getrange" {
					scripts++
				}
			}
		}
		assert.Equal(t, 1, scripts)

		require.NoError(t, corral.Set(bg, writer, idKey(0), 2, day))
		get(t, reader, idKey(0), day, fetch)
		reads.take()
		get(t, reader, idKey(0), day, fetch)
		assert.Equal(t, [][]string{{"get"}}, reads.take(), "the key has lost its tags")
	})
}

func TestFailedDeleteTagsIsMadeUpFor(t *testing.T) {
	inBubble(t, func(t *testing.T, f *fleet) {
		c, tap := f.tapped(corral.WithLocal(1 << 20))
		other := f.instance(corral.WithLocal(1 << 20))
		get(t, c, "k", day, tagging(fetchOf("old"), "t"))
		get(t, other, "k", day, fetchOf(""))
		tap.set(refuseWrites)
		require.ErrorContains(t, c.DeleteTags(bg, "t"), "MISCONF")
		assert.Equal(t, 1, c.Stats().PendingDeletes)
		assert.Equal(t, "new", get(t, c, "k", day, tagging(fetchOf("new"), "t")))
		assert.Equal(t, "old", get(t, other, "k", day, fetchOf("new")))

		require.Error(t, c.DeleteTags(bg, "t"))
		assert.Equal(t, "newer", get(t, c, "k", day, tagging(fetchOf("newer"), "t")), "not the copy that was fetched without Redis")

		tap.set(nil)
		pass(5 * time.Second)
		assert.Zero(t, c.Stats().PendingDeletes)
		assert.Equal(t, "newer", get(t, other, "k", day, fetchOf("newer")))
	})
}

func TestNobodyWaitsInTurnWhileATagsShardIsAway(t *testing.T) {
	inBubble(t, func(t *testing.T, f *fleet) {
		origin := &counter{delay: 100 * time.Millisecond}
		fetch := tagging(origin.fetch, "t")
		var away atomic.Bool
		var caches []*corral.Cache
		for range 3 {
			c, tap := f.tapped(corral.WithLocal(1 << 20))
			tap.set(func(cmds []redis.Cmder, send func() error) error {
				err := send()
				for _, cmd := range cmds {
					if away.Load() && strings.Contains(fmt.Sprint(cmd.Args()...), entry.TagPrefix) {
						err = redistest.ReplyError("ERR the shard is away")
						cmd.SetErr(err)
					}
				}
				return err
			})
			caches = append(caches, c)
		}
		away.Store(true)
		get(t, caches[0], "k", day, fetch)
		began := time.Now()
		for _, call := range herd(caches, 1, "k", fetch) {
			got := <-call
			require.NoError(t, got.err)
			assert.Greater(t, got.value, 1)
		}
		assert.Equal(t, origin.delay, time.Since(began))

		away.Store(false)
		pass(2 * time.Second)
		assert.Equal(t, []int{5, 5}, []int{get(t, caches[0], "k", day, fetch), get(t, caches[1], "k", day, fetch)})
	})
}

func TestDeleteTagsUnderAReplicaLag(t *testing.T) {
	const lag = 3 * time.Second
	for _, lock := range []corral.Option{corral.WithLock(time.Minute), corral.WithoutLock()} {
		alsoInMemory(t, inBubble, func(t *testing.T, f *fleet) {
			writer := f.instance(lock, corral.WithReplicaLag(lag))
			reader := f.peer(lock)
			tagFirst := func(ctx context.Context) (bool, error) { corral.Tag(ctx, "t"); return recent(ctx) }
			assert.False(t, get(t, reader, "k", day, tagging(recent, "t")))
			deleteTags(t, writer, "t")
			pass(time.Millisecond)

			assert.True(t, get(t, reader, "k", day, tagging(recent, "t")), "by the tags of its last entry")
			assert.True(t, get(t, reader, "cold", day, tagFirst))
			assert.False(t, get(t, reader, "unknown", day, tagging(recent, "t")))
			for _, key := range []string{"k", "cold", "unknown"} {
				assertBrief(t, f.stored(key))
			}
			require.NoError(t, corral.Set(bg, writer, "set", true, day, corral.WithTags(func(bool) []string { return []string{"t"} })))
			assert.Zero(t, f.stored("set").NotAfter)

			pass(lag)
			for _, key := range []string{"k", "cold", "unknown"} {
				assert.False(t, get(t, reader, key, day, tagFirst))
				assert.Zero(t, f.stored(key).NotAfter)
			}
		})
	}
}

func TestDeleteTagsInATransaction(t *testing.T) {
	alsoInMemory(t, inBubble, func(t *testing.T, f *fleet) {
		writer := f.instance()
		reader, fetch := f.peer(corral.WithLocal(1<<20)), tagging((&counter{}).fetch, "t")
		read := func() int { pass(time.Millisecond); return get(t, reader, "k", day, fetch) }
		assert.Equal(t, 1, read())
		tx := open(bg, writer)
		require.NoError(t, writer.DeleteTags(tx.ctx, "t"))
		assert.Equal(t, 2, read())
		pass(600 * time.Millisecond)
		assert.Equal(t, 2, read(), "a renewal ends no value")

		pass(time.Minute)
		deleteTags(t, reader, "t") // which keeps the mark
		assert.Equal(t, 3, read())
		assertBrief(t, f.stored("k"))
		require.NoError(t, corral.Set(bg, reader, "set", 1, day, corral.WithTags(func(int) []string { return []string{"t"} })))
		assertBrief(t, f.stored("set"))

		tx.end()
		assert.Equal(t, 4, read())
		pass(2 * time.Second)
		assert.Equal(t, 5, read())
		assert.Zero(t, f.stored("k").NotAfter)
	})
}

func TestDeleteTagsIsNoForgottenDelete(t *testing.T) {
	alsoInMemory(t, inBubble, func(t *testing.T, f *fleet) {
		c := f.instance(corral.WithVerification(1))
		for i, deleted := range []string{"old", "new", "neither"} {
			get(t, c, deleted, day, tagging(fetchOf(1), "old"))
			pass(2 * time.Second)
			assert.Equal(t, 2, get(t, c, deleted, day, tagging(fetchOf(2), "new")))
			deleteTags(t, c, deleted)
			pass(time.Minute)
			assert.EqualValues(t, i/2, c.Stats().Mismatches, deleted)
		}
	})
}
