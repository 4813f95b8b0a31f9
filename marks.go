package corral

import (
	"context"
	"errors"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/corralcache/corral/internal/entry"
	"github.com/corralcache/corral/internal/lease"
	"github.com/corralcache/corral/internal/store"
)

// WithReplicaLag says that a fetch may read a replica that is up to d behind. A write then
// marks its key or tag for d, whether that is cached or not. A value whose fetch begins in that time
// lasts at most 1 s, with no stale window, and [RecentlyChanged] is true in the fetch.
//
// d is at most 24 hours. Give it to every instance that writes. [Cache.DeletePrefix] and
// [Refresh] mark nothing.
func WithReplicaLag(d time.Duration) Option {
	return cacheOption(func(c *config) { c.replicaLag = d })
}

// RecentlyChanged reports, inside a fetch, whether a replica may not have the last write of
// its key yet (see [WithReplicaLag]). The fetch should then ask the primary, so that users
// read their own writes. In a batch it is true if that holds for any id.
//
// The same goes for the tags of the key's last entry, and those that the fetch has so far.
// For the latter it reads Redis, so call [Tag] first, and RecentlyChanged once.
//
// It is also true inside a [Cache.Transaction], and in any fetch of a key that one has
// written, until shortly after its end.
func RecentlyChanged(ctx context.Context) bool {
	return ctx != nil && (lease.Unsettled(ctx) || inTransaction(ctx))
}

// markOf returns the mark that r has found on its key, if that is still to come.
func (k *call[T]) markOf(r *reading[T]) entry.Time {
	mark := max(r.entry.MarkAt(r.at), r.ownMark)
	if k.c.replicaLag > 0 && errors.Is(r.readErr, store.ErrPending) { // this instance's write has yet to leave one
		mark = max(mark, r.at.Add(k.c.replicaLag))
	}
	return mark
}

// A transaction's marks last for several renewals, so that one may fail. Renewing many takes time too.
const (
	markTick     = 250 * time.Millisecond
	marksPerTick = 5000
	markRenewals = 5
)

// heldMarks renews the marks of the keys that open transactions have written. A mark runs
// out by itself, so a writer that dies leaves none for long, and none can release another's.
type heldMarks struct {
	count atomic.Int64 // len(holders), which needs no lock

	mu      sync.Mutex
	holders map[string]int // nil unless a goroutine is renewing
}

// period returns the ticks from one renewal to the next.
func (m *heldMarks) period() int64 { return 1 + m.count.Load()/marksPerTick }

// length returns how long a mark is to last, beside the replica lag.
func (m *heldMarks) length() time.Duration {
	return markRenewals * time.Duration(m.period()) * markTick
}

func (m *heldMarks) hold(c *Cache, key string) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.holders == nil {
		m.holders = map[string]int{}
		c.goroutines.Go(func() { m.renew(c) })
	}
	m.holders[key]++
	m.count.Store(int64(len(m.holders)))
}

func (m *heldMarks) release(keys []string) {
	m.mu.Lock()
	defer m.mu.Unlock()
	for _, key := range keys {
		if m.holders[key]--; m.holders[key] == 0 {
			delete(m.holders, key)
		}
	}
	m.count.Store(int64(len(m.holders)))
}

// renew goes on until a period ends with no key held.
func (m *heldMarks) renew(c *Cache) {
	for tick, left := time.After(markTick), int64(1); ; {
		select {
		case <-tick:
		case <-c.goroutines.Context().Done():
			return
		}
		tick, left = time.After(markTick), min(left, m.period())-1 // new marks are shorter once many have been released
		if left > 0 {
			continue
		}
		left = m.period()
		keys := m.take()
		if len(keys) == 0 {
			return
		}
		if err := c.store.RenewMarks(keys, m.length()); err != nil {
			c.report.StoreFailed(context.Background(), keys[0], err)
		}
	}
}

// take returns the keys that are held. If there are none, the renewing is to end.
func (m *heldMarks) take() []string {
	m.mu.Lock()
	defer m.mu.Unlock()
	if len(m.holders) == 0 {
		m.holders = nil
	}
	return slices.Collect(maps.Keys(m.holders))
}
