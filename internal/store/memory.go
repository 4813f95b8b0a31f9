package store

import (
	"context"
	"errors"
	"math"
	"strings"
	"sync"
	"time"

	"github.com/maypok86/otter/v2"

	"github.com/corralcache/corral/internal/entry"
)

// ErrTooLarge is Memory's error for an entry that would not fit even alone.
var ErrTooLarge = errors.New("the entry is larger than the whole in-memory cache")

// memoryOverhead is the heap that an entry takes beside its key and payload: its
// record, otter's node, and its share of otter's table and frequency sketch.
const memoryOverhead = 288

// Memory is a Store for one process. It evicts entries to stay within its size,
// but never one that has a lease. A lease needs no TTL, because its holder cannot
// die and leave the Store behind. It starts no goroutines.
type Memory struct {
	clock    *entry.Clock
	events   Events
	maxBytes int64

	mu      sync.Mutex // makes reading a record and replacing it one step; plain reads do without
	records *otter.Cache[string, *record]
}

// A record is not changed once it is in the Store.
type record struct {
	entry.Entry
	dropAt entry.Time // what the key's TTL is in Redis; 0 is never
}

// NewMemory returns a Store of about maxBytes, which must be positive.
func NewMemory(maxBytes int64, clock *entry.Clock, events Events) *Memory {
	return &Memory{clock: clock, events: events, maxBytes: maxBytes, records: otter.Must(&otter.Options[string, *record]{
		MaximumWeight: uint64(maxBytes),
		Executor:      func(upkeep func()) { upkeep() },
		Weigher: func(key string, r *record) uint32 {
			if r.Token != 0 {
				return 0 // which otter never evicts
			}
			return uint32(min(sizeOf(key, &r.Entry), math.MaxInt32))
		},
	})}
}

func sizeOf(key string, e *entry.Entry) int64 {
	n := len(key) + len(e.Payload)
	return int64(memoryOverhead + n + n/8) // the allocator rounds sizes up
}

// get returns the record of key. It is Absent if there is none, or it has run out.
func (m *Memory) get(key string) record {
	r, ok := m.records.GetIfPresent(key)
	if !ok || r.Token == 0 && r.dropAt != 0 && m.clock.Now() >= r.dropAt {
		return record{}
	}
	return *r
}

// putLocked replaces the record of key with e, or with none if e is nil or too large.
func (m *Memory) putLocked(key string, e *entry.Entry, keep time.Duration) error {
	if e == nil || sizeOf(key, e) > m.maxBytes {
		if m.records.Invalidate(key); e != nil {
			return ErrTooLarge
		}
		return nil
	}
	r := &record{Entry: *e}
	if keep > 0 {
		r.dropAt = m.clock.Now().Add(keep)
	}
	m.records.Set(strings.Clone(key), r)
	return nil
}

// Read implements Store.
func (m *Memory) Read(ctx context.Context, key string) Reading {
	if err := ctx.Err(); err != nil {
		return Reading{Err: err}
	}
	return Reading{Entry: m.get(key).Entry}
}

// ReadMany implements Store.
func (m *Memory) ReadMany(ctx context.Context, keys []string) []Reading {
	readings := make([]Reading, len(keys))
	for i, key := range keys {
		readings[i] = m.Read(ctx, key)
	}
	return readings
}

// Claim implements Store.
func (m *Memory) Claim(claims []Claim, _ time.Duration) {
	m.mu.Lock()
	defer m.mu.Unlock()
	holder := Holder(entry.NewToken())
	for i := range claims {
		c := &claims[i]
		r := m.get(c.Key)
		if r.Kind == entry.Absent {
			r.Kind, r.ID, c.Won = entry.Claimed, entry.NewToken(), !c.RefreshOnly
		} else {
			c.Won = r.Token == 0 && r.ID == c.Seen.ID && (!c.HeedBackoff || r.RetryAfter <= m.clock.Now())
		}
		if c.Won {
			c.Token = newToken(holder)
			r.Token, r.Deadline = c.Token, math.MaxInt64
			m.records.Set(c.Key, &r)
		}
	}
}

// Watch implements Store.
func (m *Memory) Watch(watches []Watch) {
	for i := range watches {
		w := &watches[i]
		if w.Entry = m.get(w.Key).Entry; w.Entry.Token != 0 {
			w.Held = time.Hour
		}
	}
}

// Renew implements Store.
func (m *Memory) Renew([]Lease, time.Duration) error { return nil }

// Commit implements Store. Every write has a token, since every claim is given one.
func (m *Memory) Commit(writes []Write) {
	m.mu.Lock()
	defer m.mu.Unlock()
	for i := range writes {
		if w := &writes[i]; m.get(w.Key).Token == w.Token {
			w.Err = m.putLocked(w.Key, w.Entry, w.Keep)
		} else {
			w.Err = ErrRevoked
		}
	}
}

// Release implements Store.
func (m *Memory) Release(releases []Release) {
	m.mu.Lock()
	defer m.mu.Unlock()
	for _, release := range releases {
		switch r := m.get(release.Key); {
		case r.Token != release.Token:
		case r.Kind == entry.Claimed && !release.keepsHeader():
			m.records.Invalidate(release.Key)
		default:
			if r.Kind == entry.Claimed {
				r.dropAt = m.clock.Now().Add(keepHeader)
			}
			r.Token, r.Deadline, r.RetryAfter, r.Failures = 0, 0, release.RetryAfter, release.Failures
			m.records.Set(release.Key, &r)
		}
	}
}

// Set implements Store.
func (m *Memory) Set(ctx context.Context, key string, e *entry.Entry, keep time.Duration) error {
	return errors.Join(m.write(key, e, keep), ctx.Err())
}

// Delete implements Store.
func (m *Memory) Delete(ctx context.Context, keys []string) error {
	for _, key := range keys {
		_ = m.write(key, nil, 0) // only an entry can be too large
	}
	return ctx.Err()
}

func (m *Memory) write(key string, e *entry.Entry, keep time.Duration) error {
	m.mu.Lock()
	err := m.putLocked(key, e, keep)
	m.mu.Unlock()
	m.events.Changed(key)
	return err
}

// DeletePrefix implements Store.
func (m *Memory) DeletePrefix(ctx context.Context, prefix string) error {
	defer m.events.PrefixChanged(prefix)
	for key := range m.records.Keys() {
		if ctx.Err() != nil {
			break
		}
		if strings.HasPrefix(key, prefix) {
			m.mu.Lock()
			m.records.Invalidate(key)
			m.mu.Unlock()
		}
	}
	return ctx.Err()
}

// Outage implements Store.
func (m *Memory) Outage(string) *Outage { return nil }

// Lockless implements Store.
func (m *Memory) Lockless() bool { return false }

// Announced implements Store. Every holder is in this process.
func (m *Memory) Announced() bool { return true }

// Pending implements Store.
func (m *Memory) Pending() int { return 0 }

// OpenBreakers implements Store.
func (m *Memory) OpenBreakers() int { return 0 }

// Close implements Store.
func (m *Memory) Close() (undeleted int) {
	m.records.InvalidateAll()
	return 0
}
