package rates

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

// A fleet is Meters in virtual time, and their Store.
type fleet struct {
	t      *testing.T
	random *rand.Rand
	meters []*Meter
	reads  []reads
	direct bool // reads go to the sets as an earlier release sends them

	now      time.Time
	sets     map[int64]Counts
	summary  []byte
	nextTurn time.Time
	away     bool
	work     work
}

// reads come evenly, each to any of the first so many instances, or of all if that is 0.
type reads struct {
	key           string
	perMinute, on int
}

type work struct{ increments, members, summaries int }

func newFleet(t *testing.T, instances int) *fleet {
	f := &fleet{t: t, random: rand.New(rand.NewPCG(1, 2)), now: time.Unix(1e9, 0), sets: map[int64]Counts{}}
	f.resize(instances)
	return f
}

func (f *fleet) resize(n int) {
	for len(f.meters) < n {
		f.meters = append(f.meters, newSeeded(f, f.random.Uint64()))
	}
	f.meters = f.meters[:n]
}

// run lets d pass. The instances exchange one after another in each Interval.
func (f *fleet) run(d time.Duration) {
	for range d / Interval {
		counts, began := make([]Counts, len(f.meters)), f.now
		for i := range counts {
			counts[i] = Counts{}
		}
		for _, r := range f.reads {
			upTo := func(t time.Time) int { return int(t.Unix()) * r.perMinute / 60 }
			n, hash, on := upTo(began.Add(Interval))-upTo(began), hashOf(r.key), len(counts)
			if r.on > 0 {
				on = r.on
			}
			if f.direct {
				require.NoError(f.t, f.AddCounts(f.t.Context(), periodOf(began), Counts{hash: uint32(n)}, 0, 0))
				continue
			}
			for i := 0; n >= on && i < on; i++ {
				counts[i][hash] += uint32(n / on)
			}
			for range n % on {
				counts[f.random.IntN(on)][hash]++
			}
		}
		for i, m := range f.meters {
			f.now = began.Add(Interval * time.Duration(i) / time.Duration(len(f.meters)))
			if err := m.exchange(f.t.Context(), func(int) Counts { return counts[i] }); (err != nil) != f.away {
				f.t.Fatalf("away: %t, error: %v", f.away, err)
			}
		}
		f.now = began.Add(Interval)
	}
}

func (f *fleet) FleetTime(context.Context) (time.Time, error) {
	if f.away {
		return f.now, errors.New("away")
	}
	return f.now, nil
}

func (f *fleet) AddCounts(_ context.Context, period int64, counts Counts, _ int, _ time.Duration) error {
	if f.sets[period] == nil {
		f.sets[period] = Counts{}
	}
	for hash, n := range counts {
		f.sets[period][hash] += n
	}
	f.work.increments += len(counts)
	return nil
}

func (f *fleet) LoadCounts(_ context.Context, period int64, _ int) (Counts, error) {
	counts := Counts{}
	maps.Copy(counts, f.sets[period])
	maps.DeleteFunc(counts, func(_ uint64, n uint32) bool { return n < 2 })
	f.work.members += len(counts)
	return counts, nil
}

func (f *fleet) LoadSummary(_ context.Context, interval time.Duration) (data []byte, renew bool, err error) {
	if renew = !f.now.Before(f.nextTurn); renew {
		f.nextTurn = f.now.Add(interval)
	}
	f.work.summaries++
	return f.summary, renew, nil
}

func (f *fleet) SaveSummary(_ context.Context, data []byte, _ time.Duration) error {
	f.summary = data
	return nil
}

// tiered returns a key in each of the default tiers, and one for a tier far above them.
func tiered(on int) (all []reads) {
	for _, perMinute := range []int{12, 30, 70, 130, 60_000} {
		all = append(all, reads{fmt.Sprint(perMinute, " on ", on), perMinute, on})
	}
	return all
}

func tierOf(perMinute int) (tier int) {
	for _, above := range []int{20, 50, 100, 40_000, 80_000} {
		if perMinute > above {
			tier++
		}
	}
	return tier
}

func (f *fleet) requireTiers(meters []*Meter) {
	f.t.Helper()
	for _, r := range f.reads {
		for i, m := range meters {
			if got := m.PerMinute(r.key); tierOf(got) != tierOf(r.perMinute) {
				f.t.Fatalf("instance %d of %d has %d for the key %q", i, len(f.meters), got, r.key)
			}
		}
	}
}

// holdTiers requires that every instance has the right tiers throughout d.
func (f *fleet) holdTiers(d time.Duration) {
	f.t.Helper()
	for range d / Interval {
		f.run(Interval)
		f.requireTiers(f.meters)
	}
}

const settled = window + 30*time.Second

func TestTiersInFleetsOfAnySize(t *testing.T) {
	for _, instances := range []int{1, 10, 17, 41, 100, 300, 1000} {
		f := newFleet(t, instances)
		f.reads = append(tiered(0), tiered(1)...) // spread over all, and on one
		f.run(settled)
		f.holdTiers(30 * time.Second)
		assert.InEpsilon(t, instances, f.meters[0].Instances(), 0.35)
	}
}

