package corral

import (
	"context"
	"time"

	"github.com/corralcache/corral/internal/lease"
	"github.com/corralcache/corral/internal/limit"
)

// WithLock sets how long a key's lease outlives a holder that has died. The lease
// is the lock that lets only one instance fetch a key. The default is 3 s. A live
// holder renews its lease, so this does not limit how long a fetch may take. ttl must
// be at least 1 ms.
func WithLock(ttl time.Duration) Option {
	return cacheOption(func(c *config) { c.lockTTL, c.unlocked = ttl, false })
}

// WithoutLock turns off leases, and with them every script. A key is then fetched
// once for each process rather than once for the fleet. Delete and Set stop only
// this process's fetches from storing an older value.
func WithoutLock() Option {
	return cacheOption(func(c *config) { c.unlocked = true })
}

// WithFetchLimit lets at most n fetches run at once in this Cache. The default,
// 0, is no limit. Up to 1,024 more wait, within their callers' deadlines, and the
// rest get [ErrOverloaded].
//
// Early refreshes, [KeepFresh] and [Warm] together use at most n/2 of those
// places, but at least one. An early refresh that finds none free is skipped. A fetch
// made inside another shares its place. A fetch frees its place at its timeout, even
// if it keeps running.
func WithFetchLimit(n int) Option {
	return cacheOption(func(c *config) { c.fetchLimit = n })
}

// WithFleetRate lets all instances together start at most perSecond fetches a
// second. The default, 0, is no limit. A batch counts as one fetch. Fetches are
// spaced evenly, at 97 % of the rate so that one that starts late does not exceed
// it. They wait as they do for [WithFetchLimit], and keep their leases meanwhile.
//
// While Redis is away, and under [WithoutLock], each instance keeps to an equal
// share of the rate, by the number of instances that it last heard of.
func WithFleetRate(perSecond float64) Option {
	return cacheOption(func(c *config) { c.fleetRate = perSecond })
}

// WithOutageLimit lets at most n fetches run at once in this Cache because Redis
// is away or too slow. It is for an origin that cannot take the cache's reads.
// Misses while Redis is well are not limited, and by default nothing is.
//
// Further fetches wait for as long as their callers have time, and then get
// [ErrOverloaded]. With 0 they all get it at once. Local copies are still served, for
// as long as [WithLocal] says, and so is a stale value that Redis could still give.
func WithOutageLimit(n int) Option {
	return cacheOption(func(c *config) { c.outageLimit = n })
}

// newRunner returns what runs c's fetches, as yet without a store.
func (c *Cache) newRunner() *lease.Runner {
	r := &lease.Runner{
		Clock: c.clock, Local: c.local, Reporter: &c.report, Goroutines: c.goroutines,
		LeaseTTL: c.lockTTL, ReplicaLag: c.replicaLag, PanicError: panicError,
	}
	r.Queue.Places, r.Queue.OutagePlaces, r.Queue.Turns = c.fetchLimit, c.outageLimit, limit.NewTurns(c.fleetRate)
	return r
}

const (
	censusPeriod = 2 * time.Second
	largeCensus  = 50 // instances, above which each signs in only every other period
)

// joinFleet gives the runner its store, and keeps count of the instances that share a fleet rate.
func (c *Cache) joinFleet() {
	if c.redis == nil {
		c.fetches.Open(c.store, nil)
		return
	}
	if c.fetches.Open(c.store, c.redis); c.fleetRate > 0 {
		skip := false
		new(poller).start(c, censusPeriod, func(ctx context.Context) error {
			if skip {
				skip = false
				return nil
			}
			n, err := c.redis.Census(ctx, 5*censusPeriod)
			skip = n > largeCensus
			if err == nil {
				c.fetches.Queue.Turns.SetInstances(n)
			}
			return err
		})
	}
}
