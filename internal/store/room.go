package store

import (
	"container/heap"
	"slices"
	"sync/atomic"

	"github.com/cespare/xxhash/v2"

	"github.com/corralcache/corral/internal/entry"
)

// memoryOverhead is the heap that an entry takes beside its key and payload: its
// record, and its share of the table, the deadlines and the ghosts.
const memoryOverhead = 304

const (
	provenReads = 2 // move a record from the recent ones to the proven ones; one may be its writer's
	maxReads    = 3 // that are counted
)

// A record is a key in Memory. Its Entry, Key and DropAt are not changed once it is there.
type record struct {
	entry.Entry
	Key    string
	DropAt entry.Time // what the key's TTL is in Redis; 0 is never

	reads atomic.Int32

	// These belong to the room.
	index      int32  // among the deadlines
	queue      *queue // nil if it has a lease
	prev, next *record
}

func (r *record) countRead() {
	if r.Kind != entry.Absent && r.reads.Load() < maxReads { // so the readers of a hot key write nothing
		r.reads.Add(1)
	}
}

func sizeOf(key string, e *entry.Entry) int64 {
	n := len(key) + len(e.Tags) + len(e.Payload)
	spare := n / 8 // the allocator rounds sizes up, and large ones to whole pages
	if n > 32<<10 {
		spare = max(spare, 8<<10)
	}
	return int64(memoryOverhead + n + spare)
}

// size is 0 for a lease with no value: its fetch may store nothing, and is to evict nothing.
func (r *record) size() int64 {
	if r.Kind == entry.Claimed && r.Token != 0 {
		return 0
	}
	return sizeOf(r.Key, &r.Entry)
}

// A room counts the bytes of Memory's records, and says which is to go next.
//
// It is a form of S3-FIFO. Every write joins the recent records, and is evicted at the end
// of that queue unless it has been read, or its key was evicted not long before. The proven
// ones go round for as long as they are read, and may have two thirds of the bytes. So a
// scan does not evict hot keys, and hot keys do not keep a new value out.
type room struct {
	maxBytes, bytes int64
	recent, proven  queue
	deadlines       deadlines
	ghosts          []uint32 // the hashes of some keys that were evicted
}

// ghost returns the slot for key, and what it holds if key is a ghost.
func (m *room) ghost(key string) (slot *uint32, tag uint32) {
	if n := m.recent.len + m.proven.len + 1; len(m.ghosts) < n {
		m.ghosts = make([]uint32, 2*n)
	}
	hash := xxhash.Sum64String(key)
	return &m.ghosts[hash%uint64(len(m.ghosts))], uint32(hash>>32) | 1
}

func (m *room) add(r *record) {
	if m.bytes += r.size(); r.Token != 0 {
		return
	}
	if m.ghosts != nil {
		if slot, tag := m.ghost(r.Key); *slot == tag {
			*slot = 0
			r.reads.Store(max(r.reads.Load(), provenReads))
		}
	}
	if m.recent.push(r); r.DropAt != 0 {
		heap.Push(&m.deadlines, r)
	}
}

func (m *room) remove(r *record) {
	if m.bytes -= r.size(); r.Token != 0 {
		return
	}
	if r.queue.remove(r); r.DropAt != 0 {
		heap.Remove(&m.deadlines, int(r.index))
	}
}

// runOut returns a record whose time has run out, or nil.
func (m *room) runOut(now entry.Time) *record {
	if len(m.deadlines) == 0 || m.deadlines[0].DropAt > now {
		return nil
	}
	return m.deadlines[0]
}

// leastUseful returns the record to evict, and makes it a ghost. It returns nil if all have leases.
func (m *room) leastUseful() *record {
	for turns := maxReads * (m.bytes/memoryOverhead + 1); ; turns-- { // or busy readers could keep this going
		q, needed := &m.recent, int32(provenReads)
		if m.proven.bytes > m.maxBytes/3*2 || q.first == nil {
			q, needed = &m.proven, 1
		}
		r := q.first
		if r == nil {
			return nil
		} else if r.reads.Load() < needed || turns == 0 {
			slot, tag := m.ghost(r.Key)
			*slot = tag
			return r
		}
		r.reads.Add(-1)
		q.remove(r)
		m.proven.push(r)
	}
}

// A queue is records, the oldest first.
type queue struct {
	first, last *record
	len         int
	bytes       int64
}

func (q *queue) push(r *record) {
	if r.queue, r.prev = q, q.last; q.last == nil {
		q.first = r
	} else {
		q.last.next = r
	}
	q.last, q.len, q.bytes = r, q.len+1, q.bytes+r.size()
}

func (q *queue) remove(r *record) {
	if r.prev == nil {
		q.first = r.next
	} else {
		r.prev.next = r.next
	}
	if r.next == nil {
		q.last = r.prev
	} else {
		r.next.prev = r.prev
	}
	r.queue, r.prev, r.next = nil, nil, nil
	q.len, q.bytes = q.len-1, q.bytes-r.size()
}

// deadlines is a [heap.Interface] of records, by DropAt.
type deadlines []*record

func (d *deadlines) Len() int           { return len(*d) }
func (d *deadlines) Less(i, j int) bool { return (*d)[i].DropAt < (*d)[j].DropAt }

func (d *deadlines) Swap(i, j int) {
	s := *d
	s[i], s[j] = s[j], s[i]
	s[i].index, s[j].index = int32(i), int32(j)
}

func (d *deadlines) Push(r any) {
	r.(*record).index = int32(len(*d))
	*d = append(*d, r.(*record))
}

func (d *deadlines) Pop() any {
	if *d = slices.Delete(*d, len(*d)-1, len(*d)); len(*d) < cap(*d)/4 {
		*d = slices.Clone(*d)
	}
	return nil // nobody asks for it
}
