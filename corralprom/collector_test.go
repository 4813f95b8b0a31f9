package corralprom_test

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math"
	"os"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/testutil"
	"github.com/prometheus/common/expfmt"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/corralcache/corral"
	"github.com/corralcache/corral/corralprom"
	"github.com/corralcache/corral/internal/testenv/redistest"
)

func TestMain(m *testing.M) { os.Exit(redistest.Main(m)) }

var errOrigin, errNoRows = errors.New("the origin is down"), errors.New("no rows")

// An instance is a Cache and its Collector.
type instance struct {
	t       *testing.T
	cache   *corral.Cache
	metrics *corralprom.Collector
}

func newInstance(t *testing.T, s *redistest.Server, opts ...corral.Option) instance {
	metrics := corralprom.New()
	cache, err := corral.New(s.Client(t), append(opts,
		corral.WithObserver(metrics), corral.WithJitter(0), corral.WithXFetch(0),
		corral.WithLogger(slog.New(slog.DiscardHandler)))...)
	require.NoError(t, err)
	t.Cleanup(func() { _ = cache.Close() })
	return instance{t, cache, metrics}
}

// read reads key with a TTL of a minute, from an origin that takes a second to return err.
func (in instance) read(key string, err error) {
	_, got := corral.GetOrFetch(in.t.Context(), in.cache, key, time.Minute, func(context.Context) (int, error) {
		time.Sleep(time.Second)
		return 1, err
	})
	assert.ErrorIs(in.t, got, err)
}

func (in instance) has(want map[string]float64) {
	in.t.Helper()
	synctest.Wait()
	got := scrape(in.t, in.metrics)
	for series, value := range want {
		if assert.Contains(in.t, got, series) {
			assert.InDelta(in.t, value, got[series], 0.01, series)
		}
	}
}

// scrape returns the value of every series, by its name in the text format.
func scrape(t *testing.T, c prometheus.Collector) map[string]float64 {
	registry := prometheus.NewPedanticRegistry()
	require.NoError(t, registry.Register(c))
	families, err := registry.Gather()
	require.NoError(t, err)
	var text strings.Builder
	for _, family := range families {
		_, err := expfmt.MetricFamilyToText(&text, family)
		require.NoError(t, err)
	}
	values := map[string]float64{}
	for line := range strings.Lines(text.String()) {
		if fields := strings.Fields(line); fields[0] != "#" {
			values[fields[0]], err = strconv.ParseFloat(fields[1], 64)
			require.NoError(t, err)
		}
	}
	return values
}

func TestEvictions(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		metrics := corralprom.New()
		cache, err := corral.NewInMemory(15_000, corral.WithObserver(metrics))
		require.NoError(t, err)
		defer func() { require.NoError(t, cache.Close()) }()
		for _, key := range []string{"user:1", "user:2", "page:1"} {
			require.NoError(t, corral.Set(t.Context(), cache, key, make([]byte, 10_000), time.Minute))
		}
		instance{t, cache, metrics}.has(map[string]float64{`corral_evictions_total{group="user"}`: 2})
	})
}

func TestMismatchesAndUncachedFetches(t *testing.T) {
	metrics := corralprom.New()
	metrics.Observe(t.Context(), corral.Event{Kind: corral.EventFetchStart, Group: "user", Cause: "uncached", Count: 3})
	metrics.Observe(t.Context(), corral.Event{Kind: corral.EventMismatch, Group: "page", Key: "page:1"})
	assert.Subset(t, scrape(t, metrics), map[string]float64{
		`corral_mismatches_total{group="user"}`:                    0,
		`corral_mismatches_total{group="page"}`:                    1,
		`corral_fetched_keys_total{cause="uncached",group="user"}`: 3,
		`corral_fetched_keys_total{cause="bypass",group="user"}`:   0,
	})
}

func TestTagsAreCountedAndAreNoLabel(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := redistest.Bubble(t)
		in := newInstance(t, s, corral.WithTags(func(int) []string { return []string{"author:7"} }))
		in.read("page:1", nil)
		in.read("user:1", nil)
		require.NoError(t, in.cache.DeleteTags(t.Context(), "author:7", "author:8"))
		in.read("page:1", nil)
		in.has(map[string]float64{
			`corral_deleted_tags_total`:             2,
			`corral_tag_misses_total{group="page"}`: 1,
			`corral_tag_misses_total{group="user"}`: 0,
		})
		s.SetDown(true)
		require.Error(t, in.cache.DeleteTags(t.Context(), "author:7"))
		for series := range scrape(t, in.metrics) {
			assert.NotRegexp(t, `author|"corral`, series)
		}
	})
}