func TestOneBusyInstanceInAnIdleFleet(t *testing.T) {
	f := newFleet(t, 500)
	f.run(30 * time.Second)
	f.reads = tiered(1)
	f.run(window)
	f.requireTiers(f.meters[:1])
	f.run(f.meters[0].Delay())
	f.requireTiers(f.meters)
}

func TestTiersHoldWhileTheFleetGrowsAndShrinks(t *testing.T) {
	f := newFleet(t, 5)
	f.reads = tiered(0)
	f.run(settled)
	f.resize(1000)
	f.holdTiers(40 * time.Second)
	f.resize(5) // with what they had not sent
	f.holdTiers(settled)

	f.work = work{}
	f.holdTiers(period)
	assert.Zero(t, f.work.summaries, "it is a small fleet again")
	assert.Equal(t, 5, f.meters[0].Instances())
}

func TestSmallFleetCountsEveryRead(t *testing.T) {
	f := newFleet(t, smallFleet)
	f.reads = []reads{{"uneven", 9000, 0}}
	f.run(30 * time.Second)
	f.reads = nil
	f.run(f.meters[0].Delay())
	for _, m := range f.meters {
		assert.Equal(t, 4500, m.PerMinute("uneven"))
	}
}

func TestReadsArriveWithinTheDelay(t *testing.T) {
	for _, instances := range []int{3, 30, 100, 500} {
		f := newFleet(t, instances)
		f.run(40 * time.Second)
		f.reads = []reads{{"burst", 3000, 0}}
		f.run(Interval)
		f.reads = nil
		f.run(f.meters[0].Delay())
		for _, m := range f.meters {
			require.InDelta(t, 100, m.PerMinute("burst"), 10, "%d instances", instances)
		}
	}
}

func TestKeyThatCoolsFindsItsTier(t *testing.T) {
	f := newFleet(t, 300)
	f.reads = []reads{{"k", 600_000, 0}}
	f.run(30 * time.Second)
	f.reads[0].perMinute = 30
	f.run(2 * window)
	f.holdTiers(period)
}

func TestWorkIsLevel(t *testing.T) {
	const keys = 20
	measure := func(instances int) (first, later work) {
		f := newFleet(t, instances)
		f.run(30 * time.Second)
		for key := range keys { // each instance reads each key in every Interval
			f.reads = append(f.reads, reads{fmt.Sprint(key), 30 * instances, 0})
		}
		f.work = work{}
		f.run(2 * period)
		first, f.work = f.work, work{}
		f.run(3 * period)
		return first, f.work
	}
	_, ten := measure(10)
	for _, instances := range []int{100, 1000} {
		first, later := measure(instances)
		t.Logf("%d instances: %+v, at first %+v; 10: %+v", instances, later, first, ten)
		assert.Less(t, later.increments, ten.increments*3/2)
		assert.Less(t, later.members, ten.members)
		assert.Less(t, later.summaries, 30*50)
		assert.Less(t, first.increments, ten.increments*3/2+instances*keys, "keys that turn busy are not sent by all")
	}
}

func TestReleasedInstancesAreCounted(t *testing.T) {
	f := newFleet(t, 50)
	f.reads, f.direct = tiered(0), true
	f.run(settled)
	f.holdTiers(period)
}

// Earlier releases read the sets themselves.
func TestSetsHoldTheWholeCount(t *testing.T) {
	f := newFleet(t, 200)
	f.reads = []reads{{"k", 6000, 0}}
	f.run(settled)
	sum := 0
	for p := oldestAt(f.now); p < periodOf(f.now); p++ {
		sum += int(f.sets[p][hashOf("k")])
	}
	assert.InEpsilon(t, 6000, sum, 0.15)
}

func TestLargeFleetWithoutRedis(t *testing.T) {
	f := newFleet(t, 50)
	f.reads = []reads{{"own", 120, 1}}
	f.run(settled)
	f.away = true
	f.holdTiers(30 * time.Second)
	f.run(window)
	f.requireTiers(f.meters[:1])
	assert.Zero(t, f.meters[1].PerMinute("own"))

	f.away, f.sets, f.summary = false, map[int64]Counts{}, []byte("\x01\xff") // and it has lost its data
	f.run(settled)
	f.holdTiers(period)
}

func TestSummaryFormat(t *testing.T) {
	s := summarize(Counts{presence: 7, 1 << droppedBits: 300}, Counts{presence: 2}, Counts{presence: 3})
	assert.Equal(t, []byte{1, 0, 7, 3, 1, 0xac, 2, 0}, s.encode())
	assert.Equal(t, s, decodeSummary(s.encode()))
	for _, other := range []string{"", "\x02", "\x01\x00\x07", "\x01\xff"} {
		assert.Nil(t, decodeSummary([]byte(other)))
	}

	many := Counts{}
	for i := range uint32(2 * topKept) {
		many[uint64(i)<<droppedBits] = i
	}
	s = decodeSummary(summarize(many, nil, nil).encode())
	assert.Len(t, s, topKept)
	assert.EqualValues(t, topKept, s[topKept].perMinute, "the highest are kept")
}
