// Package limit is the one queue before the origin. A ticket waits in it for the
// ramp of an outage, for other tickets to share its fetch (batch.go), for a place,
// and for a turn in the fleet's rate (turn.go). It guarantees that:
//
//   - a batch takes more tickets until the moment that it starts;
//   - batches start in the order that they came, as far as their limits allow;
//   - at most maxQueued batches wait.
package limit

import (
	"errors"
	"math"
	"slices"
	"sync"
	"time"

	"github.com/corralcache/corral/internal/spawn"
)

const (
	maxQueued    = 1024
	maxRefreshes = 64 // that run if there is no limit on places

	// When a shard goes silent, nobody can tell whether it will be back in a moment.
	// So its fetches get rampStart places, which double every rampStep for rampLength.
	rampLength = time.Second
	rampStart  = 4
	rampStep   = rampLength / 8
)

// ErrOverloaded is the error of a ticket that is refused, or has waited for too long.
var ErrOverloaded = errors.New("corral: too many fetches are waiting")

// A Queue admits fetches of items of type T. Set its exported fields before use.
type Queue[T any] struct {
	Places       int    // fetches at a time; 0 is any number
	OutagePlaces int    // of those, for Redis's failures; math.MaxInt is any number
	Turns        *Turns // nil if there is no fleet rate
	Goroutines   *spawn.Group

	mu        sync.Mutex
	ramping   []*Ticket[T]
	batches   []*batch[T]
	ramped    int // tickets that have a place in the ramp
	running   load
	reserving [2]int // turns that are on their way: the fleet's, and this instance's own
	timer     *time.Timer
}

// A load is a number of fetches for each limit on places.
type load struct{ all, background, outage int }

// Limits reports whether anything could hold t back. If not, it need not be polled.
func (q *Queue[T]) Limits(t *Ticket[T]) bool {
	return q.Places > 0 || q.Turns != nil || t.Merger != nil || t.Urgency == Optional || t.Outage
}

// Counts reports whether t's fetch counts against a limit on places that the user has set.
func (q *Queue[T]) Counts(t *Ticket[T]) bool {
	return q.Places > 0 || t.Outage && q.OutagePlaces < math.MaxInt
}

// Poll puts t in the queue if it is new, takes in what is now asked of it, and returns
// its state. With withdraw, that is not Waiting. t.Wake is signalled when it changes.
func (q *Queue[T]) Poll(t *Ticket[T], r Request, withdraw bool) State {
	q.mu.Lock()
	defer q.mu.Unlock()
	switch t.request = r; {
	case t.state > Waiting:
		return t.state
	case withdraw:
		q.dropLocked(t, Withdrawn)
	case t.batch != nil:
		t.batch.ask(t)
	case r.Nested || r.Hurried || time.Since(t.Stalled) >= rampLength:
		q.batchLocked(t)
	case t.state != Waiting:
		t.state, q.ramping = Waiting, append(q.ramping, t)
	}
	q.dispatchLocked(false)
	return t.state
}

// Leave frees the places of a ticket that has Started. Calling it again does nothing.
func (q *Queue[T]) Leave(t *Ticket[T]) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if t.state == Started {
		t.state = Withdrawn
		q.countLocked(t.batch, -1)
		for _, each := range t.batch.tickets {
			q.ramped -= each.ramped
		}
		q.dispatchLocked(false)
	}
}

// Stuck returns the items that cannot start before a running fetch ends.
func (q *Queue[T]) Stuck() (items []T) {
	q.mu.Lock()
	defer q.mu.Unlock()
	for _, b := range q.batches {
		if !q.hasPlaceLocked(b) {
			items = append(items, b.items()...)
		}
	}
	return items
}

// dispatchLocked starts whatever can start. If turn is set, one of the fleet's turns has come.
func (q *Queue[T]) dispatchLocked(turn bool) {
	now := time.Now()
	next := q.rampLocked(now)
	var wantTurns [2]int
	for i, b := range q.batches {
		switch held := b.heldUntil().Sub(now); {
		case b.over():
		case held > 0:
			next = min(next, held)
		case b.urgency == Optional && (q.Turns.farOff(i) || !q.hasPlaceLocked(b)):
			q.refuseLocked(b, all)
		case q.loadOf(b).outage > 0 && q.running.outage >= q.OutagePlaces:
			q.refuseLocked(b, func(t *Ticket[T]) bool { return t.request.Hurried || q.OutagePlaces == 0 })
		case !q.hasPlaceLocked(b):
		case q.Turns == nil || turn:
			turn = false
			b.start()
			q.countLocked(b, +1)
		default:
			q.reserveLocked(b, &wantTurns)
		}
	}
	q.batches = slices.DeleteFunc(q.batches, (*batch[T]).over)
	for ; len(q.batches) > maxQueued; q.batches = q.batches[:len(q.batches)-1] {
		q.refuseLocked(q.batches[len(q.batches)-1], all)
	}
	if q.timer != nil {
		q.timer.Stop()
	}
	if q.timer = nil; next < time.Hour {
		q.timer = time.AfterFunc(next, func() {
			q.mu.Lock()
			defer q.mu.Unlock()
			q.dispatchLocked(false)
		})
	}
}

// rampLocked lets tickets through the ramp, and returns how soon that widens for the rest.
func (q *Queue[T]) rampLocked(now time.Time) time.Duration {
	for ; len(q.ramping) > 0; q.ramping = q.ramping[1:] {
		t := q.ramping[0]
		if t.state != Waiting || t.batch != nil {
			continue
		}
		if age := max(now.Sub(t.Stalled), 0); age < rampLength {
			if q.ramped >= rampStart<<(age/rampStep) {
				return rampStep - age%rampStep
			}
			t.ramped = 1
			q.ramped++
		}
		q.batchLocked(t)
	}
	q.ramping = nil
	return time.Hour
}

func (q *Queue[T]) hasPlaceLocked(b *batch[T]) bool {
	background := maxRefreshes
	if q.Places > 0 {
		background = max(q.Places/2, 1) // so that misses find some free
	}
	needs := q.loadOf(b)
	return (needs.all == 0 || q.running.all < q.Places) && (needs.background == 0 || q.running.background < background)
}

// loadOf returns the places that b needs. A nested fetch shares those of the one around it.
func (q *Queue[T]) loadOf(b *batch[T]) (l load) {
	if q.Places > 0 && !b.Nested {
		l.all = 1
	}
	if !b.Nested && (b.urgency == Optional || b.urgency == Ahead && q.Places > 0) {
		l.background = 1
	}
	if b.outage && !b.InOutage {
		l.outage = 1
	}
	return l
}

func (q *Queue[T]) countLocked(b *batch[T], sign int) {
	l, r := q.loadOf(b), q.running
	q.running = load{r.all + sign*l.all, r.background + sign*l.background, r.outage + sign*l.outage}
	if b.merger != nil && b.urgent {
		b.merger.running += sign
	}
}

func all[T any](*Ticket[T]) bool { return true }

func (q *Queue[T]) refuseLocked(b *batch[T], which func(*Ticket[T]) bool) {
	for _, t := range slices.Backward(b.tickets) {
		if t.state == Waiting && which(t) {
			q.dropLocked(t, Refused)
		}
	}
}

func (q *Queue[T]) dropLocked(t *Ticket[T], state State) {
	if t.set(state); t.batch != nil {
		t.batch.remove(t)
	}
	q.ramped -= t.ramped
}
