package store

import (
	"context"
	"errors"
	"math"
	"runtime"
	"strings"
	"sync"
	"time"
	"weak"

	"github.com/maypok86/otter/v2"

	"github.com/corralcache/corral/internal/entry"
)

// ErrTooLarge is Memory's error for an entry that would not fit even alone.
var ErrTooLarge = errors.New("the entry is larger than the whole in-memory cache")

// Records that have run out are freed so many at a time, and at most so often when no write needs their room.
const (
	sweepStep  = 1024
	sweepPause = time.Second
)

// Memory is a Store for one process. It evicts entries to stay within its size,
// but never one that has a lease. A lease needs no TTL, because its holder cannot
// die and leave the Store behind. It has one timer, and no goroutine that waits.
type Memory struct {
	// Evicted, if it is set before the Store is used, is told of each answer that
	// has made room for another before its time. It is called with no lock held.
	Evicted func(key string)

	Lag time.Duration // as in Config

	tagHistory
	records *otter.Cache[string, *record] // only as a map, which plain reads need no lock for

	mu      sync.Mutex
	room    room
	evicted []string   // since mu was locked
	forgot  entry.Time // the last deletion of a tag whose key has been evicted
	sweeper *time.Timer
	sweepAt entry.Time // 0 if sweeper is not set
}

// NewMemory returns a Store of about maxBytes, which must be positive.
func NewMemory(maxBytes int64, clock *entry.Clock, events Events) *Memory {
	m := &Memory{room: room{maxBytes: maxBytes}, records: otter.Must(&otter.Options[string, *record]{})}
	m.clock, m.events, m.hold = clock, events, m.holdTags
	self := weak.Make(m) // a Store that nobody closes is still garbage
	m.sweeper = time.AfterFunc(math.MaxInt64, func() {
		for m := self.Value(); m != nil && m.sweep(); {
			runtime.Gosched()
		}
	})
	m.sweeper.Stop()
	return m
}

// sweep frees some records that have run out, and reports whether there may be more.
func (m *Memory) sweep() bool {
	m.mu.Lock()
	defer m.unlock()
	m.sweepAt = 0
	for range sweepStep {
		r := m.room.runOut(m.clock.Now())
		if r == nil {
			return false
		}
		m.removeLocked(r.Key)
	}
	return true
}

// unlock ends a change: it sets the timer for the next sweep, and reports the evictions.
func (m *Memory) unlock() {
	if len(m.room.deadlines) > 0 {
		if first := m.room.deadlines[0].DropAt; m.sweepAt == 0 || first.Add(sweepPause) < m.sweepAt {
			now := m.clock.Now()
			m.sweepAt = max(first, now.Add(sweepPause))
			m.sweeper.Reset(m.sweepAt.Sub(now))
		}
	}
	evicted := m.evicted
	m.evicted = nil
	m.mu.Unlock()
	for _, key := range evicted {
		m.Evicted(key)
	}
}

var noRecord = &record{}

// get returns the record of key. It is Absent if there is none, or it has run out.
func (m *Memory) get(key string) *record {
	r, ok := m.records.GetIfPresent(key)
	if !ok || r.Token == 0 && r.DropAt != 0 && m.clock.Now() >= r.DropAt {
		return noRecord
	}
	return r
}

func (m *Memory) removeLocked(key string) {
	if r, ok := m.records.Invalidate(key); ok {
		m.room.remove(r)
	}
}

// setLocked gives key a new record, and makes room for it.
func (m *Memory) setLocked(key string, e *entry.Entry, dropAt entry.Time) {
	r := &record{Entry: *e, Key: strings.Clone(key), DropAt: dropAt}
	if old, ok := m.records.GetIfPresent(key); ok {
		if r.reads.Store(old.reads.Load()); old.queue == &m.room.proven {
			r.reads.Store(max(old.reads.Load(), provenReads))
		}
		m.room.remove(old)
	}
	for size := r.size(); size > m.room.maxBytes-m.room.bytes; {
		next := m.room.runOut(m.clock.Now())
		if next == nil {
			if next = m.room.leastUseful(); next == nil {
				break
			} else if _, isTag := tagOf(next.Key); isTag {
				m.forgot = max(m.forgot, next.tagState().Deleted)
			} else if next.Answers() && m.Evicted != nil {
				m.evicted = append(m.evicted, next.Key)
			}
		}
		m.removeLocked(next.Key)
	}
	m.room.add(r)
	m.records.Set(r.Key, r)
}

