package flight

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/corralcache/corral/internal/entry"
)

// Fetches that go on with nobody waiting fill the cache when the origin is slow, but are
// a queue that it has to work off after a stall. So at first only a few may. Each one
// that succeeds allows one more, and each that does not halves what was gained.
const (
	firstUnwaited = 4
	maxGained     = 4096
)

// The causes with which the Table cancels a fetch.
var (
	ErrCallerLeft = errors.New("corral: the fetch's caller has left, and it may not go on without it")
	ErrOverdue    = errors.New("corral: the fetch's caller has left, and it is not worth waiting for")
)

// A Fetch is one run of a call's function.
type Fetch[O comparable] struct {
	Call    *Call[O]
	Flights []*Flight[O]
	IDs     []any // one for each flight

	// Set before Begin. The functions are called with the table locked.
	Values   context.Context // as the observers made it
	Holders  []uint32        // name its leases to other instances
	Outage   bool            // Redis's failure has caused it, or a fetch that waits for it
	Fills    bool            // its result may be kept for later callers
	Cancel   context.CancelCauseFunc
	Outlived func(at time.Time) // the calls that it was begun for have left, or will have by then

	Unsettled bool // one of its keys is; set by Begin

	chosen []*Waiter[O] // one for each flight

	// Guarded by Table.mu.
	began       Stamp
	parent      *Fetch[O]
	owners      int // of chosen, those who are still there
	callers     int // of all its flights
	wantedUntil time.Time
	unwaited    bool
	cancelled   bool
	over        bool
}

// Began returns the stamp of run's Begin.
func (run *Fetch[O]) Began() Stamp { return run.began }

// Choose fills in whose function is to run for flights: that of the first caller who is
// still there, unless it is confined and another will stay longer. It leaves out the
// flights that the function is not for. If nobody is there, that is all of them.
func (t *Table[O]) Choose(run *Fetch[O], flights []*Flight[O]) {
	t.mu.Lock()
	defer t.mu.Unlock()
	shared := false // with other calls
	run.Flights, run.IDs = make([]*Flight[O], 0, len(flights)), make([]any, 0, len(flights))
	for _, f := range flights {
		i := slices.IndexFunc(f.waiters, func(w *Waiter[O]) bool {
			return !w.call.goneLocked() && (run.Call == nil || w.call.Origin == run.Call.Origin && len(run.IDs) != run.Call.MaxBatch)
		})
		if i < 0 {
			continue
		}
		w := f.waiters[i]
		if run.Call == nil {
			if w.call.Confined && !w.call.Batch {
				w = longestStaying(f.waiters[i:])
			}
			run.Call = w.call
		}
		shared = shared || w.call != run.Call
		run.Flights, run.IDs, run.chosen = append(run.Flights, f), append(run.IDs, w.ID), append(run.chosen, w)
	}
	if run.Call != nil && !shared { // what another call's ids lead to is no recursion of this one's
		run.parent = run.Call.Parent
	}
}

// longestStaying returns the one of waiters whose function gets the most time. The first is still there.
// If the caller who has waited longest always took over, a busy key's fetches would all be cut short.
func longestStaying[O comparable](waiters []*Waiter[O]) *Waiter[O] {
	best := waiters[0]
	for _, w := range waiters[1:] {
		if c := w.call; !c.goneLocked() && !c.Batch && c.outlasts(best.call) {
			best = w
		}
	}
	return best
}

// outlasts reports whether c's function can expect more time than other's.
func (c *Call[O]) outlasts(other *Call[O]) bool {
	switch {
	case !c.Confined || !other.Confined:
		return other.Confined
	case c.Deadline.IsZero() != other.Deadline.IsZero():
		return c.Deadline.IsZero()
	case c.Deadline.IsZero(): // a client that has waited longer gives up sooner
		return c.Began.After(other.Began)
	}
	return c.Deadline.After(other.Deadline)
}

