package corralotel_test

import (
	"errors"
	"os"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/metric"
	"go.opentelemetry.io/otel/metric/noop"
	"go.opentelemetry.io/otel/sdk/metric/metricdata"

	"github.com/corralcache/corral"
	"github.com/corralcache/corral/corralotel"
	"github.com/corralcache/corral/internal/testenv/redistest"
)

func (b *backend) collect() []metricdata.Metrics {
	var data metricdata.ResourceMetrics
	require.NoError(b.t, b.reader.Collect(b.t.Context(), &data))
	require.Len(b.t, data.ScopeMetrics, 1)
	return data.ScopeMetrics[0].Metrics
}

// values returns every series by its name and attributes, less their "corral.".
// A histogram's value is its sum.
func (b *backend) values() map[string]float64 {
	values := map[string]float64{}
	for _, m := range b.collect() {
		put := func(attrs attribute.Set, value float64) {
			values[strings.ReplaceAll(m.Name+"{"+text(attrs.ToSlice())+"}", "corral.", "")] = value
		}
		switch data := m.Data.(type) {
		case metricdata.Sum[int64]:
			for _, p := range data.DataPoints {
				put(p.Attributes, float64(p.Value))
			}
		case metricdata.Gauge[float64]:
			for _, p := range data.DataPoints {
				put(p.Attributes, p.Value)
			}
		case metricdata.Histogram[float64]:
			for _, p := range data.DataPoints {
				put(p.Attributes, p.Sum)
			}
		}
	}
	return values
}

func TestMetricsOfAMissAndAHit(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b := newBackend(t)
		c := newCache(t, redistest.Bubble(t), b.observer())
		b.request(c, "user:1", slow(nil))
		time.Sleep(10 * time.Second)
		b.request(c, "user:1", slow(nil))

		require.Equal(t, map[string]float64{
			"requests{group=user,result=miss}":                 1,
			"requests{group=user,result=redis}":                1,
			"entry.age{group=user}":                            10,
			"entry.ttl{group=user}":                            60,
			"fetch.active{group=user}":                         0,
			"fetch.keys{cause=miss,group=user}":                1,
			"fetch.duration{cause=miss,group=user,outcome=ok}": 1,
			"writes{cause=miss,group=user,outcome=stored}":     1,
			"breaker.open{}":                                   0,
			"delete.pending{}":                                 0,
		}, b.values())
	})
}

func TestMetricsOfRarerEvents(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b := newBackend(t)
		observer, began := b.observer(), time.Now()
		for _, e := range []corral.Event{
			{Kind: corral.EventWrite, Cause: "scheduled", Outcome: "stored"},
			{Kind: corral.EventWrite, Cause: "scheduled", Outcome: "revoked"},
			{Kind: corral.EventWrite, Cause: "set", Outcome: "stored"},
			{Kind: corral.EventRequest, Outcome: "miss"},
			{Kind: corral.EventCoalesced},
			{Kind: corral.EventEviction},
			{Kind: corral.EventMismatch},
			{Kind: corral.EventDeleteTags, Count: 4},
			{Kind: corral.EventTagMiss},
			{Kind: corral.EventFetchStart, Cause: "uncached", Count: 3},
			{Kind: corral.EventFetchStart, Cause: "warm", Count: 50},
			{Kind: corral.EventLockWait, Outcome: "takeover", Duration: 3 * time.Second},
			{Kind: corral.EventReadRate, Count: 120},
			{Kind: corral.EventFault, Cause: "dropped_deletes", Count: 7},
		} {
			e.Group = "g"
			observer.Observe(t.Context(), e)
			time.Sleep(time.Second)
		}
		require.Equal(t, map[string]float64{
			"scheduled_refresh.last_success{group=g}":         float64(began.Unix()),
			"writes{cause=scheduled,group=g,outcome=stored}":  1,
			"writes{cause=scheduled,group=g,outcome=revoked}": 1,
			"writes{cause=set,group=g,outcome=stored}":        1,
			"requests{group=g,result=miss}":                   1,
			"coalesced_requests{group=g}":                     1,
			"evictions{group=g}":                              1,
			"mismatches{group=g}":                             1,
			"tag.deletes{}":                                   4,
			"tag.misses{group=g}":                             1,
			"fetch.active{group=g}":                           2,
			"fetch.keys{cause=uncached,group=g}":              3,
			"fetch.keys{cause=warm,group=g}":                  50,
			"lock_wait.duration{group=g,outcome=takeover}":    3,
			"key.read_rate{group=g}":                          2,
			"faults{cause=dropped_deletes}":                   7,
			"breaker.open{}":                                  0,
			"delete.pending{}":                                0,
		}, b.values())
	})
}

func TestCachesAddUpOrAreToldApart(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b, s := newBackend(t), redistest.Bubble(t)
		s.SetDown(true)
		named := b.observer(corralotel.WithAttributes(attribute.String("cache", "pages")))
		for _, observer := range []corral.Observer{b.observer(), b.observer(), named} {
			c := newCache(t, s, observer)
			for range 10 {
				require.Error(t, c.Delete(t.Context(), "user:1", "user:2"))
			}
		}
		synctest.Wait()
		require.Subset(t, b.values(), map[string]float64{
			"breaker.open{}": 2, "delete.pending{}": 4, "breaker.open{cache=pages}": 1, "delete.pending{cache=pages}": 2,
		})
		s.SetDown(false)
		time.Sleep(time.Minute)
		require.Subset(t, b.values(), map[string]float64{"breaker.open{}": 0, "delete.pending{}": 0})
	})
}

func TestEveryMetricIsDocumented(t *testing.T) {
	b := newBackend(t)
	observer := b.observer()
	for kind := range corral.EventKind(255) { // those that do not exist yet must do no harm
		observer.Observe(t.Context(), corral.Event{Kind: kind, Cause: "scheduled", Outcome: "stored", Duration: time.Second})
	}
	manual, err := os.ReadFile("README.md")
	require.NoError(t, err)
	metrics := b.collect()
	require.Len(t, metrics, strings.Count(string(manual), "\n| `corral."))
	for _, m := range metrics {
		assert.Contains(t, string(manual), "\n| `"+m.Name+"` | `"+m.Unit+"` |")
	}
}

var errRefused = errors.New("no more instruments")

type refusingProvider struct{ noop.MeterProvider }

func (refusingProvider) Meter(string, ...metric.MeterOption) metric.Meter { return refusingMeter{} }

type refusingMeter struct{ noop.Meter }

func (refusingMeter) Int64UpDownCounter(string, ...metric.Int64UpDownCounterOption) (metric.Int64UpDownCounter, error) {
	return nil, errRefused
}

func TestNew(t *testing.T) {
	_, err := corralotel.New(nil)
	require.ErrorContains(t, err, "option is nil")
	_, err = corralotel.New(corralotel.WithMeterProvider(refusingProvider{}))
	require.ErrorIs(t, err, errRefused)
	_, err = corralotel.New(corralotel.WithMeterProvider(nil), corralotel.WithTracerProvider(nil))
	require.NoError(t, err)
}

var hit = corral.Event{Kind: corral.EventRequest, Key: "user:1", Group: "user", Outcome: "local", Duration: time.Second}

func TestHitDoesNotAllocate(t *testing.T) {
	observer, ctx := newBackend(t).observer(), t.Context()
	require.Zero(t, testing.AllocsPerRun(100, func() { observer.Observe(ctx, hit) }))
}

func BenchmarkHit(b *testing.B) {
	observer, ctx := newBackend(b).observer(), b.Context()
	for b.Loop() {
		observer.Observe(ctx, hit)
	}
}
