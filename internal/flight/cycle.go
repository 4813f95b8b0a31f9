package flight

import "errors"

// ErrOwnKey ends a recursion that would not end by itself.
var ErrOwnKey = errors.New("corral: a fetch asked for its own key, and would wait for itself")

// asksForItselfLocked reports whether c asks again for every key of a fetch that
// it is inside. Asking for some of a batch's keys is progress, as when a row's
// parent happens to be in the same batch, and is only a cycle.
func (t *Table[O]) asksForItselfLocked(c *Call[O]) bool {
	for around := c.Parent; around != nil; around = around.parent {
		asked := 0
		for i := range c.Waiters {
			w := &c.Waiters[i]
			for f := t.newest[w.Key]; f != nil && !w.Purpose.Optional(); f = f.older {
				if f.fetch == around {
					asked++
				}
			}
		}
		if asked >= len(around.Flights) {
			return true
		}
	}
	return false
}

// A cycleFinder answers for one call of Join, under the table's lock.
type cycleFinder[O comparable] struct {
	table   *Table[O]
	inside  *Fetch[O]
	blocked map[*Fetch[O]]bool // inside and what waits for it, worked out on first need
}

// closedBy reports whether waiting for key would close a cycle.
func (c *cycleFinder[O]) closedBy(key string) bool {
	if c.inside == nil {
		return false
	}
	for f := c.table.newest[key]; f != nil; f = f.older {
		if f.fetch == nil {
			continue
		}
		if c.blocked == nil {
			c.blocked = map[*Fetch[O]]bool{}
			c.table.blockLocked(c.inside, c.blocked)
		}
		if c.blocked[f.fetch] {
			return true
		}
	}
	return false
}

// blockLocked adds to blocked run and the fetches that cannot end before it does.
func (t *Table[O]) blockLocked(run *Fetch[O], blocked map[*Fetch[O]]bool) {
	if run == nil || blocked[run] {
		return
	}
	blocked[run] = true
	for _, own := range run.Flights {
		for f := t.newest[own.Key]; f != nil; f = f.older {
			if f == own || f.fetch == nil { // which waits for own's lease, or behind own
				t.blockCallersLocked(f, blocked)
			}
		}
	}
}

func (t *Table[O]) blockCallersLocked(f *Flight[O], blocked map[*Fetch[O]]bool) {
	for _, w := range f.waiters {
		if !w.call.left {
			t.blockLocked(w.call.Parent.runningLocked(), blocked)
		}
	}
}

// Blocked returns the Holders of the fetches that cannot end before flights do, and whether there are any such fetches.
func (t *Table[O]) Blocked(flights []*Flight[O]) (holders []uint32, found bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	blocked := map[*Fetch[O]]bool{}
	for _, f := range flights {
		t.blockCallersLocked(f, blocked)
	}
	for run := range blocked {
		holders = append(holders, run.Holders...)
	}
	return holders, len(blocked) > 0
}
