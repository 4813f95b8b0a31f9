// Package local is the in-process tier: copies of entries, bounded in bytes.
package local

import (
	"hash/maphash"
	"math"
	"sync"
	"sync/atomic"

	"github.com/maypok86/otter/v2"
	"github.com/maypok86/otter/v2/stats"

	"github.com/corralcache/corral/internal/entry"
)

// overhead is the heap that a copy takes beside its key and value: the Copy,
// otter's node, and its share of otter's table and frequency sketch.
const overhead = 320

// Copy is a local copy of an entry. It is not changed once it is in the tier.
type Copy struct {
	Taken entry.Time // when it was last known to be current
	Until entry.Time
	Calm  entry.Time // until then a call without options needs nothing but Value
	epoch uint64
	Value any // a pointer to the decoded value, if that is kept
	Entry entry.Entry
}

// Holding returns a Copy that keeps value, a *T. They share an allocation,
// because a hit spends most of its time waiting for memory.
func Holding[T any](value any) *Copy {
	both := &struct {
		value T
		Copy
	}{value: *value.(*T)}
	both.Value = &both.value
	return &both.Copy
}

// Tier holds the copies. A nil *Tier holds nothing.
type Tier struct {
	copies  *otter.Cache[string, *Copy]
	epoch   atomic.Uint64 // counts calls of Clear
	seed    maphash.Seed
	hits    *stats.Counter // striped: cores would queue for one atomic
	stripes [1024]stripe
}

// A stripe counts what happens to the keys that hash to it, so that remembering
// an eviction takes no memory.
type stripe struct {
	mu        sync.Mutex // makes checking a ticket and storing one step
	evictions atomic.Uint64
	writes    atomic.Uint64
}

// A Ticket is taken before reading Redis and shown to store what was read.
// Without it, this would keep a deleted value:
//
//  1. A reader's GET is answered with the old value.
//  2. The key is deleted, and the eviction finds nothing to evict.
//  3. The reader stores its copy.
type Ticket struct{ epoch, evictions, writes uint64 }

// New returns a tier of at most maxBytes, or nil if that is 0.
func New(maxBytes int64) (*Tier, error) {
	if maxBytes == 0 {
		return nil, nil
	}
	copies, err := otter.New(&otter.Options[string, *Copy]{
		MaximumWeight: uint64(maxBytes),
		Weigher:       weigh,
		Executor:      func(upkeep func()) { upkeep() }, // no goroutine that Close would have to stop
	})
	return &Tier{copies: copies, seed: maphash.MakeSeed(), hits: stats.NewCounter()}, err
}

func weigh(key string, c *Copy) uint32 {
	n := overhead + len(key) + sizeOf(c.Value)
	if c.Entry.Payload != "" {
		n += entry.HeaderSize + len(c.Entry.Payload) // they share an allocation
	}
	return uint32(min(n, math.MaxInt32))
}

func (t *Tier) stripe(key string) *stripe {
	return &t.stripes[maphash.String(t.seed, key)%uint64(len(t.stripes))]
}

// Get returns the copy of key, if there is one that has not run out.
func (t *Tier) Get(key string, now entry.Time) *Copy {
	c, ok := t.copies.GetIfPresent(key)
	if !ok || now >= c.Until || c.epoch != t.epoch.Load() {
		return nil
	}
	return c
}

// CountHit counts a read that a copy answered.
func (t *Tier) CountHit() { t.hits.RecordHits(1) }

// Hits returns that count.
func (t *Tier) Hits() uint64 {
	if t == nil {
		return 0
	}
	return t.hits.Snapshot().Hits
}

// Ticket returns a ticket for key.
func (t *Tier) Ticket(key string) Ticket {
	if t == nil {
		return Ticket{}
	}
	s := t.stripe(key)
	return Ticket{t.epoch.Load(), s.evictions.Load(), s.writes.Load()}
}

// Put stores c unless key was evicted since the ticket was taken. If written is
// set, c is a new write: it replaces any copy and voids the tickets of reads,
// but not those of the other writes in its batch.
func (t *Tier) Put(key string, ticket Ticket, c *Copy, written bool) {
	s := t.stripe(key)
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.evictions.Load() == ticket.evictions && (written || s.writes.Load() == ticket.writes) {
		c.epoch = ticket.epoch
		t.copies.Set(key, c)
	} else if written {
		t.copies.Invalidate(key)
	}
	if written {
		s.writes.Add(1)
	}
}

// Evict drops the copy of key and voids its tickets.
func (t *Tier) Evict(key string) {
	if t == nil {
		return
	}
	s := t.stripe(key)
	s.mu.Lock()
	defer s.mu.Unlock()
	s.evictions.Add(1)
	t.copies.Invalidate(key)
}

// Clear drops every copy and voids every ticket.
func (t *Tier) Clear() {
	if t != nil {
		t.epoch.Add(1)
		t.copies.InvalidateAll()
	}
}
