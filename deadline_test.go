package corral_test

import (
	"context"
	"sync/atomic"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/corralcache/corral"
)

const ms = time.Millisecond

func within(t *testing.T, d time.Duration) context.Context {
	ctx, cancel := context.WithTimeout(bg, d)
	t.Cleanup(cancel)
	return ctx
}

// delay makes the round trips that begin with one of the named commands late by d.
func (tp *tap) delay(d time.Duration, names ...string) {
	tp.set(func(cmds []redis.Cmder, send func() error) error {
		for _, name := range names {
			if cmds[0].Name() == name {
				time.Sleep(d)
			}
		}
		return send()
	})
}

func TestEveryWaitForRedisLeavesTimeToFetch(t *testing.T) {
	for name, command := range map[string]string{"read": "get", "claim": "set", "commit": "evalsha"} {
		t.Run(name, func(t *testing.T) {
			inBubble(t, func(t *testing.T, f *fleet) {
				c, tp := f.tapped()
				origin := &counter{delay: 100 * time.Millisecond}
				get(t, c, "k:0", time.Hour, origin.fetch)
				tp.delay(time.Second, command)
				ctx := within(t, 300*time.Millisecond)
				assert.Equal(t, outcome[int]{value: 2}, <-begin(ctx, c, "k:1", origin.fetch))
				require.NoError(t, ctx.Err())
				pass(5 * time.Second)
			})
		})
	}
}

func TestNestedCallKeepsToTheOuterDeadline(t *testing.T) {
	inBubble(t, func(t *testing.T, f *fleet) {
		c, tp := f.tapped()
		got := <-begin(within(t, 200*time.Millisecond), c, "outer", func(ctx context.Context) (int, error) {
			tp.delay(time.Second, "get")
			return corral.GetOrFetch(ctx, c, "inner", time.Hour, fetchOf(7))
		})
		assert.Equal(t, outcome[int]{value: 7}, got)
		pass(5 * time.Second)
	})
}

func TestSlowOriginIsNoReasonToGoRoundAHolder(t *testing.T) {
	inBubble(t, func(t *testing.T, f *fleet) {
		caches, origin := f.instances(5), &counter{delay: time.Second}
		holder := begin(bg, caches[0], "k", origin.fetch)
		pass(0)
		for _, c := range caches[1:] {
			require.ErrorIs(t, (<-begin(within(t, 200*time.Millisecond), c, "k", origin.fetch)).err, context.DeadlineExceeded)
		}
		assert.Equal(t, outcome[int]{value: 1}, <-holder)
		assert.Equal(t, 1, origin.count())
	})
}

func TestLateFetchDoesNotUndoADelete(t *testing.T) {
	inBubble(t, func(t *testing.T, f *fleet) {
		c, tp := f.tapped()
		other := f.instance()
		get(t, c, "k", time.Second, fetchOf("first"), corral.WithStaleIfError(time.Hour))
		pass(2 * time.Second)
		tp.delay(time.Second, "evalsha")
		got := <-begin(within(t, 200*time.Millisecond), c, "k", func(context.Context) (string, error) {
			return "old", other.Delete(bg, "k")
		})
		assert.Equal(t, outcome[string]{value: "old"}, got)
		pass(5 * time.Second)
		assert.Equal(t, "new", get(t, other, "k", time.Hour, fetchOf("new")))
	})
}

func TestSlowRefreshDoesNotCostACallerItsHit(t *testing.T) {
	alsoInMemory(t, inBubble, func(t *testing.T, f *fleet) {
		c := f.instance(corral.WithStaleWhileRevalidate(time.Hour), corral.WithInlineRefresh(true))
		get(t, c, "k", time.Second, fetchOf(1))
		pass(2 * time.Second)
		ctx := within(t, 200*time.Millisecond)
		assert.Equal(t, outcome[int]{value: 1}, <-begin(ctx, c, "k", newGate(2, nil).fetch))
		require.NoError(t, ctx.Err())
	})
}

func TestJoinerKeepsItsOwnFetchTimeout(t *testing.T) {
	alsoInMemory(t, inBubble, func(t *testing.T, f *fleet) {
		c, origin := f.instance(), &counter{delay: time.Second}
		hasty := begin(bg, c, "k", origin.fetch, corral.WithFetchTimeout(400*time.Millisecond))
		pass(0)
		patient := begin(bg, c, "k", origin.fetch, corral.WithFetchTimeout(time.Minute))
		require.ErrorIs(t, (<-hasty).err, context.DeadlineExceeded)
		assert.Equal(t, outcome[int]{value: 2}, <-patient)
	})
}

func TestOutageLimitStillServesWhatIsCached(t *testing.T) {
	inBubble(t, func(t *testing.T, f *fleet) {
		c, tp := f.tapped(corral.WithOutageLimit(0), corral.WithLocal(1<<20), corral.WithStaleIfError(time.Hour))
		origin := &counter{}
		get(t, c, "stale", time.Second, origin.fetch)
		pass(2 * time.Second)
		get(t, c, "local", time.Hour, origin.fetch)
		tp.set(func(cmds []redis.Cmder, send func() error) error {
			if cmds[0].Name() == "get" {
				return send()
			}
			return errOrigin
		})
		assert.Equal(t, 1, get(t, c, "stale", time.Hour, origin.fetch))
		assert.Equal(t, 2, get(t, c, "local", time.Hour, origin.fetch))
		require.ErrorIs(t, (<-begin(bg, c, "cold", origin.fetch)).err, corral.ErrOverloaded)
		assert.Equal(t, 2, origin.count())
	})
}

// Reads fail, say at a replica, while scripts work and the entry is in its stale window.
func TestFailingReadsAreNoBusyLoop(t *testing.T) {
	inBubble(t, func(t *testing.T, f *fleet) {
		c, tp := f.tapped(corral.WithStaleWhileRevalidate(time.Hour))
		get(t, c, "k:1", time.Second, fetchOf(1))
		pass(2 * time.Second)
		var reads atomic.Int64
		tp.set(func(cmds []redis.Cmder, send func() error) error {
			if name := cmds[0].Name(); name != "get" && name != "mget" {
				return send()
			}
			reads.Add(1)
			time.Sleep(ms)
			for _, cmd := range cmds {
				cmd.SetErr(replyError("TRYAGAIN later"))
			}
			return cmds[0].Err()
		})
		_, err := corral.GetOrFetch(within(t, 2*time.Second), c, "k:1", time.Second, fetchOf(2))
		require.NoError(t, err)
		assert.Less(t, reads.Load(), int64(20))
	})
}
