package budget

import (
	"slices"
	"sync"
	"sync/atomic"
	"time"
)

// A fetch is far past its usual time after patienceFactor times that, but no sooner than minPatience.
const (
	patienceFactor = 4
	minPatience    = 100 * time.Millisecond

	// The time that patience goes by takes about this long to triple. If it followed an overloaded
	// origin's queue, abandoned fetches would be given ever more time to hold that queue up.
	healthyRise = 30 * time.Second
)

// Usual is the usual time of one kind of fetch: a loader's, or a group's. It is safe
// for concurrent use. The zero Usual knows nothing yet, and a nil one never will.
type Usual struct {
	// Reading these takes no lock.
	median  atomic.Int64
	healthy atomic.Int64 // the lowest median of late
	longest atomic.Int64 // what to allow for
	latest  atomic.Int64 // of the fetches that were answered

	mu     sync.Mutex
	recent [5]time.Duration
	count  int
	missed int       // fetches cancelled since the latest that was answered
	ended  time.Time // of the latest fetch
	tried  time.Time // when a fetch last ended, or a call was let try
}

// Record takes in a fetch that the origin answered.
func (u *Usual) Record(took time.Duration) {
	if u == nil {
		return
	}
	took = max(took, 1)
	u.mu.Lock()
	defer u.mu.Unlock()
	now := time.Now()
	u.recent[u.count%len(u.recent)] = took
	u.count++
	sorted, n := u.recent, min(u.count, len(u.recent))
	slices.Sort(sorted[:n])
	median := sorted[(n-1)/2]
	u.median.Store(int64(median))
	u.latest.Store(int64(took))
	healthy := float64(max(median, took))
	if u.count > 1 {
		healthy = min(healthy, float64(u.healthy.Load())*(1+float64(now.Sub(u.ended))/float64(healthyRise)))
	}
	u.healthy.Store(int64(healthy))
	u.ended, u.tried, u.missed = now, now, 0
	// The longest falls slowly. But one slow query counts in full only until the next shows it to be an exception.
	longest := time.Duration(u.longest.Load())
	u.longest.Store(int64(max(took, min(longest-(longest-took)/16, 2*median))))
}

// RecordCutShort takes in a fetch that ended with its caller, so that later calls keep more time for theirs.
func (u *Usual) RecordCutShort(took time.Duration) {
	if u == nil {
		return
	}
	u.mu.Lock()
	defer u.mu.Unlock()
	u.longest.Store(max(u.longest.Load(), int64(took)))
}

// RecordUnfinished takes in a fetch that was cancelled, which shows that more time may be
// needed. One may have hung. If it is the second with no answer meanwhile, the whole
// origin is slow, and the patience doubles.
func (u *Usual) RecordUnfinished(took time.Duration) {
	if u == nil {
		return
	}
	u.RecordCutShort(took)
	u.mu.Lock()
	defer u.mu.Unlock()
	if u.missed++; u.missed > 1 && u.count > 0 && time.Since(u.ended) > took {
		u.healthy.Store(max(u.healthy.Load(), int64(Doubled(took))))
	}
}

// Doubled returns the usual time whose patience is twice d.
func Doubled(d time.Duration) time.Duration { return d / patienceFactor * 2 }

// Suggest takes in an entry's record of its fetch, if nothing is known yet. An
// instance may serve hits for long before it fetches anything itself.
func (u *Usual) Suggest(took time.Duration) {
	if took > 0 && u.Median() == 0 {
		u.Record(took)
	}
}

// Median returns the usual time, or 0 if there is none.
func (u *Usual) Median() time.Duration {
	if u == nil {
		return 0
	}
	return time.Duration(u.median.Load())
}

// Patience returns how long a fetch may run once its caller has left, or 0 for no
// limit. own is its entry's record, if it has one. The patience doubles for each
// earlier try, so that an origin that has become slow still fills the cache.
func (u *Usual) Patience(own time.Duration, tries uint8) time.Duration {
	usual := own
	if u != nil {
		usual = max(own, time.Duration(u.healthy.Load()))
	}
	if usual = min(usual, time.Hour); usual == 0 {
		return 0
	}
	return max(patienceFactor*usual, minPatience) << min(tries, 16)
}

// quickest returns the least time that a fetch can be hoped to take. If that is over
// left, one call now and then is told 0: nothing else would notice the origin's recovery.
func (u *Usual) quickest(left time.Duration, now time.Time) time.Duration {
	quickest := min(u.Median(), time.Duration(u.latest.Load()))
	if quickest <= left {
		return quickest
	}
	u.mu.Lock()
	defer u.mu.Unlock()
	if now.Sub(u.tried) < quickest {
		return quickest
	}
	u.tried = now
	return 0
}
