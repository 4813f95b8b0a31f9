package corral_test

import (
	"context"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/corralcache/corral"
	"github.com/corralcache/corral/internal/entry"
	"github.com/corralcache/corral/internal/testenv/redistest"
)

var coldKeys = span(1000, 1024)

// expectMisses has c miss so many keys of the group "id" that it expects the next to miss too.
func expectMisses(t *testing.T, c *corral.Cache) {
	t.Helper()
	for _, id := range coldKeys {
		require.NoError(t, c.Delete(bg, idKey(id)))
		get(t, c, idKey(id), day, fetchOf(id))
	}
}

func withoutAnnouncements(trips [][]string) [][]string {
	return slices.DeleteFunc(trips, func(trip []string) bool { return slices.Contains(trip, "publish") })
}

func TestLikelyMissTakesTwoRoundTripsAndAHitOne(t *testing.T) {
	everywhere(t, func(t *testing.T, f *fleet) {
		c, tap := f.tapped()
		other := f.instance()
		trips := func(id, want int) [][]string {
			tap.take()
			assert.Equal(t, want, get(t, c, idKey(id), day, fetchOf(id)))
			return slices.DeleteFunc(withoutAnnouncements(tap.take()), func(trip []string) bool { return trip[0] == "eval" }) // a shard's first
		}
		expectMisses(t, c)
		assert.Equal(t, [][]string{{"set"}, {"evalsha"}}, trips(0, 0))
		assert.Equal(t, [][]string{{"get"}}, trips(0, 0), "a key that it has stored is read")

		before := c.Stats()
		var hits [][]string
		for id := 10; id < 15; id++ {
			require.NoError(t, corral.Set(bg, other, idKey(id), -id, day))
			hits = append(hits, trips(id, -id)...)
		}
		assert.Equal(t, [][]string{{"set"}, {"set"}, {"set"}, {"get"}, {"get"}}, hits)
		assert.Equal(t, before.Hits+5, c.Stats().Hits)
		assert.Equal(t, before.Misses, c.Stats().Misses)
		assert.Zero(t, f.stored(idKey(10)).Token)
	})
}

func TestWrongGuessOfAMissIsJudgedAsARead(t *testing.T) {
	swr := corral.WithStaleWhileRevalidate(day)
	inBubble(t, func(t *testing.T, f *fleet) {
		c, other := f.instance(corral.WithLocal(1<<20)), f.instance()
		get(t, other, "id:fresh", day, fetchOf(1))
		get(t, other, "id:stale", time.Second, fetchOf(1), swr)
		get(t, other, "id:newer", day, fetchOf(1), corral.WithVersion(1))
		get(t, other, "id:newer", day, fetchOf(2))
		get(t, other, "id:tag deleted", day, tagging(fetchOf(1), "t"))
		deleteTags(t, other, "t")
		require.NoError(t, f.redis.LPush(bg, f.prefix+"id:list", "x").Err())
		pass(2 * time.Second)
		for key, want := range map[string]int{"id:fresh": 1, "id:stale": 1, "id:newer": 2, "id:tag deleted": 3, "id:list": 3} {
			expectMisses(t, c)
			assert.Equal(t, want, get(t, c, key, day, fetchOf(3), swr), key)
		}
		pass(0)
		assert.Equal(t, 3, get(t, other, "id:stale", day, fetchOf(0)), "it was revalidated")
		before := c.Stats().LocalHits
		get(t, c, "id:fresh", day, fetchOf(0))
		assert.Equal(t, before+1, c.Stats().LocalHits)
	})
}

