package corral

import (
	"context"
	"math/rand/v2"
	"sync/atomic"
	"time"

	"github.com/corralcache/corral/internal/entry"
	"github.com/corralcache/corral/internal/rates"
)

// A Tier of [WithAdaptiveTTL] gives its TTL to keys read more than
// ReadsPerMinute times a minute, or to any key if that is 0. Of several that
// apply, the one with the highest rate wins.
type Tier struct {
	ReadsPerMinute int
	TTL            time.Duration
}

var defaultTiers = []Tier{{100, 1200 * time.Second}, {50, 600 * time.Second}, {20, 300 * time.Second}, {0, 30 * time.Second}}

func tierTTL(tiers []Tier, readsPerMinute int) (ttl time.Duration, ok bool) {
	best := -1
	for _, t := range tiers {
		if t.ReadsPerMinute > best && (readsPerMinute > t.ReadsPerMinute || t.ReadsPerMinute == 0) {
			best, ttl = t.ReadsPerMinute, t.TTL
		}
	}
	return ttl, best >= 0
}

// seal completes the header of an entry that is about to be written. It returns
// how long Redis is to keep it: 0 for ever, and less than 0 not at all.
func (r *rules) seal(key string, e *entry.Entry, notAfter entry.Time, givenTTL bool) (keep time.Duration) {
	ttl, grace := r.ttl, max(r.revalidate, r.ifError)
	if e.Kind == entry.NotFound {
		ttl, grace = r.notFoundTTL, 0
	} else if !givenTTL {
		ttl = r.chooseTTL(key)
	}
	if r.earlyExpiry {
		ttl = expireEarly(ttl, rand.Float64())
	}
	ttl = jitter(ttl, r.jitter, rand.Float64())

	now := r.c.store.Now()
	e.Version, e.Written, e.NotAfter = r.version, now, notAfter
	if e.ID == 0 {
		e.ID = entry.NewToken()
	}
	if ttl > 0 {
		ttl = sum(ttl, time.Millisecond-1).Truncate(time.Millisecond)
		e.Expiry, keep = now.Add(ttl), sum(ttl, grace)
	}
	if notAfter == 0 {
		return keep
	}
	left := notAfter.Sub(now)
	if left <= 0 {
		return -1
	}
	if ttl <= 0 {
		e.Expiry = notAfter
		return left
	}
	e.Expiry = min(e.Expiry, notAfter)
	return min(keep, left)
}

// chooseTTL returns the adaptive TTL, or else the tuned one, or else the call's.
func (r *rules) chooseTTL(key string) time.Duration {
	c := r.c
	if r.tiers != nil {
		c.rates.await()
		if ttl, ok := tierTTL(r.tiers, c.rates.meter.PerMinute(key)); ok {
			return ttl
		}
	}
	if r.tuned {
		c.tuned.await()
		if t := c.tuned.table.Load(); t != nil && c.store.Now() < t.until {
			if ttl, ok := t.byGroup[c.groupName(key)]; ok {
				return ttl
			}
		}
	}
	return r.ttl
}

type readRates struct {
	poller
	meter *rates.Meter
}

type tunedTTLs struct {
	poller
	table atomic.Pointer[tunedTable]
}

type tunedTable struct {
	byGroup map[string]time.Duration
	until   entry.Time
}

// Tuned TTLs are announced; this is for when the announcement is not heard.
const tunedPoll = 30 * time.Second

func (s *settings) countsReads() bool { return s.tiers != nil || s.hotRate > 0 }

// startFeatures starts the background work that s needs, unless it is running.
func (c *Cache) startFeatures(s *settings) {
	if s.countsReads() {
		c.rates.once.Do(func() {
			c.rates.meter = rates.New(c.store)
			c.rates.start(c, rates.Interval, c.rates.meter.Exchange)
		})
	}
	if s.tuned {
		c.tuned.once.Do(func() {
			c.tuned.start(c, tunedPoll, c.loadTuned)
			c.store.Listen()
		})
	}
}

func (c *Cache) loadTuned(ctx context.Context) error {
	byGroup, left, err := c.store.LoadTuned(ctx)
	if err == nil {
		c.tuned.table.Store(&tunedTable{byGroup, c.store.Now().Add(left)})
	}
	return err
}