func TestRequestsAndFetches(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := redistest.Bubble(t)
		opts := []corral.Option{corral.WithNotFound(errNoRows, time.Minute), corral.WithStaleWhileRevalidate(time.Hour)}
		a, b := newInstance(t, s, opts...), newInstance(t, s, corral.WithLocal(1<<20))
		a.read("user:1", nil)
		synctest.Wait() // for the write's notification, which would evict b's copy
		b.read("user:1", nil)
		b.read("user:1", nil)
		time.Sleep(10 * time.Second)
		a.read("user:1", nil)
		time.Sleep(time.Minute)
		a.read("user:1", nil)
		a.has(map[string]float64{`corral_fetches_in_flight{group="user"}`: 1})
		a.read("user:2", errNoRows)
		a.read("user:2", errNoRows)
		a.read("user:3", errOrigin)

		a.has(map[string]float64{
			`corral_requests_total{group="user",result="miss"}`:                   3,
			`corral_requests_total{group="user",result="redis"}`:                  1,
			`corral_requests_total{group="user",result="stale"}`:                  1,
			`corral_requests_total{group="user",result="not_found"}`:              1,
			`corral_entry_age_seconds_count{group="user"}`:                        3,
			`corral_entry_age_seconds_sum{group="user"}`:                          10 + 70,
			`corral_fetches_total{cause="miss",group="user",outcome="ok"}`:        1,
			`corral_fetches_total{cause="miss",group="user",outcome="not_found"}`: 1,
			`corral_fetches_total{cause="miss",group="user",outcome="error"}`:     1,
			`corral_fetches_total{cause="stale",group="user",outcome="ok"}`:       1,
			`corral_fetch_duration_seconds_sum{cause="miss",group="user"}`:        3,
			`corral_fetches_in_flight{group="user"}`:                              0,
			`corral_writes_total{cause="miss",group="user",outcome="stored"}`:     2,
			`corral_entry_ttl_seconds_sum{group="user"}`:                          3 * 60,
		})
		b.has(map[string]float64{`corral_requests_total{group="user",result="local"}`: 1})
	})
}

func TestBatchIsOneFetchOfManyKeys(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		a := newInstance(t, redistest.Bubble(t))
		_, err := corral.GetOrFetchMany(t.Context(), a.cache, []string{"1", "2", "3"},
			func(id string) string { return "user:" + id }, 0,
			func(context.Context, []string) (map[string]int, error) { return map[string]int{"1": 1}, nil })
		require.NoError(t, err)
		a.has(map[string]float64{
			`corral_fetches_total{cause="miss",group="user",outcome="ok"}`: 1,
			`corral_fetched_keys_total{cause="miss",group="user"}`:         3,
		})
		require.NotContains(t, scrape(t, a.metrics), `corral_entry_ttl_seconds_count{group="user"}`, "it had no TTL")
	})
}

func TestWaitsAndRevokedWrites(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := redistest.Bubble(t)
		a, b := newInstance(t, s), newInstance(t, s)
		go a.read("user:1", nil)
		synctest.Wait()
		go b.read("user:1", nil)
		b.read("user:1", nil)
		b.has(map[string]float64{
			`corral_coalesced_requests_total{group="user"}`:         1,
			`corral_lock_waits_total{group="user",outcome="value"}`: 1,
			`corral_lock_wait_duration_seconds_sum{group="user"}`:   1,
		})

		go a.read("user:2", errOrigin)
		synctest.Wait()
		b.read("user:2", nil)
		b.has(map[string]float64{`corral_lock_waits_total{group="user",outcome="takeover"}`: 1})

		time.AfterFunc(time.Second/2, func() { assert.NoError(t, b.cache.Delete(t.Context(), "user:3")) })
		a.read("user:3", nil)
		a.has(map[string]float64{
			`corral_writes_total{cause="miss",group="user",outcome="revoked"}`: 1,
			`corral_entry_ttl_seconds_count{group="user"}`:                     1,
		})
	})
}

