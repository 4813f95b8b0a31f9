package limit

import (
	"context"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"time"
)

const (
	// A fetch that starts late crowds the ones after it. This much room between
	// turns keeps every second under the rate if none is over 30 ms late.
	turnSlack = 1.03

	shareLapse = 10 * time.Second // after which an instance's unused share starts anew
)

// A Reserve takes the next of the turns that come once every interval, and
// returns how far away it is. If that is more than patience, it takes none.
type Reserve func(interval, patience time.Duration) (wait time.Duration, ok bool, err error)

// Turns spaces out the fleet's fetches.
type Turns struct {
	Fleet Reserve // if it is nil or fails, a turn comes from this instance's share of the rate

	interval  time.Duration
	roundTrip atomic.Int64 // of the latest call of Fleet

	mu        sync.Mutex
	instances int
	next      time.Time // of this instance's share
}

// NewTurns returns turns that come perSecond times a second, or nil if that is 0.
func NewTurns(perSecond float64) *Turns {
	if perSecond == 0 {
		return nil
	}
	return &Turns{interval: max(time.Duration(min(turnSlack*float64(time.Second)/perSecond, float64(24*time.Hour))), 1), instances: 1}
}

// SetInstances says how many instances share the rate.
func (t *Turns) SetInstances(n int) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.instances = max(n, 1)
}

// farOff reports whether a turn is too far off for an optional batch that has so many ahead of it.
func (t *Turns) farOff(ahead int) bool {
	return t != nil && (ahead >= maxRefreshes || time.Duration(ahead)*t.interval > time.Second)
}

// reserveLocked sees to it that a turn is on its way for b, which is one more of those
// that want one. Only enough are reserved to keep the rate up, because callers may leave.
// A turn goes to whichever batch is first when it comes.
func (q *Queue[T]) reserveLocked(b *batch[T], wanted *[2]int) {
	own, patience := b.OwnShare, b.tickets[0].Patience
	enough := min(1+int(max(time.Duration(q.Turns.roundTrip.Load()), 5*time.Millisecond)/q.Turns.interval), 256)
	if wanted[index(own)]++; q.reserving[index(own)] >= min(wanted[index(own)], enough) {
		return
	}
	if b.urgency == Optional {
		patience = max(q.Turns.interval, time.Second)
	}
	q.reserving[index(own)]++
	q.Goroutines.Go(func() {
		wait, ok := q.Turns.reserve(own, patience)
		ok = ok && q.Goroutines.Sleep(context.Background(), wait)
		q.mu.Lock()
		defer q.mu.Unlock()
		if q.reserving[index(own)]--; !ok {
			q.refuseLocked(b, all)
		}
		q.dispatchLocked(ok)
	})
}

func (t *Turns) reserve(own bool, patience time.Duration) (wait time.Duration, ok bool) {
	if began := time.Now(); t.Fleet != nil && !own {
		if wait, ok, err := t.Fleet(t.interval, patience); err == nil {
			t.roundTrip.Store(int64(time.Since(began)))
			return wait, ok
		}
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	now, share := time.Now(), t.interval*time.Duration(t.instances)
	if t.next.Add(max(share, shareLapse)).Before(now) {
		// All instances lose Redis together, and must not all go first.
		t.next = now.Add(rand.N(share - t.interval + 1))
	}
	if wait = max(t.next.Sub(now), 0); wait > patience {
		return 0, false
	}
	t.next = now.Add(wait + share)
	return wait, true
}
