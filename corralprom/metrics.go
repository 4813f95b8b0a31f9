package corralprom

import (
	"github.com/prometheus/client_golang/prometheus"
)

// The label values whose series exist before their first event.
var (
	results      = [...]string{"local", "redis", "stale", "not_found", "miss"}
	demandCauses = []string{"miss", "expired", "stale", "bypass"}
	lockOutcomes = []string{"value", "takeover", "timeout", "abandoned"}
	faultCauses  = []string{
		"redis", "refused", "wrong_type", "undecodable", "unstorable", "refresh", "overloaded", "dropped_deletes",
	}
)

var (
	waitBuckets = []float64{.001, .0025, .005, .01, .025, .05, .1, .25, .5, 1, 2.5, 5, 10, 30}
	lifeBuckets = [...]float64{1, 5, 15, 30, 60, 120, 300, 600, 1200, 1800, 3600, 6 * 3600, 24 * 3600}
	rateBuckets = []float64{.03, .1, .3, 1, 3, 10, 30, 100, 1000, 10000}
)

type metrics struct {
	all []prometheus.Collector

	coalesced, fetches, fetchedKeys, lockWaits, writes, evictions, mismatches, faults *prometheus.CounterVec
	ttl, readRate, fetchDuration, lockWaitDuration                                    *prometheus.HistogramVec
	inFlight, scheduledSuccess, scheduledExpiry                                       *prometheus.GaugeVec
	tagMisses                                                                         *prometheus.CounterVec
	deletedTags                                                                       prometheus.Counter
	openBreakers, pendingDeletes                                                      prometheus.Gauge
}

func newMetrics() metrics {
	var m metrics
	m.coalesced = m.counter("corral_coalesced_requests_total",
		"Misses that joined another in this process.", "group")
	m.readRate = m.histogram("corral_key_reads_per_second",
		"Read rate of a key across the fleet, when it is written.", rateBuckets, "group")

	m.fetches = m.counter("corral_fetches_total",
		"Calls to the origin that have ended.", "group", "cause", "outcome")
	m.fetchedKeys = m.counter("corral_fetched_keys_total",
		"Keys that the origin was asked for, counted when the call starts.", "group", "cause")
	m.fetchDuration = m.histogram("corral_fetch_duration_seconds",
		"Duration of calls to the origin.", waitBuckets, "group", "cause")
	m.inFlight = m.gauge("corral_fetches_in_flight",
		"Calls to the origin that are running.", "group")

	m.lockWaits = m.counter("corral_lock_waits_total",
		"Waits for another holder of a key's lock, by how they ended.", "group", "outcome")
	m.lockWaitDuration = m.histogram("corral_lock_wait_duration_seconds",
		"Duration of waits for another holder of a key's lock.", waitBuckets, "group")

	m.writes = m.counter("corral_writes_total",
		"Entries stored, or revoked by a Delete, DeleteTags or Set during their fetch.", "group", "cause", "outcome")
	m.evictions = m.counter("corral_evictions_total",
		"Entries that an in-memory cache dropped before their time, to make room.", "group")
	m.mismatches = m.counter("corral_mismatches_total",
		"Values that WithVerification found to have changed with no write of their key.", "group")
	m.deletedTags = m.counter("corral_deleted_tags_total",
		"Tags given to DeleteTags.").WithLabelValues()
	m.tagMisses = m.counter("corral_tag_misses_total",
		"Misses that found an entry whose tag was deleted, or had lost its key.", "group")
	m.ttl = m.histogram("corral_entry_ttl_seconds",
		"TTL of the entries stored with one, after jitter.", lifeBuckets[:], "group")
	m.scheduledSuccess = m.gauge("corral_scheduled_refresh_last_success_timestamp_seconds",
		"When KeepFresh last stored an entry from this process.", "group")
	m.scheduledExpiry = m.gauge("corral_scheduled_refresh_expiry_timestamp_seconds",
		"When the entry that KeepFresh last stored from this process expires; 0 if it has only failed.", "group")

	m.faults = m.counter("corral_faults_total",
		"Trouble that callers may not have seen, such as Redis errors.", "cause")
	m.openBreakers = m.gauge("corral_open_breakers",
		"Redis shards that are being skipped after repeated failures.").WithLabelValues()
	m.pendingDeletes = m.gauge("corral_pending_deletes",
		"Keys that wait to be deleted when Redis is back.").WithLabelValues()
	return m
}

func (m *metrics) counter(name, help string, labels ...string) *prometheus.CounterVec {
	v := prometheus.NewCounterVec(prometheus.CounterOpts{Name: name, Help: help}, labels)
	m.all = append(m.all, v)
	return v
}

func (m *metrics) gauge(name, help string, labels ...string) *prometheus.GaugeVec {
	v := prometheus.NewGaugeVec(prometheus.GaugeOpts{Name: name, Help: help}, labels)
	m.all = append(m.all, v)
	return v
}

func (m *metrics) histogram(name, help string, buckets []float64, labels ...string) *prometheus.HistogramVec {
	v := prometheus.NewHistogramVec(prometheus.HistogramOpts{Name: name, Help: help, Buckets: buckets}, labels)
	m.all = append(m.all, v)
	return v
}