func TestOutageAndRecovery(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := redistest.Bubble(t)
		a := newInstance(t, s)
		s.SetDown(true)
		for range 10 {
			a.read("user:1", nil)
		}
		require.Error(t, a.cache.Delete(t.Context(), "user:1", "user:2"))
		a.has(map[string]float64{
			`corral_open_breakers`:                                   1,
			`corral_pending_deletes`:                                 2,
			`corral_fetched_keys_total{cause="bypass",group="user"}`: 10,
			`corral_faults_total{cause="redis"}`:                     float64(a.cache.Stats().RedisErrors),
		})
		s.SetDown(false)
		time.Sleep(time.Minute)
		a.has(map[string]float64{`corral_open_breakers`: 0, `corral_pending_deletes`: 0})
	})
}

func TestScheduledRefresh(t *testing.T) {
	const (
		success = `corral_scheduled_refresh_last_success_timestamp_seconds{group="rates"}`
		expiry  = `corral_scheduled_refresh_expiry_timestamp_seconds{group="rates"}`
	)
	synctest.Test(t, func(t *testing.T) {
		a := newInstance(t, redistest.Bubble(t))
		var works atomic.Bool
		var fetched atomic.Int64
		go func() {
			_ = corral.KeepFresh(t.Context(), a.cache, "rates:eur", time.Hour, func(context.Context) (int, error) {
				if !works.Swap(false) {
					return 0, errOrigin
				}
				fetched.Store(time.Now().UnixMilli())
				return 1, nil
			})
		}()
		a.has(map[string]float64{expiry: 0})
		require.NotContains(t, scrape(t, a.metrics), success)

		works.Store(true)
		time.Sleep(70 * time.Minute) // one success, and then failures again
		require.NoError(t, corral.Set(t.Context(), a.cache, "rates:usd", 1, time.Hour))
		at := float64(fetched.Load()) / 1000
		a.has(map[string]float64{success: at, expiry: at + 3600})
	})
}

func TestScheduledEntryWithoutTTLNeverExpires(t *testing.T) {
	c := corralprom.New()
	c.Observe(t.Context(), corral.Event{Kind: corral.EventWrite, Group: "rates", Cause: "scheduled", Outcome: "stored"})
	require.Equal(t, math.Inf(1), scrape(t, c)[`corral_scheduled_refresh_expiry_timestamp_seconds{group="rates"}`])
}

func TestReadRateIsPerSecond(t *testing.T) {
	c := corralprom.New()
	c.Observe(t.Context(), corral.Event{Kind: corral.EventReadRate, Group: "user", Count: 120})
	require.InDelta(t, 2, scrape(t, c)[`corral_key_reads_per_second_sum{group="user"}`], 0)
}

func TestAlertSeriesStartAtZero(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		a := newInstance(t, redistest.Bubble(t))
		a.has(map[string]float64{`corral_open_breakers`: 0, `corral_faults_total{cause="dropped_deletes"}`: 0})
		a.read("user:1", nil)
		a.has(map[string]float64{
			`corral_requests_total{group="user",result="redis"}`:      0,
			`corral_fetched_keys_total{cause="expired",group="user"}`: 0,
			`corral_lock_waits_total{group="user",outcome="timeout"}`: 0,
		})
	})
}

func TestEveryMetricIsLintFreeAndDocumented(t *testing.T) {
	c := corralprom.New()
	for kind := range corral.EventKind(255) { // those that do not exist yet must do no harm
		c.Observe(t.Context(), corral.Event{
			Kind: kind, Key: "user:secret", Group: "user", Cause: "scheduled", Outcome: "stored", Duration: time.Second, Count: 1,
		})
	}
	problems, err := testutil.CollectAndLint(c)
	require.NoError(t, err)
	require.Empty(t, problems)
	require.NotContains(t, fmt.Sprint(scrape(t, c)), "secret")

	manual, err := os.ReadFile("../docs/metrics.md")
	require.NoError(t, err)
	registry := prometheus.NewRegistry()
	registry.MustRegister(c)
	families, err := registry.Gather()
	require.NoError(t, err)
	require.Len(t, families, strings.Count(string(manual), "\n| `corral_"))
	for _, family := range families {
		assert.Contains(t, string(manual), "\n| `"+family.GetName()+"` |")
	}
}

var hit = corral.Event{Kind: corral.EventRequest, Key: "user:1", Group: "user", Outcome: "local", Duration: time.Second}

func TestHitDoesNotAllocate(t *testing.T) {
	c, ctx := corralprom.New(), t.Context()
	require.Zero(t, testing.AllocsPerRun(100, func() { c.Observe(ctx, hit) }))
}

func BenchmarkHit(b *testing.B) {
	c, ctx := corralprom.New(), b.Context()
	for b.Loop() {
		c.Observe(ctx, hit)
	}
}