// putLocked replaces the value of key with e, or with none if e is too large. If the
// key's mark lasts beyond since, it is carried over to e, which is then shortened.
func (m *Memory) putLocked(key string, e *entry.Entry, keep time.Duration, since entry.Time) error {
	now, mark := m.clock.Now(), m.get(key).Unsettled
	if mark > since {
		e.Unsettled = mark
		e.Shorten(now)
	}
	switch {
	case sizeOf(key, e) > m.room.maxBytes:
		m.blankLocked(key, e.Unsettled)
		return ErrTooLarge
	case keep > 0:
		m.setLocked(key, e, max(now.Add(keep), e.Unsettled))
	default:
		m.setLocked(key, e, 0)
	}
	return nil
}

// blankLocked leaves key with nothing but a mark, if that is still to come.
func (m *Memory) blankLocked(key string, mark entry.Time) {
	if mark > m.clock.Now() {
		m.setLocked(key, &entry.Entry{Kind: entry.Blank, ID: entry.NewToken(), Unsettled: mark}, mark)
	} else {
		m.removeLocked(key)
	}
}

// Read implements Store.
func (m *Memory) Read(ctx context.Context, key string) Reading {
	if err := ctx.Err(); err != nil {
		return Reading{Err: err}
	}
	r := m.get(key)
	if r.Answers() {
		r.countRead()
	}
	return m.reading(r)
}

func (m *Memory) reading(r *record) Reading {
	if r.Tags == "" {
		return Reading{Entry: r.Entry}
	}
	return m.check(Reading{Entry: r.Entry}, m.readTag)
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
	defer m.unlock()
	holder := Holder(entry.NewToken())
	for i := range claims {
		c := &claims[i]
		r := m.get(c.Key)
		e := r.Entry
		if e.Kind == entry.Absent {
			e.Kind, e.ID, c.Won = entry.Claimed, entry.NewToken(), !c.RefreshOnly
		} else {
			c.Won = e.Token == 0 && strings.HasPrefix(field(e.ID), c.seenID()) && (!c.HeedBackoff || e.RetryAfter <= m.clock.Now())
		}
		if c.Won {
			c.Token = newToken(holder)
			e.Token, e.Deadline = c.Token, math.MaxInt64
			m.setLocked(c.Key, &e, r.DropAt)
		}
	}
}

// Watch implements Store.
func (m *Memory) Watch(watches []Watch) {
	for i := range watches {
		w := &watches[i]
		if w.Reading = m.reading(m.get(w.Key)); w.Entry.Token != 0 {
			w.Held = time.Hour
		}
	}
}

// Renew implements Store.
func (m *Memory) Renew([]Lease, time.Duration) error { return nil }

// Commit implements Store.
func (m *Memory) Commit(writes []Write) {
	m.mu.Lock()
	defer m.unlock()
	for i := range writes {
		w := &writes[i]
		switch r := m.get(w.Key); {
		case r.Lease() != w.Token || w.Replaces != 0 && r.ID != w.Replaces:
			w.Err = ErrRevoked
		case w.Entry == nil:
			m.blankLocked(w.Key, r.Unsettled)
		default:
			e := *w.Entry
			if r.Token != w.Token {
				e.Outdate(m.clock.Now())
			}
			w.Err = m.putLocked(w.Key, &e, w.Keep, e.Written.Add(-e.Delta))
			w.Shortened = e.Outdated || e.NotAfter != w.Entry.NotAfter
		}
	}
}

