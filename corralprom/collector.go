// Package corralprom exposes what a [corral.Cache] does as Prometheus metrics.
// They are listed in docs/metrics.md, and deploy/ has alerts and a dashboard for them.
package corralprom

import (
	"context"
	"math"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/corralcache/corral"
)

// Collector is a [corral.Observer] and a [prometheus.Collector].
//
// It serves one Cache: several would overwrite each other's gauges. Give each
// its own, and tell them apart with [prometheus.WrapRegistererWith].
type Collector struct {
	metrics
	groups sync.Map // of *requests by name; a Cache bounds their number
}

// New returns a Collector, to be registered and given to [corral.WithObserver].
func New() *Collector {
	c := &Collector{metrics: newMetrics()}
	for _, cause := range faultCauses {
		c.faults.WithLabelValues(cause)
	}
	return c
}

// Describe implements [prometheus.Collector].
func (c *Collector) Describe(ch chan<- *prometheus.Desc) {
	for _, m := range c.all {
		m.Describe(ch)
	}
	ch <- requestsDesc
	ch <- ageDesc
}

// Collect implements [prometheus.Collector].
func (c *Collector) Collect(ch chan<- prometheus.Metric) {
	for _, m := range c.all {
		m.Collect(ch)
	}
	for name, r := range c.groups.Range {
		r.(*requests).collect(name.(string), ch)
	}
}

// Observe implements [corral.Observer].
func (c *Collector) Observe(ctx context.Context, e corral.Event) context.Context {
	switch e.Kind {
	case corral.EventRequest:
		c.group(e.Group).add(e.Outcome, e.Duration)
	case corral.EventCoalesced:
		c.coalesced.WithLabelValues(e.Group).Inc()
	case corral.EventFetchStart:
		c.group(e.Group) // Warm fetches before there is any request
		c.inFlight.WithLabelValues(e.Group).Inc()
		c.fetchedKeys.WithLabelValues(e.Group, e.Cause).Add(float64(e.Count))
	case corral.EventFetchEnd:
		c.fetchEnd(&e)
	case corral.EventLockWait:
		c.lockWaits.WithLabelValues(e.Group, e.Outcome).Inc()
		c.lockWaitDuration.WithLabelValues(e.Group).Observe(e.Duration.Seconds())
	case corral.EventWrite:
		c.write(&e)
	case corral.EventEviction:
		c.evictions.WithLabelValues(e.Group).Inc()
	case corral.EventMismatch:
		c.mismatches.WithLabelValues(e.Group).Inc()
	case corral.EventDeleteTags:
		c.deletedTags.Add(float64(e.Count))
	case corral.EventTagMiss:
		c.tagMisses.WithLabelValues(e.Group).Inc()
	case corral.EventReadRate:
		c.readRate.WithLabelValues(e.Group).Observe(float64(e.Count) / 60)
	case corral.EventFault:
		c.faults.WithLabelValues(e.Cause).Add(float64(e.Count))
	case corral.EventBreakers:
		c.openBreakers.Set(float64(e.Count))
	case corral.EventPendingDeletes:
		c.pendingDeletes.Set(float64(e.Count))
	}
	return ctx
}

func (c *Collector) fetchEnd(e *corral.Event) {
	c.inFlight.WithLabelValues(e.Group).Dec()
	c.fetches.WithLabelValues(e.Group, e.Cause, e.Outcome).Inc()
	c.fetchDuration.WithLabelValues(e.Group, e.Cause).Observe(e.Duration.Seconds())
	if e.Cause == "scheduled" {
		c.scheduledExpiry.WithLabelValues(e.Group) // 0 shows a schedule that has never succeeded
	}
}

func (c *Collector) write(e *corral.Event) {
	c.writes.WithLabelValues(e.Group, e.Cause, e.Outcome).Inc()
	if e.Outcome != "stored" {
		return
	}
	ttl := math.Inf(1)
	if e.Duration > 0 {
		ttl = e.Duration.Seconds()
		c.ttl.WithLabelValues(e.Group).Observe(ttl)
	}
	if e.Cause == "scheduled" {
		now := float64(time.Now().UnixMilli()) / 1000
		c.scheduledSuccess.WithLabelValues(e.Group).Set(now)
		c.scheduledExpiry.WithLabelValues(e.Group).Set(now + ttl)
	}
}

// group returns the named group's requests. On first sight it starts at 0 the counters
// that alerts read, because rate() misses the step with which a series appears.
func (c *Collector) group(name string) *requests {
	if g, ok := c.groups.Load(name); ok {
		return g.(*requests)
	}
	for _, cause := range demandCauses {
		c.fetchedKeys.WithLabelValues(name, cause)
	}
	for _, outcome := range lockOutcomes {
		c.lockWaits.WithLabelValues(name, outcome)
	}
	c.coalesced.WithLabelValues(name)
	c.mismatches.WithLabelValues(name)
	c.tagMisses.WithLabelValues(name)
	g, _ := c.groups.LoadOrStore(name, newRequests())
	return g.(*requests)
}
