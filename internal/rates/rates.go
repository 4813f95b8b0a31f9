// Package rates estimates how often the fleet reads each key, with no Redis
// command per read and in bounded memory.
//
// Each instance counts its reads and adds the highest counts to one sorted set
// per period, trimmed to its top; it reads the sets back to answer from memory.
// Whatever does not fit is dropped, so an estimate errs low: no crowd of other
// keys makes a cold key look hot.
//
// A large fleet costs Redis about what a small one does. Its instances send only
// a sample of their counts of busy keys, one at a time reads the sets and leaves
// a summary for the rest, and the more they are, the less often each asks.
package rates

import (
	"context"
	"math/rand/v2"
	"sync/atomic"
	"time"
)

const (
	// Interval is how often Exchange is to be called.
	Interval = 2 * time.Second

	window     = time.Minute
	period     = 10 * time.Second
	topSent    = 4096  // keys per exchange
	topKept    = 16384 // keys per period
	lateWrites = Interval
	maxCount   = 1 << 30

	smallFleet = 16 // instances that all send every count, and read the sets

	// The fleet counts its instances as it does reads: in each Interval, each adds to
	// the count of this hash. The weight keeps it from being trimmed.
	presence       = 0
	presenceWeight = 4096
)

// strides returns every how many Intervals an instance of so many sends and loads.
// Each divides the next, so that a change of size makes no gap longer than either.
func strides(instances int) (send, load int) {
	switch {
	case instances <= 40:
		return 1, 1
	case instances <= 200:
		return 3, 3
	case instances <= 400:
		return 3, 6
	default:
		return 3, longestStride
	}
}

const longestStride = 12

// Counts are reads by the hash of a key.
type Counts = map[uint64]uint32

// Store is where the fleet's counts are kept.
type Store interface {
	// FleetTime returns the time on a clock that every instance shares. With an
	// error it returns its best guess.
	FleetTime(ctx context.Context) (time.Time, error)

	// AddCounts adds to a period's counts, of which the top highest are kept for ttl.
	AddCounts(ctx context.Context, period int64, counts Counts, top int, ttl time.Duration) error

	// LoadCounts returns the top highest of a period's counts.
	LoadCounts(ctx context.Context, period int64, top int) (Counts, error)

	// LoadSummary returns the summary, if there is one. It tells one caller in
	// every interval to renew it.
	LoadSummary(ctx context.Context, interval time.Duration) (data []byte, renew bool, err error)

	// SaveSummary replaces the summary, for ttl.
	SaveSummary(ctx context.Context, data []byte, ttl time.Duration) error
}

// Meter counts reads. All but Exchange are safe for concurrent use.
type Meter struct {
	store     Store
	latest    table                   // reads since the last Exchange
	known     atomic.Pointer[Counts]  // the sum of periods over the last window
	shared    atomic.Pointer[summary] // empty in a small fleet
	instances atomic.Int64            // 0 until the first load

	// Owned by the caller of Exchange.
	periods map[int64]*tally // what was loaded of the sets, and this instance's reads since
	unsent  Counts
	loaded  time.Time
	turn    int // counts Intervals from a random start, so that instances take turns
	random  *rand.Rand
}

type tally struct {
	counts Counts
	final  bool // loaded after the last instance could have added to it
}

// New returns a Meter that exchanges counts through s.
func New(s Store) *Meter { return newSeeded(s, rand.Uint64()) }

func newSeeded(s Store, seed uint64) *Meter {
	m := &Meter{store: s, periods: map[int64]*tally{}, unsent: Counts{}, random: rand.New(rand.NewPCG(seed, 0))}
	m.turn = m.random.IntN(longestStride)
	m.known.Store(&Counts{})
	m.shared.Store(&summary{})
	return m
}

// Count counts one read of key.
func (m *Meter) Count(key string) { m.latest.add(hashOf(key)) }

// PerMinute returns the estimated reads of key in the last minute.
func (m *Meter) PerMinute(key string) int {
	hash := hashOf(key)
	return int(max((*m.known.Load())[hash], m.shared.Load().of(hash).perMinute)) + int(m.latest.count(hash))
}

// Instances returns about how many instances count reads, and at least 1.
func (m *Meter) Instances() int { return max(int(m.instances.Load()), 1) }

// Delay returns how long it may take for another instance's read to be in PerMinute.
func (m *Meter) Delay() time.Duration {
	send, load := strides(m.Instances())
	if m.Instances() > smallFleet {
		load++ // the summary's age
	}
	return time.Duration(send+load) * Interval
}

