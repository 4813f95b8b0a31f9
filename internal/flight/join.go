package flight

import (
	"context"
	"runtime"
	"slices"
	"strings"
	"time"

	"github.com/corralcache/corral/internal/spawn"
)

// Stride is how many keys of a large call are dealt with between looks at its context.
const Stride = 4096

// Join gives each of c's waiters a flight, and returns the new ones, which the caller
// must move on to Finish even if there is an error. Only a miss joins another call's flight.
func (t *Table[O]) Join(c *Call[O]) (started []*Flight[O], err error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	c.Parent = c.Parent.runningLocked()
	if t.asksForItselfLocked(c) {
		return nil, ErrOwnKey
	}
	cycles := cycleFinder[O]{table: t, inside: c.Parent}
	var ahead []*Flight[O]
	for i := range c.Waiters {
		if i%Stride == Stride-1 {
			t.mu.Unlock() // other calls are not to wait for all of this one
			runtime.Gosched()
			if t.mu.Lock(); c.goneLocked() {
				return started, context.Canceled
			}
		}
		w := &c.Waiters[i]
		w.call = c
		cyclic := w.Purpose.Waits() && cycles.closedBy(w.Key)
		var behind *Flight[O]
		switch {
		case w.Purpose.Optional() && t.busyLocked(w.Key, c.Kind), w.Unread && t.newest[w.Key] != nil:
			continue
		case w.Purpose == Miss && !cyclic:
			w.Flight, behind = t.findLocked(w)
		}
		if w.Started = w.Flight == nil; w.Started {
			w.Flight = t.startLocked(w, cyclic)
			started = append(started, w.Flight)
			if behind != nil {
				ahead = append(ahead, behind)
			}
		}
		t.addLocked(w)
	}
	// A call makes one query. If any of its keys has nothing to wait for, the rest go with that one.
	if len(ahead) == len(started) {
		for _, f := range started {
			f.Behind = ahead
		}
	}
	return started, nil
}

// findLocked returns the flight that w may join, or else the one that its own should start behind.
func (t *Table[O]) findLocked(w *Waiter[O]) (join, behind *Flight[O]) {
	for f := t.newest[w.Key]; f != nil; f = f.older {
		switch {
		case !w.suitsLocked(f):
		case w.mayJoinLocked(f):
			return f, nil
		case behind == nil && f.fetch != nil && (f.Token == 0 || w.ReadFailed):
			behind = f // nothing shows whether it is current, so late callers share the next
		}
	}
	return nil, behind
}

func (t *Table[O]) busyLocked(key string, kind Kind) (busy bool) {
	t.eachLocked(key, func(f *Flight[O]) { busy = busy || f.Starter.Kind == kind })
	return busy
}

func (t *Table[O]) startLocked(w *Waiter[O], cyclic bool) *Flight[O] {
	key := strings.Clone(w.Key) // the flight may outlive the call
	f := &Flight[O]{
		Key: key, Name: key[:len(key)-w.Side], Purpose: w.Purpose, Starter: w.call, Cyclic: cyclic,
		Seen: w.Seen, prior: [2]uint64{w.Seen.ID, w.Seen.Lease()}, ReadFailed: w.ReadFailed, Unread: w.Unread, older: t.newest[key],
	}
	for around := w.call.Parent; around != nil; around = around.parent {
		f.Reentrant = f.Reentrant || around.Call.Origin == w.call.Origin
	}
	if t.newest == nil {
		t.newest = map[string]*Flight[O]{}
	}
	t.newest[key] = f
	return f
}

func (t *Table[O]) addLocked(w *Waiter[O]) {
	f := w.Flight
	if len(f.waiters) > 2*f.callers {
		f.waiters = slices.DeleteFunc(f.waiters, func(w *Waiter[O]) bool { return w.call.left })
	}
	f.waiters, f.shared, w.Running = append(f.waiters, w), !w.Started, f.fetch
	if f.callers++; f.fetch == nil {
		f.Unsettled = max(f.Unsettled, w.Unsettled)
	}
	t.countLocked(f.fetch, +1)
	around := w.call.Parent
	asked := Demand{Needed: w.Purpose.Waits(), Nested: around != nil, InOutage: around != nil && around.Outage}
	// Any of the key's flights may get the lease that the others wait for.
	t.eachLocked(w.Key, func(other *Flight[O]) {
		if other == f || w.Purpose.Waits() {
			other.askLocked(asked)
		}
		if w.Started && other.fetch == nil && other.callers > 0 && other.Purpose.Waits() {
			f.askLocked(Demand{Nested: other.demand.Nested, InOutage: other.demand.InOutage})
		}
	})
}

// goneLocked reports whether c has left, or is about to.
func (c *Call[O]) goneLocked() bool { return c.left || c.WantedUntil.IsZero() && closed(c.Done) }

// Leave ends c's waits. From here on its function is not chosen to run.
func (t *Table[O]) Leave(c *Call[O]) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.leaveLocked(c)
}

func (t *Table[O]) leaveLocked(c *Call[O]) {
	c.left = true
	for i := range c.Waiters {
		if w := &c.Waiters[i]; w.Flight != nil {
			if w.Flight.callers--; w.Flight.callers == 0 {
				spawn.Signal(w.Flight.wake)
			}
			w.disownLocked()
			t.countLocked(w.Flight.fetch, -1)
		}
	}
}

// Detach is Leave for a call whose user lets its function start, and go on, after it
// has returned. Its fetch counts as having outlived it only from wantedUntil. One such
// call is enough for a flight, so the others just leave.
func (t *Table[O]) Detach(c *Call[O], wantedUntil time.Time) {
	t.mu.Lock()
	defer t.mu.Unlock()
	needed := false
	for i := range c.Waiters {
		w := &c.Waiters[i]
		if f := w.Flight; f != nil && !c.Confined && (w.owns != nil || f.fetch == nil && !f.stayed) {
			f.stayed, needed = true, true
		}
	}
	if c.Parent = nil; !needed {
		t.leaveLocked(c)
		return
	}
	c.WantedUntil = wantedUntil
	for i := range c.Waiters {
		c.Waiters[i].disownLocked()
	}
}