func TestLikelyMissesShareOneFetchAndHonourADelete(t *testing.T) {
	inBubble(t, func(t *testing.T, f *fleet) {
		caches, origin := f.instances(3), &counter{delay: time.Second}
		for _, c := range caches {
			expectMisses(t, c)
		}
		for _, call := range herd(caches, 10, "id:herd", origin.fetch) {
			assert.Equal(t, outcome[int]{value: 1}, <-call)
		}

		expectMisses(t, caches[0])
		old := newGate(1, nil)
		first := begin(bg, caches[0], "id:deleted", old.fetch)
		<-old.entered
		require.NoError(t, caches[1].Delete(bg, "id:deleted"))
		assert.Equal(t, 2, get(t, caches[0], "id:deleted", day, fetchOf(2)))
		close(old.open)
		assert.Equal(t, 1, (<-first).value)
		assert.Equal(t, 2, get(t, caches[2], "id:deleted", day, fetchOf(3)))
	})
}

func TestHitIsServedWhenTheClaimOfALikelyMissIsRefused(t *testing.T) {
	inBubble(t, func(t *testing.T, f *fleet) {
		c, tap := f.tapped()
		get(t, f.instance(), "id:there", day, fetchOf(1))
		expectMisses(t, c)
		tap.set(refuseWrites)
		assert.Equal(t, 1, get(t, c, "id:there", day, fetchOf(2)))
		assert.Zero(t, c.Stats().RedisErrors)
	})
}

func TestHitIsServedWhileTheClaimOfALikelyMissHangs(t *testing.T) {
	for _, deadline := range []time.Duration{200 * time.Millisecond, day} {
		inBubble(t, func(t *testing.T, f *fleet) {
			c, tap := f.tapped(corral.WithRedisTimeout(time.Second))
			get(t, f.instance(), "id:there", day, fetchOf(7))
			expectMisses(t, c)
			_, release := tap.hold("set", false) // as under CLIENT PAUSE WRITE
			ctx, cancel := context.WithTimeout(bg, deadline)
			defer cancel()
			origin, start, before := &counter{}, time.Now(), c.Stats()
			assert.Equal(t, outcome[int]{value: 7}, <-begin(ctx, c, "id:there", origin.fetch))
			assert.LessOrEqual(t, time.Since(start), 50*time.Millisecond)
			assert.Equal(t, before.Hits+1, c.Stats().Hits)

			require.NoError(t, f.redis.Del(bg, f.prefix+"id:there").Err())
			close(release)
			pass(time.Second)
			assert.Zero(t, origin.count())
			assert.Zero(t, f.stored("id:there").Token, "the late lease is given up")
		})
	}
}

func TestLikelyMissKeepsASlowClaim(t *testing.T) {
	inBubble(t, func(t *testing.T, f *fleet) {
		c, tap := f.tapped(corral.WithRedisTimeout(time.Second))
		expectMisses(t, c)
		for id := range 5 {
			_, release := tap.hold("set", id%2 == 0)
			tap.take()
			origin := &counter{}
			call := begin(bg, c, idKey(id), origin.fetch)
			pass(100 * time.Millisecond)
			close(release)
			assert.Equal(t, outcome[int]{value: 1}, <-call)
			assert.Equal(t, [][]string{{"set"}, {"get"}, {"evalsha"}}, tap.take())
		}
	})
}

func TestLikelyMissOnAServerBeforeRedis7(t *testing.T) {
	inBubble(t, func(t *testing.T, f *fleet) {
		c, tap := f.tapped()
		refused := 0
		tap.set(func(cmds []redis.Cmder, send func() error) error {
			if args := cmds[0].Args(); args[0] != "set" || args[len(args)-1] != "get" {
				return send()
			}
			refused++
			cmds[0].SetErr(redistest.ReplyError("ERR syntax error"))
			return cmds[0].Err()
		})
		get(t, f.instance(), "id:there", day, fetchOf(1))
		expectMisses(t, c)
		pass(time.Minute)
		tap.take()
		assert.Equal(t, 5, get(t, c, "id:new", day, fetchOf(5)))
		assert.Equal(t, [][]string{{"set"}, {"evalsha"}}, tap.take())
		assert.Equal(t, 1, get(t, c, "id:there", day, fetchOf(2)))
		assert.Equal(t, 1, refused)
		assert.Zero(t, c.Stats().RedisErrors)
		for _, id := range coldKeys {
			assert.Equal(t, entry.Value, f.stored(idKey(id)).Kind)
		}
	})
}

