package corral

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"github.com/corralcache/corral/internal/entry"
	"github.com/corralcache/corral/internal/lease"
	"github.com/corralcache/corral/internal/link"
)

// Stats are a Cache's counts since [New]. A batch counts as one read for each
// id, and as one fetch.
type Stats struct {
	Hits         uint64 // reads answered from the cache, which include:
	LocalHits    uint64 //  - values from the local tier
	StaleHits    uint64 //  - values past their expiry
	NotFoundHits uint64 //  - not-found answers
	Misses       uint64
	Coalesced    uint64 // misses that joined another in this process: calls saved

	Fetches     uint64
	Refreshes   uint64 // fetches that no miss asked for
	FetchErrors uint64 // a not-found answer or a Permanent error is not one
	Overloaded  uint64 // fetches refused with ErrOverloaded

	LockWaits uint64 // waits for another holder of a key's lease
	Takeovers uint64 // those that ended in taking the lease
	Revoked   uint64 // results not stored, because the key was deleted or set meanwhile

	RedisErrors    uint64 // failed or skipped operations, and keys of another type
	Undecodable    uint64 // stored strings that were foreign, truncated or not of the type asked for
	Unstorable     uint64 // values that could not be encoded, or were too large
	DroppedDeletes uint64 // failed writes that there was no room to make up for

	PendingDeletes int // now waiting for Redis to come back
	OpenBreakers   int // shards now being skipped

	Evictions uint64 // entries that NewInMemory dropped before their time, to make room

	Mismatches uint64 // values that WithVerification found to have changed with no write of their key

	DeletedTags uint64 // given to DeleteTags
	TagMisses   uint64 // misses that found an entry whose tag was deleted, or had lost its key
}

// reporter is the state behind Stats, the log and the observers. Its exported
// methods are those of lease.Reporter.
type reporter struct {
	config *config
	clock  *entry.Clock

	redisHits, staleHits, notFoundHits, misses, coalesced          atomic.Uint64
	fetches, refreshes, fetchErrors, lockWaits, takeovers, revoked atomic.Uint64
	evictions, mismatches, deletedTags, tagMisses                  atomic.Uint64

	faults      [faultKinds]faultLog
	negativeTTL atomic.Bool // has been warned of
	groups      names[string, *group]
	other       group
	codecs      codecNames
	mismatched  names[[2]string, struct{}] // the groups and paths that have been logged

	levels sync.Mutex // so that the last event has the latest level
}

// Stats returns the counts so far.
func (c *Cache) Stats() Stats {
	if c == nil || c.store == nil {
		return Stats{}
	}
	r := &c.report
	s := Stats{
		LocalHits:      c.local.Hits(),
		StaleHits:      r.staleHits.Load(),
		NotFoundHits:   r.notFoundHits.Load(),
		Misses:         r.misses.Load(),
		Coalesced:      r.coalesced.Load(),
		Fetches:        r.fetches.Load(),
		Refreshes:      r.refreshes.Load(),
		FetchErrors:    r.fetchErrors.Load(),
		Overloaded:     r.faults[faultOverloaded].count.Load(),
		LockWaits:      r.lockWaits.Load(),
		Takeovers:      r.takeovers.Load(),
		Revoked:        r.revoked.Load(),
		RedisErrors:    r.faults[faultRedis].count.Load() + r.faults[faultWrongType].count.Load(),
		Undecodable:    r.faults[faultUndecodable].count.Load(),
		Unstorable:     r.faults[faultUnstorable].count.Load(),
		DroppedDeletes: r.faults[faultDropped].count.Load(),
		PendingDeletes: c.store.Pending(),
		OpenBreakers:   c.store.OpenBreakers(),
		Evictions:      r.evictions.Load(),
		Mismatches:     r.mismatches.Load(),
		DeletedTags:    r.deletedTags.Load(),
		TagMisses:      r.tagMisses.Load(),
	}
	s.Hits = r.redisHits.Load() + s.LocalHits + s.StaleHits + s.NotFoundHits
	return s
}

// served counts the end of a read.
func (k *call[T]) served(ctx context.Context, r *reading[T]) {
	report := &k.c.report
	if r.entry.Provisional() {
		lease.ReadProvisional(ctx)
	}
	k.c.passOnTags(ctx, &r.entry)
	var outcome string
	switch {
	case r.freshness == lease.Stale:
		report.staleHits.Add(1)
		outcome = "stale"
	case r.freshness != lease.Fresh || r.missed:
		if report.misses.Add(1); r.tagMiss {
			report.tagMisses.Add(1)
			report.observe(ctx, Event{Kind: EventTagMiss, Key: r.key})
		}
		outcome = "miss"
	case r.entry.Kind == entry.NotFound:
		report.notFoundHits.Add(1)
		outcome = "not_found"
	case r.local:
		k.c.local.CountHit()
		outcome = "local"
	default:
		report.redisHits.Add(1)
		outcome = "redis"
	}
	if len(k.c.observers) > 0 {
		var age time.Duration
		if outcome != "miss" {
			age = max(r.at.Sub(r.entry.Written), 0)
		}
		report.observe(ctx, Event{Kind: EventRequest, Key: r.key, Group: r.group, Outcome: outcome, Duration: age})
	}
}

func (r *reporter) Joined(ctx, fetch context.Context, key string) {
	if r.coalesced.Add(1); fetch != nil && len(r.config.observers) > 0 {
		ctx = link.With(ctx, func() []context.Context { return []context.Context{fetch} })
	}
	r.observe(ctx, Event{Kind: EventCoalesced, Key: key})
}

func (r *reporter) Waited(ctx context.Context, key, outcome string, d time.Duration) {
	r.lockWaits.Add(1)
	if outcome == "takeover" {
		r.takeovers.Add(1)
	}
	r.observe(ctx, Event{Kind: EventLockWait, Key: key, Outcome: outcome, Duration: d})
}

func (r *reporter) FetchStarting(ctx context.Context, f lease.Report) context.Context {
	r.fetches.Add(1)
	if f.Refresh {
		r.refreshes.Add(1)
	}
	if len(r.config.observers) > 0 {
		ctx = link.With(ctx, f.Callers)
	}
	return r.observe(ctx, Event{Kind: EventFetchStart, Key: f.Key, Count: f.Keys, Cause: f.Cause, Background: f.Background})
}

func (r *reporter) FetchEnded(ctx context.Context, f lease.Report, end *lease.Fetched, took time.Duration) {
	event := Event{
		Kind: EventFetchEnd, Key: f.Key, Count: f.Keys, Cause: f.Cause, Background: f.Background,
		Outcome: string(end.Outcome), Duration: took,
	}
	if end.Failed() {
		r.fetchErrors.Add(1)
		event.Err = end.Err
	}
	r.observe(ctx, event)
}

func (r *reporter) Revoked(ctx context.Context, key, cause string) {
	r.revoked.Add(1)
	r.observe(ctx, Event{Kind: EventWrite, Key: key, Cause: cause, Outcome: "revoked"})
}

func (r *reporter) evicted(key string) {
	r.evictions.Add(1)
	r.observe(context.Background(), Event{Kind: EventEviction, Key: key})
}

// level reports a number that goes up and down.
func (r *reporter) level(kind EventKind, level func() int) {
	r.levels.Lock()
	defer r.levels.Unlock()
	r.observe(context.Background(), Event{Kind: kind, Count: level()})
}
