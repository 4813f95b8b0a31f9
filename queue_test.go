package corral_test

import (
	"context"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/stretchr/testify/require"

	"github.com/corralcache/corral"
)

// keepTurnsBusy has three callers miss one key after another for 20 s, so that a turn is never more than 400 ms away.
func keepTurnsBusy(t *testing.T, c *corral.Cache) {
	ctx := within(t, 20*time.Second)
	for worker := range 3 {
		go func() {
			for id := worker; ctx.Err() == nil; id += 3 {
				<-begin(ctx, c, idKey(id), fetchOf(id))
			}
		}()
	}
}

// Misses that keep the fleet's rate busy must not hold a hit up.
func TestInlineRefreshIsNotStarvedOfTurns(t *testing.T) {
	inBubble(t, func(t *testing.T, f *fleet) {
		c, age := f.instance(corral.WithFleetRate(10), corral.WithJitter(0)), corral.WithAgeRefresh(50, 0.0001)
		get(t, c, "hot:1", time.Minute, fetchOf(1), age)
		pass(31 * time.Second)
		keepTurnsBusy(t, c)
		pass(10 * ms)
		began := time.Now()
		get(t, c, "hot:1", time.Minute, fetchOf(2), age)
		took := time.Since(began)
		pass(30 * time.Second)
		require.Less(t, took, 2*time.Second, "a hit waited")
	})
}

// A refresh keeps its lease while it waits for a turn, and others need that once the key has expired.
func TestStarvedRefreshDoesNotHoldUpOtherInstances(t *testing.T) {
	inBubble(t, func(t *testing.T, f *fleet) {
		cs := f.instances(2, corral.WithFleetRate(10), corral.WithJitter(0), corral.WithInlineRefresh(false))
		get(t, cs[0], "hot:1", 10*time.Second, fetchOf(1))
		pass(9600 * ms)
		keepTurnsBusy(t, cs[0])
		pass(10 * ms)
		get(t, cs[0], "hot:1", 10*time.Second, fetchOf(2))
		pass(500 * ms)
		_, err := corral.GetOrFetch(within(t, 5*time.Second), cs[1], "hot:1", 10*time.Second, fetchOf(3))
		pass(30 * time.Second)
		require.NoError(t, err)
	})
}

// One key's query is stuck, in a driver that ignores its context.
func TestOneStuckKeyDoesNotTakeEveryPlace(t *testing.T) {
	alsoInMemory(t, inBubble, func(t *testing.T, f *fleet) {
		c := f.instance(corral.WithFetchLimit(4))
		get(t, c, "k:usual", time.Hour, (&counter{delay: 5 * ms}).fetch)
		stuck := &counter{delay: 20 * time.Second}
		for range 15 {
			<-begin(within(t, 200*ms), c, "k:stuck", stuck.fetch)
		}
		_, err := corral.GetOrFetch(within(t, 5*time.Second), c, "k:other", time.Hour, fetchOf(1))
		pass(time.Minute)
		require.NoError(t, err, "the stuck key has %d places", stuck.count())
	})
}

// The fetch of an outer key has the only place. Its nested call waits for a Refresh that needs that place.
func TestNestedCallAndANewerHolderThatNeedsItsPlace(t *testing.T) {
	alsoInMemory(t, inBubble, func(t *testing.T, f *fleet) {
		c := f.instance(corral.WithFetchLimit(1))
		for round := range 20 {
			inner, began := idKey(round), time.Now()
			outer := begin(bg, c, "outer:"+inner, func(ctx context.Context) (int, error) {
				go func() {
					_ = corral.Refresh(ctx, c, inner, time.Hour, (&counter{delay: 50 * ms}).fetch, corral.WithFetchTimeout(30*ms))
				}()
				time.Sleep(5 * ms)
				return corral.GetOrFetch(ctx, c, inner, time.Hour, fetchOf(1), corral.WithNotFound(errNoRows, time.Minute))
			})
			pass(10 * ms)
			go func() { _ = corral.Refresh(bg, c, inner, time.Hour, fetchOf(2)) }()
			err := (<-outer).err
			took := time.Since(began)
			pass(time.Second)
			require.NoError(t, err)
			require.Less(t, took, 5*time.Second)
		}
	})
}

func TestHurriedJoinerDoesNotOverloadAPatientCaller(t *testing.T) {
	inBubble(t, func(t *testing.T, f *fleet) {
		c := f.instance(corral.WithOutageLimit(1))
		f.server.SetDown(true)
		get(t, c, "k:notice", time.Hour, fetchOf(0))
		pass(5 * time.Second)
		busy := begin(bg, c, "busy:1", (&counter{delay: time.Second}).fetch)
		pass(10 * ms)
		patient := begin(bg, c, "k:1", fetchOf(1))
		pass(10 * ms)
		<-begin(within(t, 100*ms), c, "k:1", fetchOf(1))
		<-busy
		require.NoError(t, (<-patient).err)
	})
}

func TestHurriedJoinerDoesNotOverloadAPatientCallerOfASlowRedis(t *testing.T) {
	inBubble(t, func(t *testing.T, f *fleet) {
		c, tp := f.tapped(corral.WithOutageLimit(0))
		get(t, c, "k:first", time.Hour, fetchOf(0))
		tp.set(slowBy(120 * ms))
		patient := begin(bg, c, "k:1", fetchOf(1))
		<-begin(within(t, 200*ms), c, "k:1", fetchOf(1))
		require.NoError(t, (<-patient).err)
	})
}

// Redis fails some keys, as with one dead shard. A fetch of one asks for a healthy key, whose fetch asks for another.
func TestOutagePlaceIsSharedThroughAHealthyFetch(t *testing.T) {
	inBubble(t, func(t *testing.T, f *fleet) {
		c, tp := f.tapped(corral.WithOutageLimit(1))
		get(t, c, "k:first", time.Hour, fetchOf(0))
		tp.set(func(cmds []redis.Cmder, send func() error) error {
			if !strings.Contains(fmt.Sprint(cmds[0].Args()), "dead:") {
				return send()
			}
			for _, cmd := range cmds {
				cmd.SetErr(replyError("TRYAGAIN later"))
			}
			return cmds[0].Err()
		})
		began := time.Now()
		_, err := corral.GetOrFetch(bg, c, "dead:page", time.Hour, func(ctx context.Context) (int, error) {
			return corral.GetOrFetch(ctx, c, "live:user", time.Hour, func(ctx context.Context) (int, error) {
				return corral.GetOrFetch(ctx, c, "dead:team", time.Hour, fetchOf(1))
			})
		})
		require.NoError(t, err)
		require.Less(t, time.Since(began), time.Second)
	})
}

type replyError string

func (e replyError) Error() string { return string(e) }
func (replyError) RedisError()     {}

// The fetch timeout is also the patience for a turn.
func TestShortFetchTimeoutDoesNotOverloadAJoiner(t *testing.T) {
	inBubble(t, func(t *testing.T, f *fleet) {
		c, tp := f.tapped(corral.WithFleetRate(1))
		get(t, c, "k:first", time.Hour, fetchOf(0))
		tp.set(slowBy(5 * ms))
		begin(bg, c, "k:1", fetchOf(1), corral.WithFetchTimeout(400*ms))
		pass(ms)
		_, err := corral.GetOrFetch(bg, c, "k:1", time.Hour, fetchOf(1), corral.WithFetchTimeout(time.Minute))
		require.NoError(t, err)
	})
}
