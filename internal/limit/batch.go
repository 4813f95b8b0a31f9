package limit

import (
	"slices"
	"time"

	"github.com/corralcache/corral/internal/budget"
	"github.com/corralcache/corral/internal/spawn"
)

// Urgency says how hard a fetch tries.
type Urgency uint8

// The urgencies. All but the first share half of the places.
const (
	Needed   Urgency = iota // a caller waits for the value
	Ahead                   // it fills the cache ahead of the callers
	Optional                // a later read will try again, so it does not wait for a place
)

// State is how far a ticket has come.
type State uint8

// The states.
const (
	Waiting   State = iota + 1
	Started         // its owner is to fetch Items, which are now the whole batch's, and then Leave
	Merged          // another ticket's owner has its items
	Refused         // by a limit
	Withdrawn       // by its owner
)

// A Ticket asks for some items to be fetched together.
type Ticket[T any] struct {
	Items    []T
	Urgency  Urgency
	Merger   *Merger[T]    // nil if it shares no fetch
	Hold     time.Duration // how long it can wait for others even if the origin is idle
	Outage   bool          // Redis's failure has caused it
	Stalled  time.Time     // when its shard's outage began, if that is the failure
	Patience time.Duration // for a turn
	Wake     chan<- struct{}

	// Guarded by Queue.mu.
	request Request
	state   State
	batch   *batch[T]
	ramped  int // places in the ramp
}

// A Request is the part of a ticket that can change while it waits.
type Request struct {
	Needed   bool      // whatever its Urgency was
	Nested   bool      // a running fetch waits for it
	InOutage bool      // and has an outage's place
	Hurried  bool      // it is to wait only for limits that the user has set,
	HoldEnd  time.Time // and for other tickets only until then
	OwnShare bool      // Redis is not to be asked for its turn
}

func (t *Ticket[T]) set(state State) {
	t.state = state
	spawn.Signal(t.Wake)
}

// FirstHold is how long a miss waits for one running fetch of its Merger to end.
const FirstHold = 25 * time.Millisecond

// A Merger lets tickets share fetches. A miss goes at once if no other is being
// fetched. Otherwise it waits, and four times as long for each further fetch that is
// running. So the busier the origin, the larger and fewer its queries.
type Merger[T any] struct {
	MaxItems int
	Usual    *budget.Usual

	// Guarded by Queue.mu.
	open    [2]*batch[T] // an outage's tickets have a limit of their own, so they go apart
	running int          // urgent batches
}

// A batch is the tickets of one fetch, and the most that any of them asks.
type batch[T any] struct {
	Request
	tickets []*Ticket[T]
	size    int
	merger  *Merger[T]
	outage  bool
	urgency Urgency
	urgent  bool      // it has no time to spare
	since   time.Time // when it became urgent
	due     time.Time // when it goes, if it does not
}

// batchLocked puts t in its Merger's open batch, or in a new one.
func (q *Queue[T]) batchLocked(t *Ticket[T]) {
	var b *batch[T]
	open := &b
	if t.Merger != nil {
		open = &t.Merger.open[index(t.Outage)]
	}
	if b = *open; b == nil || b.over() || b.size+len(t.Items) > t.Merger.MaxItems {
		b = &batch[T]{merger: t.Merger, outage: t.Outage, urgency: t.Urgency, due: time.Now().Add(t.Hold)}
		q.batches, *open = append(q.batches, b), b
	}
	t.state, t.batch = Waiting, b
	b.tickets, b.size = append(b.tickets, t), b.size+len(t.Items)
	if due := time.Now().Add(t.Hold); due.Before(b.due) {
		b.due = due
	}
	b.ask(t)
}

func index(second bool) int {
	if second {
		return 1
	}
	return 0
}

func (b *batch[T]) ask(t *Ticket[T]) {
	r := t.request
	b.Nested, b.InOutage = b.Nested || r.Nested, b.InOutage || r.InOutage
	if r.Hurried && (!b.Hurried || r.HoldEnd.Before(b.HoldEnd)) {
		b.HoldEnd = r.HoldEnd
	}
	b.Hurried, b.OwnShare = b.Hurried || r.Hurried, b.OwnShare || r.OwnShare
	if b.urgency = min(b.urgency, t.Urgency); r.Needed {
		b.urgency = Needed
	}
	if !b.urgent && (t.Hold == 0 || r.Needed) {
		b.urgent, b.since = true, time.Now()
	}
}

// heldUntil returns until when b waits for more tickets.
func (b *batch[T]) heldUntil() time.Time {
	m := b.merger
	switch {
	case m == nil || b.size >= m.MaxItems || m.open[index(b.outage)] != b || b.urgent && m.running == 0:
		return time.Time{}
	case !b.urgent:
		return b.due
	}
	longest := time.Second
	if usual := m.Usual.Median(); b.Nested { // the running fetches may be waiting for it
		longest = FirstHold
	} else if usual > 0 {
		longest = max(usual/2, FirstHold)
	}
	if b.Hurried {
		longest = min(longest, b.HoldEnd.Sub(b.since))
	}
	return b.since.Add(min(FirstHold<<min(2*(m.running-1), 16), longest))
}

func (b *batch[T]) over() bool { return len(b.tickets) == 0 || b.tickets[0].state != Waiting }

func (b *batch[T]) remove(t *Ticket[T]) {
	i := slices.Index(b.tickets, t)
	b.tickets, b.size = slices.Delete(b.tickets, i, i+1), b.size-len(t.Items)
}

func (b *batch[T]) items() []T {
	items := make([]T, 0, b.size)
	for _, t := range b.tickets {
		items = append(items, t.Items...)
	}
	return items
}

func (b *batch[T]) start() {
	if m := b.merger; m != nil && m.open[index(b.outage)] == b {
		m.open[index(b.outage)] = nil
	}
	b.tickets[0].Items = b.items()
	b.tickets[0].set(Started)
	for _, t := range b.tickets[1:] {
		t.set(Merged)
	}
}