// Exchange loads the fleet's counts and sends this instance's, if it is the time to.
// If Redis fails, the estimates go on with what was loaded and this instance's own reads.
func (m *Meter) Exchange(ctx context.Context) error { return m.exchange(ctx, m.latest.drain) }

func (m *Meter) exchange(ctx context.Context, drain func(top int) Counts) error {
	now, err := m.store.FleetTime(ctx)
	m.advance(now)
	send, load := strides(m.Instances())
	sending := m.turn%send == 0

	// With much to send, keys may have become busy since the last load, and another costs less.
	shared := *m.shared.Load()
	if err == nil && (m.turn%load == 0 || sending && len(shared.sample(m.unsent, m.random)) >= len(shared)/4) {
		err = m.load(ctx, now)
	}

	known := m.periods[periodOf(now)].counts
	for hash, n := range drain(topSent) {
		if m.unsent[hash] += n; len(known) < topKept+topSent || known[hash] > 0 {
			known[hash] += n
		}
	}
	m.known.Store(new(m.sum(now)))

	if m.unsent[presence] += presenceWeight; sending {
		if err == nil {
			err = m.store.AddCounts(ctx, periodOf(now), m.shared.Load().sample(m.unsent, m.random), topKept, window+2*period)
		}
		m.unsent = Counts{}
	}
	return err
}

func periodOf(t time.Time) int64 { return t.UnixNano() / int64(period) }

func oldestAt(now time.Time) int64 { return periodOf(now.Add(-window)) }

// advance begins the next Interval, and forgets what has left the window.
func (m *Meter) advance(now time.Time) {
	m.turn = (m.turn + 1) % longestStride
	for p := range m.periods {
		if p < oldestAt(now) || p > periodOf(now) {
			delete(m.periods, p)
		}
	}
	for p := oldestAt(now); p <= periodOf(now); p++ {
		if m.periods[p] == nil {
			m.periods[p] = &tally{counts: Counts{}}
		}
	}
	if now.Sub(m.loaded).Abs() > window {
		m.shared.Store(&summary{})
	}
}

// load takes the fleet's counts from the summary, or else from the sets.
func (m *Meter) load(ctx context.Context, now time.Time) error {
	wasSmall := m.instances.Load() > 0 && m.Instances() <= smallFleet
	if !wasSmall {
		data, renew, err := m.store.LoadSummary(ctx, Interval)
		if err != nil {
			return err
		}
		if s := decodeSummary(data); !renew && instancesOf(s.of(presence).recent) > smallFleet {
			m.adopt(s, s.of(presence).recent, now)
			return nil
		}
	}
	if err := m.loadSets(ctx, now); err != nil {
		return err
	}
	current, last := m.periods[periodOf(now)].counts, m.periods[periodOf(now)-1].counts
	present, wasLarge := max(current[presence], last[presence]), m.Instances() > smallFleet
	var s summary
	if instancesOf(present) > smallFleet {
		s = summarize(m.sum(now), current, last)
	}
	if m.adopt(s, present, now); s == nil && !wasLarge {
		return nil
	}
	return m.store.SaveSummary(ctx, s.encode(), window) // an empty one says that the fleet has become small
}

func instancesOf(present uint32) int {
	return max(int(present/presenceWeight)/int(period/Interval), 1)
}

func (m *Meter) adopt(s summary, present uint32, now time.Time) {
	m.shared.Store(&s)
	m.instances.Store(int64(instancesOf(present)))
	m.loaded = now
}

func (m *Meter) loadSets(ctx context.Context, now time.Time) error {
	for p := periodOf(now); p >= oldestAt(now); p-- {
		t := m.periods[p]
		if t.final {
			continue
		}
		counts, err := m.store.LoadCounts(ctx, p, topKept)
		if err != nil {
			return err
		}
		if counts != nil {
			t.counts, t.final = counts, now.UnixNano() > (p+1)*int64(period)+int64(lateWrites)
		}
	}
	return nil
}

// sum adds the periods up, of the oldest only the part still in the window.
func (m *Meter) sum(now time.Time) Counts {
	sum := make(Counts, len(*m.known.Load()))
	for p, t := range m.periods {
		share := 1.0
		if p == oldestAt(now) {
			share -= float64(now.UnixNano()%int64(period)) / float64(period)
		}
		for hash, n := range t.counts {
			sum[hash] = uint32(min(float64(sum[hash])+float64(n)*share, maxCount))
		}
	}
	return sum
}
