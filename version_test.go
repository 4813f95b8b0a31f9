package corral_test

import (
	"context"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/corralcache/corral"
)

type (
	priced  struct{ Price int }
	inCents struct{ Cents int }
)

var v1, v2 = corral.WithVersion(1), corral.WithVersion(2)

// counting returns a fetch of value that counts its calls in n.
func counting[T any](n *int, value T) func(context.Context) (T, error) {
	return func(context.Context) (T, error) { *n++; return value, nil }
}

func TestVersions(t *testing.T) {
	alsoInMemory(t, everywhere, func(t *testing.T, f *fleet) {
		c := f.instance()
		get(t, c, "k", time.Hour, fetchOf(priced{4}), v1)
		assert.Equal(t, inCents{500}, get(t, c, "k", time.Hour, fetchOf(inCents{500}), v2), "a lower version is a miss")
		written := f.stored("k")

		_, found, err := corral.Get[priced](bg, c, "k", v1)
		require.NoError(t, err)
		assert.False(t, found)
		assert.Equal(t, priced{5}, get(t, c, "k", time.Hour, fetchOf(priced{5}), v1), "and so is a higher one")
		got, _, err := corral.Get[priced](bg, c, "k", v1)
		require.NoError(t, err)
		assert.Equal(t, priced{5}, got)
		assert.Equal(t, priced{6}, get(t, c, "k", time.Hour, fetchOf(priced{6}), v1, corral.WithXFetch(1e18)), "its own value is refreshed")

		require.ErrorContains(t, corral.Refresh(bg, c, "k", time.Hour, fetchOf(priced{7}), v1), "higher version")
		assert.Equal(t, written, f.stored("k"))
		assert.Empty(t, f.log.String())
	})
}

func TestRolledBackCanary(t *testing.T) {
	everywhere(t, func(t *testing.T, f *fleet) {
		canary, olds := f.instance(v2), []*corral.Cache{f.instance(v1), f.instance(v1, corral.WithLocal(1<<20))}
		fetches := 0
		for id := range 10 {
			get(t, canary, idKey(id), 0, fetchOf("five"))
			for i := range 6 {
				assert.Equal(t, 5, get(t, olds[i%2], idKey(id), 0, counting(&fetches, 5)))
			}
		}
		assert.Equal(t, 10, fetches)
		origin := &table{}
		got, err := corral.GetOrFetchMany(bg, olds[0], span(0, 10), idKey, 0, origin.fetch)
		require.NoError(t, err)
		assert.Len(t, got, 10)
		assert.Empty(t, origin.calls)

		for id, remove := range []func(key string) error{
			func(key string) error { return olds[0].Delete(bg, key) },
			func(key string) error { return canary.Delete(bg, key) },
			func(key string) error { return corral.Set(bg, canary, key, "six", 0) },
			func(key string) error { return corral.Refresh(bg, canary, key, 0, fetchOf("six")) },
		} {
			require.NoError(t, remove(idKey(id)))
			assert.Equal(t, "six", get(t, canary, idKey(id), 0, fetchOf("six")))
			assert.Equal(t, 6, get(t, olds[0], idKey(id), 0, fetchOf(6)))
			eventually(t, func() bool { return get(t, olds[1], idKey(id), 0, fetchOf(9)) == 6 })
		}
	})
}

func TestSideKeyIsFetchedOncePerFleetAndExpires(t *testing.T) {
	inBubble(t, func(t *testing.T, f *fleet) {
		newer, g := f.instance(v2), newGate(0, nil)
		begin(bg, newer, "k", g.fetch)
		<-g.entered
		origin := &counter{delay: time.Second}
		var calls []<-chan outcome[int]
		for _, c := range f.instances(4, v1) { // they first wait for the newer version's lease
			done := make(chan outcome[int], 1)
			go func() { done <- outcome[int]{value: get(t, c, "k", 0, origin.fetch)} }()
			calls = append(calls, done)
		}
		pass(time.Second)
		close(g.open)
		for _, call := range calls {
			assert.Equal(t, outcome[int]{value: 1}, <-call)
		}
		require.NoError(t, newer.Delete(bg, "k"))
		assert.Len(t, f.server.Mini.Keys(), 1)
		pass(24 * time.Hour)
		assert.Empty(t, f.redis.Keys(bg, "*").Val(), "even if its value has no expiry")
	})
}

func TestDeleteDuringTheFetchOfASideKey(t *testing.T) {
	alsoInMemory(t, everywhere, func(t *testing.T, f *fleet) {
		c, old := f.instance(corral.WithLocal(1<<20)), newGate("old", nil)
		get(t, c, "k", time.Hour, fetchOf(1), v2)
		first := begin(bg, c, "k", old.fetch, v1)
		<-old.entered
		require.NoError(t, c.Delete(bg, "k"))
		get(t, c, "k", time.Hour, fetchOf(2), v2)
		close(old.open)
		<-first
		assert.Equal(t, "new", get(t, c, "k", time.Hour, fetchOf("new"), v1))
	})
}

func TestKeepFreshAndWarmBesideAHigherVersion(t *testing.T) {
	alsoInMemory(t, inBubble, func(t *testing.T, f *fleet) {
		c := f.instance(v1)
		for id := range 3 {
			get(t, c, idKey(id), 0, fetchOf("newer"), v2)
		}
		go func() { assert.ErrorIs(t, corral.KeepFresh(bg, c, idKey(2), time.Hour, fetchOf(20)), corral.ErrClosed) }()
		progress, err := corral.Warm(bg, c, upTo(2), idKey, time.Hour, (&table{}).fetch, corral.Pace{})
		require.NoError(t, err)
		assert.Equal(t, 2, progress.Stored)
		pass(0)
		getMany(t, c, span(0, 3), &table{err: errOrigin})
		assert.Equal(t, "newer", f.stored(idKey(2)).Payload)
	})
}

func TestKeyUsedForTwoTypesIsReported(t *testing.T) {
	alsoInMemory(t, inBubble, func(t *testing.T, f *fleet) {
		c := f.instance(corral.WithLocal(1 << 20))
		for range 10 {
			assert.Equal(t, 1, get(t, c, "k", time.Hour, fetchOf(1)))
			assert.Equal(t, "one", get(t, c, "k", time.Hour, fetchOf("one")))
		}
		assert.EqualValues(t, 19, c.Stats().Undecodable)
		assert.Regexp(t, `codec \S+json.* string with codec \S+raw`, f.log.String())
	})
}

func TestFailedFetchLeavesTheOtherVersionsStaleValue(t *testing.T) {
	alsoInMemory(t, inBubble, func(t *testing.T, f *fleet) {
		c := f.instance(corral.WithStaleIfError(time.Hour))
		get(t, c, "k", time.Minute, fetchOf(2), v2)
		get(t, c, "k", time.Minute, fetchOf(1), v1)
		pass(2 * time.Minute)
		failing := func(context.Context) (int, error) { return 0, errOrigin }
		require.ErrorIs(t, (<-begin(bg, c, "k", failing, v1)).err, errOrigin)
		assert.Equal(t, 2, get(t, c, "k", time.Minute, failing, v2))
	})
}