// Begin is the last step before the function runs. It reports false if the call has
// left since Choose.
func (t *Table[O]) Begin(run *Fetch[O], now entry.Time) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	if run.Call.goneLocked() {
		return false
	}
	run.began, run.owners = t.NextStamp(), len(run.chosen)
	for _, w := range run.chosen {
		w.Flight.fetch, w.owns = run, run
		w.Flight.Unsettled = max(w.Flight.Unsettled, w.Flight.Seen.MarkAt(now))
		run.Unsettled = run.Unsettled || w.Flight.Unsettled != 0
		run.callers, run.Outage = run.callers+w.Flight.callers, run.Outage || w.Flight.demand.InOutage
		if w.call.left || !w.call.WantedUntil.IsZero() {
			w.disownLocked()
		}
	}
	return true
}

// Contexts returns those of the calls that wait for run.
func (t *Table[O]) Contexts(run *Fetch[O]) (contexts []context.Context) {
	t.mu.Lock()
	defer t.mu.Unlock()
	seen := map[*Call[O]]bool{}
	for _, f := range run.Flights {
		for _, w := range f.waiters {
			if !w.call.left && !seen[w.call] {
				seen[w.call], contexts = true, append(contexts, w.call.Ctx)
			}
		}
	}
	return contexts
}

// disownLocked notes that w no longer waits for the fetch that was begun for it, if there is one.
func (w *Waiter[O]) disownLocked() {
	run, c := w.owns, w.call
	if w.owns = nil; run == nil || run.over {
		return
	}
	if c.WantedUntil.After(run.wantedUntil) {
		run.wantedUntil = c.WantedUntil
	}
	if run.owners--; c.Confined {
		run.cancelLocked(ErrCallerLeft)
	} else if run.owners == 0 {
		run.Outlived(run.wantedUntil)
	}
}

// Owned returns the fetch that was begun for w, if it has not ended.
func (t *Table[O]) Owned(w *Waiter[O]) *Fetch[O] {
	t.mu.Lock()
	defer t.mu.Unlock()
	if w.owns == nil || w.owns.over {
		return nil
	}
	return w.owns
}

// Cancel ends the context of run, which has outlived its caller for too long.
func (t *Table[O]) Cancel(run *Fetch[O]) {
	t.mu.Lock()
	defer t.mu.Unlock()
	run.cancelLocked(ErrOverdue)
}

func (run *Fetch[O]) cancelLocked(cause error) {
	run.cancelled = true
	run.Cancel(cause)
}

// countLocked notes that a caller has joined or left run, which may be nil.
func (t *Table[O]) countLocked(run *Fetch[O], change int) {
	if run == nil || run.over || run.cancelled {
		return
	}
	switch run.callers += change; {
	case run.unwaited:
		run.unwaited = false
		t.unwaited--
	case run.callers > 0 || run.Flights[0].Result() != nil:
	case run.Fills && t.unwaited < firstUnwaited+t.gained:
		run.unwaited = true
		t.unwaited++
	default:
		run.cancelLocked(ErrOverdue)
	}
}

// endLocked notes that nothing more will come of run, which may be nil.
func (t *Table[O]) endLocked(run *Fetch[O]) {
	if run == nil || run.over {
		return
	}
	if run.over = true; !run.unwaited {
		return
	}
	t.unwaited--
	if res := run.Flights[0].Result(); res != nil && res.Fetched && res.Err == nil {
		t.gained = min(t.gained+1, maxGained)
	} else {
		t.gained /= 2
	}
}

// Reopen ends run, and lets its flights begin another fetch.
func (t *Table[O]) Reopen(run *Fetch[O]) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.endLocked(run)
	for _, w := range run.chosen {
		w.Flight.fetch, w.owns = nil, nil
	}
}

// Left reports whether the call whose function ran has left, or is about to.
func (t *Table[O]) Left(run *Fetch[O]) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	return run.Call.left || closed(run.Call.Done)
}

// runningLocked returns run, or the nearest fetch around it that is not over. A
// goroutine may keep a fetch's context for longer than the fetch lasts.
func (run *Fetch[O]) runningLocked() *Fetch[O] {
	for run != nil && run.over {
		run = run.parent
	}
	return run
}
