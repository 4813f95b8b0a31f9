package corralotel

import (
	"context"
	"errors"
	"sync/atomic"
	"time"

	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/metric"

	"github.com/corralcache/corral"
)

var (
	waitBuckets = []float64{.001, .0025, .005, .01, .025, .05, .1, .25, .5, 1, 2.5, 5, 10, 30}
	lifeBuckets = []float64{1, 5, 15, 30, 60, 120, 300, 600, 1200, 1800, 3600, 6 * 3600, 24 * 3600}
	rateBuckets = []float64{.03, .1, .3, 1, 3, 10, 30, 100, 1000, 10000}
)

type metrics struct {
	labels labelSets

	requests, coalesced, fetchedKeys, writes, evictions, mismatches, faults metric.Int64Counter
	deletedTags, tagMisses                                                  metric.Int64Counter
	age, ttl, readRate, fetchDuration, lockWaitDuration                     metric.Float64Histogram
	activeFetches                                                           metric.Int64UpDownCounter
	scheduledSuccess                                                        metric.Float64Gauge
	openBreakers, pendingDeletes                                            level
}

// A level is reported by its changes, so that those of several Caches add up.
type level struct {
	counter metric.Int64UpDownCounter
	last    atomic.Int64
}

func (l *level) set(ctx context.Context, n int, set *labelSet) {
	l.counter.Add(ctx, int64(n)-l.last.Swap(int64(n)), set.add...)
}

func newMetrics(meter metric.Meter, common []attribute.KeyValue) (*metrics, error) {
	b := builder{meter: meter}
	m := &metrics{
		labels: labelSets{common: common},

		requests:  b.counter("corral.requests", "{request}", "Reads of one key, by where the answer came from."),
		coalesced: b.counter("corral.coalesced_requests", "{request}", "Misses that joined another in this process."),
		age:       b.histogram("corral.entry.age", "s", "Age of the entries that hits were served.", lifeBuckets),
		readRate:  b.histogram("corral.key.read_rate", "{read}/s", "Read rate of a key across the fleet, when it is written.", rateBuckets),

		fetchDuration:    b.histogram("corral.fetch.duration", "s", "Duration of calls to the origin.", waitBuckets),
		fetchedKeys:      b.counter("corral.fetch.keys", "{key}", "Keys that the origin was asked for."),
		activeFetches:    b.upDown("corral.fetch.active", "{fetch}", "Calls to the origin that are running."),
		lockWaitDuration: b.histogram("corral.lock_wait.duration", "s", "Duration of waits for another holder of a key's lock.", waitBuckets),

		writes:           b.counter("corral.writes", "{write}", "Entries stored, or revoked by a Delete, DeleteTags or Set during their fetch."),
		evictions:        b.counter("corral.evictions", "{entry}", "Entries that an in-memory cache dropped before their time, to make room."),
		mismatches:       b.counter("corral.mismatches", "{entry}", "Values that WithVerification found to have changed with no write of their key."),
		deletedTags:      b.counter("corral.tag.deletes", "{tag}", "Tags given to DeleteTags."),
		tagMisses:        b.counter("corral.tag.misses", "{request}", "Misses that found an entry whose tag was deleted, or had lost its key."),
		ttl:              b.histogram("corral.entry.ttl", "s", "TTL of the entries stored with one, after jitter.", lifeBuckets),
		scheduledSuccess: b.gauge("corral.scheduled_refresh.last_success", "s", "Unix time at which KeepFresh last stored an entry."),

		faults:         b.counter("corral.faults", "{fault}", "Trouble that callers may not have seen, such as Redis errors."),
		openBreakers:   level{counter: b.upDown("corral.breaker.open", "{breaker}", "Redis shards that are being skipped.")},
		pendingDeletes: level{counter: b.upDown("corral.delete.pending", "{key}", "Keys that wait to be deleted when Redis is back.")},
	}
	if b.err != nil {
		return nil, b.err
	}
	m.openBreakers.set(context.Background(), 0, m.labels.of(labels{}))
	m.pendingDeletes.set(context.Background(), 0, m.labels.of(labels{}))
	return m, nil
}

func (m *metrics) record(ctx context.Context, e *corral.Event) {
	of, seconds := m.labels.of, e.Duration.Seconds()
	group, all := labels{group: e.Group}, labels{group: e.Group, cause: e.Cause, outcome: e.Outcome}
	switch e.Kind {
	case corral.EventRequest:
		m.requests.Add(ctx, 1, of(labels{group: e.Group, result: e.Outcome}).add...)
		if e.Outcome != "miss" {
			m.age.Record(ctx, seconds, of(group).record...)
		}
	case corral.EventCoalesced:
		m.coalesced.Add(ctx, 1, of(group).add...)
	case corral.EventFetchStart:
		m.activeFetches.Add(ctx, 1, of(group).add...)
		m.fetchedKeys.Add(ctx, int64(e.Count), of(all).add...)
	case corral.EventFetchEnd:
		m.activeFetches.Add(ctx, -1, of(group).add...)
		m.fetchDuration.Record(ctx, seconds, of(all).record...)
	case corral.EventLockWait:
		m.lockWaitDuration.Record(ctx, seconds, of(all).record...)
	case corral.EventWrite:
		m.writes.Add(ctx, 1, of(all).add...)
		if e.Outcome == "stored" && seconds > 0 {
			m.ttl.Record(ctx, seconds, of(group).record...)
		}
		if e.Outcome == "stored" && e.Cause == "scheduled" {
			m.scheduledSuccess.Record(ctx, float64(time.Now().UnixMilli())/1000, of(group).record...)
		}
	case corral.EventEviction:
		m.evictions.Add(ctx, 1, of(group).add...)
	case corral.EventMismatch:
		m.mismatches.Add(ctx, 1, of(group).add...)
	case corral.EventDeleteTags:
		m.deletedTags.Add(ctx, int64(e.Count), of(labels{}).add...)
	case corral.EventTagMiss:
		m.tagMisses.Add(ctx, 1, of(group).add...)
	case corral.EventReadRate:
		m.readRate.Record(ctx, float64(e.Count)/60, of(group).record...)
	case corral.EventFault:
		m.faults.Add(ctx, int64(e.Count), of(labels{cause: e.Cause}).add...)
	case corral.EventBreakers:
		m.openBreakers.set(ctx, e.Count, of(labels{}))
	case corral.EventPendingDeletes:
		m.pendingDeletes.set(ctx, e.Count, of(labels{}))
	}
}

// A builder makes instruments, and collects the errors.
type builder struct {
	meter metric.Meter
	err   error
}

func (b *builder) counter(name, unit, help string) metric.Int64Counter {
	i, err := b.meter.Int64Counter(name, metric.WithUnit(unit), metric.WithDescription(help))
	b.err = errors.Join(b.err, err)
	return i
}

func (b *builder) upDown(name, unit, help string) metric.Int64UpDownCounter {
	i, err := b.meter.Int64UpDownCounter(name, metric.WithUnit(unit), metric.WithDescription(help))
	b.err = errors.Join(b.err, err)
	return i
}

func (b *builder) gauge(name, unit, help string) metric.Float64Gauge {
	i, err := b.meter.Float64Gauge(name, metric.WithUnit(unit), metric.WithDescription(help))
	b.err = errors.Join(b.err, err)
	return i
}

func (b *builder) histogram(name, unit, help string, buckets []float64) metric.Float64Histogram {
	i, err := b.meter.Float64Histogram(name,
		metric.WithUnit(unit), metric.WithDescription(help), metric.WithExplicitBucketBoundaries(buckets...))
	b.err = errors.Join(b.err, err)
	return i
}
