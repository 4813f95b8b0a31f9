package budget

import (
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
)

const ms = time.Millisecond

func usualOf(times ...time.Duration) *Usual {
	u := &Usual{}
	for _, took := range times {
		u.Record(took)
	}
	return u
}

func TestNoDeadlineMeansNoLimits(t *testing.T) {
	b := New(time.Time{}, usualOf(5*ms))
	b.Allow(time.Second)
	for _, limit := range []time.Time{b.LastMoment(), b.ReadEnd(), b.CommitEnd(), b.RefreshEnd()} {
		assert.Zero(t, limit)
	}
}

func TestTimeIsKeptForAFetch(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		now := time.Now()
		quick, slow := New(now.Add(time.Second), usualOf(100*ms)), New(now.Add(time.Second), usualOf(905*ms))
		assert.Equal(t, now.Add(623*ms), quick.LastMoment())
		assert.Equal(t, now.Add(623*ms), quick.ReadEnd())
		assert.Equal(t, now.Add(900*ms), quick.StartBy())
		assert.Equal(t, now.Add(3150*time.Microsecond), slow.LastMoment())
		assert.Zero(t, slow.ReadEnd(), "once a read has had its due, only a hit can help")

		quick.Allow(500 * ms)
		assert.Equal(t, now.Add(315*ms), quick.LastMoment())
		quick.WithoutFetch()
		quick.Allow(500 * ms)
		assert.Equal(t, now.Add(875*ms), quick.LastMoment())
	})
}

func TestPromptRedisIsWaitedForPastTheLastMoment(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b := New(time.Now().Add(200*ms), usualOf(5*ms))
		time.Sleep(150 * ms)
		b.ReadTook(ms)
		assert.Equal(t, time.Now().Add(minGrace), b.CommitEnd())
		b.ReadTook(120 * ms)
		assert.Equal(t, time.Now(), b.CommitEnd())
	})
}

func TestPatienceDoesNotFollowAQueue(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		usual := usualOf(50 * ms)
		patienceAfter := func(d time.Duration) time.Duration {
			for range d / time.Second {
				time.Sleep(time.Second)
				usual.Record(time.Second)
			}
			return usual.Patience(0, 0)
		}
		assert.Less(t, patienceAfter(10*time.Second), 300*ms)
		assert.Equal(t, 4*time.Second, patienceAfter(2*time.Minute))
	})
}

func TestSlowReadIsNotFollowedByASlowClaim(t *testing.T) {
	for took, want := range map[time.Duration]bool{ms: false, 200 * ms: false, 400 * ms: true} {
		synctest.Test(t, func(t *testing.T) {
			b := New(time.Now().Add(time.Second), usualOf(5*ms))
			time.Sleep(took)
			b.ReadTook(took)
			assert.Equal(t, want, b.Hurried())
			assert.Equal(t, time.Second/16, b.Grace(), "Redis may have recovered")
		})
	}
}

func TestHopelessFetchIsTriedNowAndThen(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		usual := usualOf(time.Second)
		tries := func() bool { b := New(time.Now().Add(200*ms), usual); return !b.LastMoment().IsZero() }
		assert.False(t, tries())
		time.Sleep(time.Second)
		assert.True(t, tries())
		assert.False(t, tries())
	})
}

func TestPatience(t *testing.T) {
	assert.Zero(t, usualOf().Patience(0, 3))
	assert.Equal(t, 100*ms, usualOf(5*ms, time.Minute, 5*ms).Patience(0, 0))
	assert.Equal(t, 800*ms, usualOf(5*ms).Patience(0, 3))
	assert.Equal(t, 8*time.Second, usualOf(5*ms).Patience(2*time.Second, 0))
	assert.Positive(t, usualOf(1<<62).Patience(0, 255))
}

func TestOneHungFetchDoesNotRaiseThePatience(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		usual := usualOf(50 * ms)
		cancelAfter := func(d time.Duration) time.Duration {
			time.Sleep(d + ms)
			usual.RecordUnfinished(d)
			return usual.Patience(0, 0)
		}
		assert.Equal(t, 200*ms, cancelAfter(time.Second))
		usual.Record(50 * ms)
		assert.Equal(t, 200*ms, cancelAfter(time.Second))
		assert.Equal(t, 2*time.Second, cancelAfter(time.Second), "two in a row show a slow origin")
	})
}
