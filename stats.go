package corral

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"github.com/corralcache/corral/internal/entry"
)

// Stats are a Cache's counts since [New]. A batch counts once for each id,
// except as a fetch.
type Stats struct {
	Hits         uint64 // reads answered from the cache, which include:
	LocalHits    uint64 //  - values from the local tier
	StaleHits    uint64 //  - values past their expiry
	NotFoundHits uint64 //  - not-found answers
	Misses       uint64
	Coalesced    uint64 // misses that joined another in this process: calls saved

	Fetches     uint64
	Refreshes   uint64 // fetches that no miss asked for
	FetchErrors uint64
	Overloaded  uint64 // fetches refused with ErrOverloaded

	LockWaits uint64 // waits for another holder of a key's lock
	Takeovers uint64 // those that ended in taking the lock
	Revoked   uint64 // results not stored, because the key was deleted or set meanwhile

	RedisErrors    uint64 // failed or skipped operations, and keys of another type
	Undecodable    uint64 // stored strings that were foreign, truncated or not of the type asked for
	Unstorable     uint64 // values that could not be encoded, or were too large
	DroppedDeletes uint64 // failed writes that there was no room to make up for

	PendingDeletes int // now waiting for Redis to come back
	OpenBreakers   int // shards now being skipped
}

// reporter is the state behind Stats, the log and the observers.
type reporter struct {
	redisHits, staleHits, notFoundHits, misses, coalesced          atomic.Uint64
	fetches, refreshes, fetchErrors, lockWaits, takeovers, revoked atomic.Uint64

	faults [faultKinds]faultLog

	levelsMu sync.Mutex // so that the last event has the latest level

	groupsMu sync.RWMutex
	groups   map[string]string
}

// Stats returns the counts so far.
func (c *Cache) Stats() Stats {
	if c == nil || c.store == nil {
		return Stats{}
	}
	r := &c.reporter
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
	}
	s.Hits = r.redisHits.Load() + s.LocalHits + s.StaleHits + s.NotFoundHits
	return s
}

// served counts the end of a read.
func (r *rules) served(ctx context.Context, s *sight) {
	rep := &r.c.reporter
	var outcome string
	switch {
	case s.state == stale:
		rep.staleHits.Add(1)
		outcome = "stale"
	case s.state != fresh || s.late:
		rep.misses.Add(1)
		outcome = "miss"
	case s.entry.Kind == entry.NotFound:
		rep.notFoundHits.Add(1)
		outcome = "not_found"
	case s.local:
		r.c.local.CountHit()
		outcome = "local"
	default:
		rep.redisHits.Add(1)
		outcome = "redis"
	}
	if len(r.c.observers) > 0 {
		var age time.Duration
		if outcome != "miss" {
			age = max(s.at.Sub(s.entry.Written), 0)
		}
		r.c.observe(ctx, Event{Kind: EventRequest, Key: s.key, Outcome: outcome, Duration: age})
	}
}