func TestBatchIsCommittedTogether(t *testing.T) {
	everywhere(t, func(t *testing.T, f *fleet) {
		c, tap := f.tapped(corral.WithLock(day)) // no renewal is among the commands
		other, ids := f.instance(), span(0, 300)
		var waiter <-chan outcome[int]
		_, err := corral.GetOrFetchMany(bg, c, ids, idKey, day, func(context.Context, []int) (map[int]int, error) {
			waiter = begin(bg, other, idKey(0), fetchOf(-1))
			f.awaited(idKey(0))
			assert.NoError(t, other.Delete(bg, idKey(1)))
			assert.NoError(t, other.Expire(bg, idKey(2)))
			assert.NoError(t, corral.Set(bg, other, idKey(3), -3, day))
			assert.NoError(t, f.redis.Del(bg, f.prefix+idKey(4)).Err())
			assert.NoError(t, f.redis.LPush(bg, f.prefix+idKey(4), "x").Err())
			tap.take()
			return rowsOf(ids...), nil
		})
		require.NoError(t, err)
		if _, oneAddress := f.redis.(*redis.Client); oneAddress {
			assert.Less(t, len(slices.Concat(tap.take()...)), len(ids)/10, "commands to store the batch")
		}
		assert.Equal(t, rowsOf(0)[0], (<-waiter).value)
		assert.Equal(t, entry.Absent, f.stored(idKey(1)).Kind)
		assert.True(t, f.stored(idKey(2)).Outdated)
		assert.Equal(t, -3, get(t, c, idKey(3), day, fetchOf(0)))
		for _, id := range ids[5:] {
			require.Equal(t, rowsOf(id)[id], get(t, other, idKey(id), day, fetchOf(-1)))
		}
		assert.InDelta(t, 24, f.redis.TTL(bg, f.prefix+idKey(299)).Val().Hours(), 4)
	})
}

func TestBatchIsCommittedKeyByKeyWhereScriptsHaveOneSlot(t *testing.T) {
	inBubble(t, func(t *testing.T, f *fleet) {
		c, tap := f.tapped()
		refuse, several := false, 0
		tap.set(func(cmds []redis.Cmder, send func() error) error {
			if cmds[0].Name() != "evalsha" || cmds[0].Args()[2] == 1 {
				return send()
			}
			if several++; !refuse {
				return send()
			}
			cmds[0].SetErr(redistest.ReplyError("CROSSSLOT Keys in request don't hash to the same slot"))
			return cmds[0].Err()
		})
		origin := &table{}
		getMany(t, c, span(0, 100), origin)
		assert.Equal(t, 1, several)
		refuse = true
		getMany(t, c, span(100, 200), origin)
		refusals := several
		getMany(t, c, span(200, 300), origin)
		assert.Equal(t, refusals, several)
		for id := range 300 {
			require.Equal(t, entry.Value, f.stored(idKey(id)).Kind)
		}
		assert.Zero(t, c.Stats().RedisErrors)
	})
}

// twemproxy sends a script to the server of its first key.
func TestBatchIsCommittedKeyByKeyWhereAScriptSeesOneServerOfSeveral(t *testing.T) {
	inBubble(t, func(t *testing.T, f *fleet) {
		c, tap := f.tapped()
		several := 0
		tap.set(func(cmds []redis.Cmder, send func() error) error {
			if args := cmds[0].Args(); len(args) > 100 && strings.HasPrefix(cmds[0].Name(), "eval") {
				several++
				for i := 1; i < args[2].(int); i += 2 {
					args[3+i] = "elsewhere"
				}
			}
			return send()
		})
		getMany(t, c, span(0, 100), &table{})
		first := several
		getMany(t, c, span(100, 200), &table{})
		assert.Equal(t, first, several, "or half of the values would always be sent twice")
		for id := range 200 {
			require.Equal(t, entry.Value, f.stored(idKey(id)).Kind)
		}
	})
}