// Release implements Store.
func (m *Memory) Release(releases []Release) {
	m.mu.Lock()
	defer m.unlock()
	for _, release := range releases {
		switch r := m.get(release.Key); {
		case r.Lease() != release.Token:
		case r.Kind == entry.Claimed && !release.keepsHeader():
			m.removeLocked(release.Key)
		default:
			e, dropAt := r.Entry, r.DropAt
			if e.Kind == entry.Claimed {
				dropAt = m.clock.Now().Add(keepHeader)
			}
			e.Token, e.Deadline, e.RetryAfter, e.Failures = 0, 0, release.RetryAfter, release.Failures
			m.setLocked(release.Key, &e, dropAt)
		}
	}
}

// Set implements Store.
func (m *Memory) Set(ctx context.Context, key string, e *entry.Entry, keep time.Duration) error {
	own := *e
	keep, _ = m.confirmSet(&own, markFor(&own, keep, m.Lag, m.clock.Now()), m.Lag, m.Moment()) // it cannot fail
	m.mu.Lock()
	now := m.clock.Now()
	err := m.putLocked(key, &own, keep, now.Add(m.Lag))
	m.unlock()
	m.events.Changed(key)
	return errors.Join(err, ctx.Err())
}

// Invalidate implements Store.
func (m *Memory) Invalidate(ctx context.Context, keys []string, how Invalidation) error {
	for _, key := range keys {
		if m.invalidate(key, how) {
			m.events.Changed(key)
		}
	}
	return ctx.Err()
}

// RenewMarks implements Store.
func (m *Memory) RenewMarks(keys []string, hold time.Duration) error {
	return m.Invalidate(context.Background(), keys, Invalidation{Extend, hold})
}

// invalidate does what invalidateScript does, and reports whether it has ended a value.
func (m *Memory) invalidate(key string, how Invalidation) (ended bool) {
	m.mu.Lock()
	defer m.unlock()
	r, now := m.get(key), m.clock.Now()
	e, dropAt, till := r.Entry, r.DropAt, max(r.Unsettled, now.Add(entry.Sum(how.Hold, m.Lag)))
	if tag, ok := tagOf(key); ok {
		return m.deleteTagLocked(tag, how.Action, till)
	}
	switch {
	case how.Action == Extend && e.Unsettled > now && (e.Kind == entry.Blank || e.Expiry != 0 && e.Expiry <= now.Add(entry.Brief)):
	case how.Action == Outdate && e.Kind != entry.Absent && (e.Kind != entry.Claimed || till <= now):
		if e.Outdate(now); e.Unsettled <= now && till > now {
			e.ID ^= entry.NewToken() << 32
		}
	default:
		m.blankLocked(key, till)
		return true
	}
	if till > now {
		e.Unsettled = till
	}
	if dropAt != 0 {
		dropAt = max(dropAt, e.Unsettled)
	}
	m.setLocked(key, &e, dropAt)
	return how.Action == Outdate
}

// DeletePrefix implements Store.
func (m *Memory) DeletePrefix(ctx context.Context, prefix string) error {
	defer m.events.PrefixChanged(prefix)
	for key := range m.records.Keys() {
		if ctx.Err() != nil {
			break
		}
		if _, isTag := tagOf(key); strings.HasPrefix(key, prefix) && !isTag {
			m.mu.Lock()
			m.removeLocked(key)
			m.unlock()
		}
	}
	return ctx.Err()
}

// Outage implements Store.
func (m *Memory) Outage(string) *Outage { return nil }

// Lockless implements Store.
func (m *Memory) Lockless() bool { return false }

// Pending implements Store.
func (m *Memory) Pending() int { return 0 }

// OpenBreakers implements Store.
func (m *Memory) OpenBreakers() int { return 0 }

// Close implements Store.
func (m *Memory) Close() (undeleted int) {
	m.mu.Lock()
	defer m.unlock()
	m.sweeper.Stop()
	m.records.InvalidateAll()
	m.room = room{maxBytes: m.room.maxBytes}
	return 0
}
