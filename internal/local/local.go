// Package local is the in-process tier: copies of entries, bounded in bytes. A
// copy is never stored over an eviction or a write that is newer than it.
package local

import (
	"hash/maphash"
	"math"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/maypok86/otter/v2"
	"github.com/maypok86/otter/v2/stats"

	"github.com/corralcache/corral/internal/entry"
)

// overhead is the heap that a copy takes beside its key and value: the Copy,
// otter's node, and its share of otter's table and frequency sketch.
const overhead = 384

// UnconfirmedFor is how long a copy is used past the last moment at which it is
// known to have been current.
const UnconfirmedFor = time.Second

// Copy is a local copy of an entry. Its exported fields are not changed once it is in the tier.
type Copy struct {
	Taken entry.Time // when it was last known to be current
	Until entry.Time
	Value any // a pointer to the decoded value, if that is kept

	// PlainUntil is a time before which a call with the default options has nothing
	// to do but return Value. It is 0 if the copy was made under other options.
	PlainUntil entry.Time
	Shared     bool // Value is returned as it is, not copied
	Bare       bool // Entry has lost its payload
	valueSize  int32
	checked    atomic.Uint64 // the Ticket up to which Entry's tags are known not to have been deleted

	Group string // of the key, if there are observers
	Side  string // what to add to the key for the side key that Entry is from, if any
	Entry entry.Entry
}

// Holding returns a Copy that keeps value, which takes size bytes in all. They share
// an allocation, because a hit spends most of its time waiting for memory.
func Holding[T any](value T, size int) *Copy {
	both := &struct {
		value T
		Copy
	}{value: value}
	both.Value, both.valueSize = &both.value, int32(min(size, math.MaxInt32))
	return &both.Copy
}

// Tier holds the copies. A nil *Tier holds nothing.
type Tier struct {
	copies  *otter.Cache[string, *Copy]
	events  atomic.Uint64 // numbers the evictions and writes
	cleared atomic.Uint64 // the latest EvictPrefix
	seed    maphash.Seed
	hits    *stats.Counter // striped: cores would queue for one atomic
	tags    deletedTags
	stripes [1024]stripe
}

// A stripe has the numbers of what last happened to the keys that hash to it, so
// that remembering an eviction takes no memory.
type stripe struct {
	mu      sync.Mutex // makes checking a ticket and storing one step
	evicted Ticket
	writer  Ticket // of the newest write
	changed Ticket // by an eviction or a write
}

// A Ticket is taken before reading or writing Redis, and shown to store a copy.
// Without it, this would keep a deleted value:
//
//  1. A reader's GET is answered with the old value.
//  2. The key is deleted, and the eviction finds nothing to evict.
//  3. The reader stores its copy.
type Ticket uint64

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
	n := overhead + len(key) + len(c.Side) + len(c.Entry.Tags) + int(c.valueSize)
	if c.Entry.Payload != "" {
		n += entry.HeaderSize + len(c.Entry.Payload) // they share an allocation
	}
	return uint32(min(n, math.MaxInt32))
}

// lock returns the stripe of key, locked.
func (t *Tier) lock(key string) *stripe {
	s := &t.stripes[maphash.String(t.seed, key)%uint64(len(t.stripes))]
	s.mu.Lock()
	return s
}

// Get returns the copy of key, if there is one that has not run out.
func (t *Tier) Get(key string, now entry.Time) *Copy {
	c, ok := t.copies.GetIfPresent(key)
	if !ok || now >= c.Until || c.Entry.Tags != "" && !t.tagsHold(c) {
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

// Ticket returns a ticket for Put.
func (t *Tier) Ticket() Ticket {
	if t == nil {
		return 0
	}
	return Ticket(t.events.Load())
}

// WriteTicket returns a ticket for Replace. It is later than every one before it.
func (t *Tier) WriteTicket() Ticket {
	if t == nil {
		return 0
	}
	return Ticket(t.events.Add(1))
}

// Put stores what was read, unless key was evicted or written since the ticket was taken.
func (t *Tier) Put(key string, ticket Ticket, c *Copy) {
	c.checked.Store(uint64(ticket))
	s := t.lock(key)
	defer s.mu.Unlock()
	if max(s.changed, Ticket(t.cleared.Load())) <= ticket {
		t.copies.Set(strings.Clone(key), c) // the caller may reuse the key's bytes
	}
}

// Replace stores what was written. If key was evicted since the ticket was taken,
// or a later write has been here first, it leaves key with no copy.
func (t *Tier) Replace(key string, ticket Ticket, c *Copy) {
	c.checked.Store(uint64(ticket))
	s := t.lock(key)
	defer s.mu.Unlock()
	if max(s.evicted, s.writer, Ticket(t.cleared.Load())) <= ticket {
		t.copies.Set(strings.Clone(key), c)
	} else {
		t.copies.Invalidate(key)
	}
	s.writer, s.changed = max(s.writer, ticket), t.WriteTicket()
}

// Evict drops the copy of key and voids its tickets. For a tag's key, that goes for every copy with the tag.
func (t *Tier) Evict(key string) {
	if t == nil {
		return
	}
	if tag, ok := strings.CutPrefix(key, entry.TagPrefix); ok {
		t.evictTag(tag)
	}
	s := t.lock(key)
	defer s.mu.Unlock()
	s.evicted = t.WriteTicket()
	s.changed = s.evicted
	t.copies.Invalidate(key)
}

// EvictPrefix drops the copies of the keys that start with prefix, which may be
// empty, and voids every ticket.
func (t *Tier) EvictPrefix(prefix string) {
	if t == nil {
		return
	}
	ticket := uint64(t.WriteTicket())
	for old := t.cleared.Load(); old < ticket && !t.cleared.CompareAndSwap(old, ticket); {
		old = t.cleared.Load()
	}
	for i := range t.stripes { // whoever has passed the check stores first
		t.stripes[i].mu.Lock()
		t.stripes[i].mu.Unlock() //nolint:staticcheck // passing through is the point
	}
	for key := range t.copies.Keys() {
		if strings.HasPrefix(key, prefix) {
			t.copies.Invalidate(key)
		}
	}
}
