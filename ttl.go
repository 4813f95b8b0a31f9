package corral

import (
	"context"
	"math/rand/v2"
	"slices"
	"sync/atomic"
	"time"

	"github.com/corralcache/corral/internal/entry"
	"github.com/corralcache/corral/internal/rates"
)

// WithAdaptiveTTL gives keys that are read more often a longer TTL. They cost the
// origin less, and may get staler. The TTL comes from the tier of the key's read
// rate across the fleet, or from the call if no tier applies.
//
// With no tiers given, over 100 reads a minute is 1200 s, over 50 is 600 s, over 20
// is 300 s, and the rest is 30 s. Rates are estimates, and lag in a large fleet: see internal/README.md.
func WithAdaptiveTTL(on bool, tiers ...Tier) EntryOption {
	chosen := defaultTiers
	if !on {
		chosen = nil
	} else if len(tiers) > 0 {
		chosen = slices.Clone(tiers)
	}
	return func(s settings) settings { s.tiers = chosen; return s }
}

// WithTunedTTL uses the TTL that "corral tune" has published for the key's group,
// or the call's if there is none. [WithAdaptiveTTL] overrides it.
func WithTunedTTL(on bool) EntryOption {
	return func(s settings) settings { s.tuned = on; return s }
}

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
func (k *call[T]) seal(e *entry.Entry, ttl time.Duration, notAfter entry.Time) (keep time.Duration) {
	if e.Kind == entry.NotFound {
		ttl = k.notFoundTTL
	} else if ttl < -time.Second && !k.c.report.negativeTTL.Swap(true) {
		k.c.report.warn("corral: a negative ttl means no expiry; if it comes from time.Until, use ExpireAt instead", "ttl", ttl)
	}
	if k.earlyExpiry {
		ttl = expireEarly(ttl, rand.Float64())
	}
	ttl = jitter(ttl, k.jitter, rand.Float64())

	now := k.c.clock.Now()
	e.Version, e.Written, e.NotAfter = k.version, now, notAfter
	if e.ID == 0 {
		e.ID = entry.NewToken()
	}
	if ttl > 0 {
		ttl = entry.Sum(ttl, time.Millisecond-1).Truncate(time.Millisecond)
		e.Expiry, keep = now.Add(ttl), entry.Sum(ttl, k.staleWindow(e))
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
func (k *call[T]) chooseTTL(key string) time.Duration {
	c := k.c
	if k.tiers != nil {
		c.rates.await()
		if ttl, ok := tierTTL(k.tiers, c.rates.meter.PerMinute(key)); ok {
			return ttl
		}
	}
	if k.tuned {
		c.tuned.await()
		if t := c.tuned.table.Load(); t != nil && c.clock.Now() < t.until {
			if ttl, ok := t.byGroup[c.report.groupName(key)]; ok {
				return ttl
			}
		}
	}
	return k.ttl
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
			var fleet rates.Store = rates.Alone{Clock: c.clock}
			if c.redis != nil {
				fleet = c.redis
			}
			c.rates.meter = rates.New(fleet)
			c.rates.start(c, rates.Interval, c.rates.meter.Exchange)
		})
	}
	if s.tuned && c.redis != nil {
		c.tuned.once.Do(func() {
			c.tuned.start(c, tunedPoll, c.loadTuned)
			c.redis.Listen()
		})
	}
}

func (c *Cache) loadTuned(ctx context.Context) error {
	byGroup, left, err := c.redis.LoadTuned(ctx)
	if err == nil {
		c.tuned.table.Store(&tunedTable{byGroup, c.clock.Now().Add(left)})
	}
	return err
}
