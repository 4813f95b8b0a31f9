package local

import (
	"hash/maphash"
	"sync"
	"sync/atomic"
)

// deletedTags remembers the tags that were deleted lately. A tag may have any number of
// copies, so none is looked for: each finds out at its next hit.
type deletedTags struct {
	latest atomic.Uint64 // the ticket of the last deletion
	mu     sync.Mutex    // of the writers
	slots  *[1 << 14]atomic.Pointer[deletion]
}

// A deletion is the last of the tags that hash to one slot.
type deletion struct {
	hash     uint64
	at, prev Ticket // prev is of the last deletion of any other tag of the slot
}

func (t *Tier) evictTag(tag string) {
	d := &t.tags
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.slots == nil {
		d.slots = new([1 << 14]atomic.Pointer[deletion])
	}
	next := &deletion{hash: maphash.String(t.seed, tag), at: t.WriteTicket()}
	slot := &d.slots[next.hash%uint64(len(d.slots))]
	if last := slot.Load(); last != nil && last.hash == next.hash {
		next.prev = last.prev
	} else if last != nil {
		next.prev = last.at
	}
	slot.Store(next)
	d.latest.Store(uint64(next.at))
}

// tagsHold reports whether none of c's tags can have been deleted since its ticket was taken.
func (t *Tier) tagsHold(c *Copy) bool {
	latest, checked := t.tags.latest.Load(), Ticket(c.checked.Load())
	if Ticket(latest) <= checked {
		return true
	}
	for tag := range c.Entry.Tags.All() {
		hash := maphash.String(t.seed, tag)
		if last := t.tags.slots[hash%uint64(len(t.tags.slots))].Load(); last != nil && (last.prev > checked || last.hash == hash && last.at > checked) {
			return false
		}
	}
	c.checked.Store(latest)
	return true
}
