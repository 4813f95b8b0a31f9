package flight

import (
	"time"

	"github.com/corralcache/corral/internal/spawn"
)

// Demand is what callers ask of flights that have not begun their fetch.
type Demand struct {
	Wanted   bool // a caller is still there
	Needed   bool // a caller has nothing else to serve
	Nested   bool // a running fetch waits for them
	InOutage bool // and Redis's failure has caused that fetch

	hurriedUntil time.Time
	Grace        time.Duration // what Redis still gets for a command, if they are hurried
	HoldEnd      time.Time     // until when they can then wait for others to share the fetch
}

// Hurried reports whether a caller's last moment has come, and a fetch can still end in time for it.
func (d *Demand) Hurried() bool { return !d.hurriedUntil.IsZero() && time.Now().Before(d.hurriedUntil) }

// add reports whether more asks for anything that d did not.
func (d *Demand) add(more Demand) (grown bool) {
	grown = more.Needed && !d.Needed || more.Nested && !d.Nested || more.InOutage && !d.InOutage
	d.Needed, d.Nested, d.InOutage = d.Needed || more.Needed, d.Nested || more.Nested, d.InOutage || more.InOutage
	if more.Hurried() {
		if !d.Hurried() || more.Grace < d.Grace {
			d.Grace, grown = more.Grace, true
		}
		if !d.Hurried() || more.HoldEnd.Before(d.HoldEnd) {
			d.HoldEnd, grown = more.HoldEnd, true
		}
		if more.hurriedUntil.After(d.hurriedUntil) {
			d.hurriedUntil = more.hurriedUntil
		}
	}
	return grown
}

func (f *Flight[O]) askLocked(more Demand) {
	if f.demand.add(more) {
		spawn.Signal(f.wake)
	}
}

// Hurry tells the flights of c's misses that its last moment has come.
func (t *Table[O]) Hurry(c *Call[O]) {
	hurried := Demand{hurriedUntil: c.Budget.StartBy(), Grace: c.Budget.Grace(), HoldEnd: c.Budget.HoldEnd()}
	t.mu.Lock()
	defer t.mu.Unlock()
	for i := range c.Waiters {
		if w := &c.Waiters[i]; w.Flight != nil && w.Purpose == Miss {
			w.Flight.askLocked(hurried)
		}
	}
}

// Notify has wake signalled whenever the demand for one of flights changes, or its key does.
func (t *Table[O]) Notify(flights []*Flight[O], wake chan<- struct{}) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, f := range flights {
		f.wake = wake
	}
}

// Demand returns the most that is asked of any of flights.
func (t *Table[O]) Demand(flights []*Flight[O]) (d Demand) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, f := range flights {
		if f.callers > 0 {
			d.Wanted = true
			d.add(f.demand)
		}
	}
	return d
}

// TakeChanged reports, for each of flights, whether its key has changed since it was last asked.
func (t *Table[O]) TakeChanged(flights []*Flight[O]) []bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	changed := make([]bool, len(flights))
	for i, f := range flights {
		changed[i], f.changed = f.changed, false
	}
	return changed
}

// Changed tells the flights of key that it has been written, or its lease has ended.
func (t *Table[O]) Changed(key string) { t.each([]string{key}, (*Flight[O]).changeLocked) }

// ChangedPrefix is Changed for every key that starts with prefix, which may be empty.
func (t *Table[O]) ChangedPrefix(prefix string) { t.eachWithPrefix(prefix, (*Flight[O]).changeLocked) }

func (f *Flight[O]) changeLocked() {
	f.changed = true
	spawn.Signal(f.wake)
}
