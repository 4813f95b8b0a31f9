package simtest

import (
	"testing"
	"time"

	"github.com/cespare/xxhash/v2"

	"github.com/corralcache/corral"
)

type contender struct {
	name  string
	start func(*world, scenario) fleet
}

// The others are judged against the first, which has no rate limit and no stale values.
var contenders = []contender{
	{"hand", func(w *world, s scenario) fleet {
		if s.limits {
			return w.handWritten(s.instances, originPool)
		}
		return w.handWritten(s.instances, 0)
	}},
	{"fetch", func(w *world, s scenario) fleet {
		return w.fetchers(w.caches(s.instances, s.options()...), s.entryOptions()...)
	}},
	{"loader", func(w *world, s scenario) fleet {
		return w.loaders(w.caches(s.instances, s.options()...), s.entryOptions()...)
	}},
}

// options sets the limits to what the origin can take when it is well.
func (s scenario) options() []corral.Option {
	if !s.limits {
		return nil
	}
	return []corral.Option{corral.WithFetchLimit(originPool), corral.WithFleetRate(originPool / s.queryTime.Seconds())}
}

func (s scenario) entryOptions() []corral.EntryOption {
	if !s.stale {
		return nil
	}
	return []corral.EntryOption{corral.WithStaleWhileRevalidate(time.Minute), corral.WithStaleIfError(time.Minute)}
}

// compare runs s in a new world for each contender, and adds what happens to r.
func (r *result) compare(t *testing.T, s scenario, seed uint64) {
	seed ^= xxhash.Sum64String(s.name) // or one stroke of luck would repeat across the grid
	r.scenario, r.runs = s.name, r.runs+1
	for i, c := range contenders {
		if i == len(r.tallies) {
			r.tallies = append(r.tallies, &tally{failures: map[string]*series{}})
		}
		simulateSeed(t, seed, func(_ *testing.T, w *world) { r.tallies[i].add(s.run(w, c)) })
	}
}

func (s scenario) run(w *world, c contender) record {
	w.ttl, w.origin.queryTime, w.origin.perID = shortTTL, s.queryTime, s.queryTime/10
	f := c.start(w, s)
	w.warm(f)
	start := time.Now()
	time.AfterFunc(faultStart, func() {
		w.redis.inject(s.redis, faultLength)
		w.origin.inject(s.origin, faultLength)
	})
	s.length = trafficEnd
	r := w.drive(f, s.load)
	time.Sleep(time.Second) // a query that nobody waits for counts too
	r.queries = w.origin.queriesSince(start)
	return r
}
