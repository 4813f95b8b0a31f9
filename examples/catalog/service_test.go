package main

import (
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	sdktrace "go.opentelemetry.io/otel/sdk/trace"

	"github.com/corralcache/corral/internal/testenv/redistest"
)

// A fleet is two instances on one PostgreSQL and one Redis.
type fleet struct {
	pg    postgres
	redis *redistest.Process
	a, b  instance
}

func TestService(t *testing.T) {
	f := fleet{redis: redistest.Standalone(t).Masters()[0], pg: startPostgres(t)}
	queries, rows := f.pg.reads(t, func() {
		f.a, f.b = startInstance(t, f.pg, f.redis.Addr()), startInstance(t, f.pg, f.redis.Addr())
		f.expect(t, "/products/7", found(7, "Product 7", 700))
	})
	require.Equal(t, 1, queries, "the first instance's warm-up is all")
	require.Equal(t, 100, rows)
	f.pg.exec(t, "INSERT INTO products SELECT n, 'Cold', 5 FROM generate_series(201, 299) AS n")

	t.Run("herd", f.testHerd)
	t.Run("update", f.testUpdate)
	t.Run("not found", f.testNotFound)
	t.Run("batch", f.testBatch)
	t.Run("bad requests", f.testBadRequests)
	t.Run("trace", f.testTrace)
	t.Run("orders", f.testOrders)
	t.Run("shutdown", f.testShutdown)
	t.Run("Redis stopped", f.testRedisStopped)
}

func found(id int, name string, price int) reply {
	return reply{http.StatusOK, fmt.Sprintf(`{"id":%d,"name":%q,"price_cents":%d}`, id, name, price)}
}

// expect asks both instances.
func (f fleet) expect(t *testing.T, path string, want reply) {
	t.Helper()
	require.Equal(t, want, f.a.get(path))
	require.Equal(t, want, f.b.get(path))
}

// herd sends each instance 100 requests, and returns how many queries they made.
// The database answers none until nearly all are waiting.
func (f fleet) herd(t *testing.T, path string, want reply) (queries int) {
	const size, coalesced = 100, `corral_coalesced_requests_total{group="product"}`
	queries, _ = f.pg.reads(t, func() {
		var wg sync.WaitGroup
		defer wg.Wait()
		defer f.pg.block(t, "products")()
		for _, in := range []instance{f.a, f.b} {
			before := in.metric(t, coalesced)
			for range size {
				wg.Go(func() { assert.Equal(t, want, in.get(path)) })
			}
			eventually(t, "the herd has arrived", func() bool { return in.metric(t, coalesced) >= before+size-2 })
		}
	})
	return queries
}

func (f fleet) testHerd(t *testing.T) {
	require.Equal(t, 1, f.herd(t, "/products/201", found(201, "Cold", 5)))
}

func (f fleet) testUpdate(t *testing.T) {
	want := found(1, "Kettle", 2500)
	require.Equal(t, want, f.a.send(http.MethodPut, "/products/1", want.body))
	require.Equal(t, 1, f.herd(t, "/products/1", want))
}

func (f fleet) testNotFound(t *testing.T) {
	queries, _ := f.pg.reads(t, func() { f.expect(t, "/products/404", reply{http.StatusNotFound, "no such product"}) })
	require.Equal(t, 1, queries)

	want := found(404, "Map", 900)
	require.Equal(t, want, f.b.send(http.MethodPut, "/products/404", want.body))
	f.expect(t, "/products/404", want)
}

func (f fleet) testBatch(t *testing.T) {
	want := fmt.Sprintf(`{"2":%s,"202":%s,"203":%s}`,
		found(2, "Product 2", 200).body, found(202, "Cold", 5).body, found(203, "Cold", 5).body)
	queries, rows := f.pg.reads(t, func() {
		f.expect(t, "/products?ids=2,202,203,999", reply{http.StatusOK, want})
		f.expect(t, "/products/202", found(202, "Cold", 5))
		f.expect(t, "/products/999", reply{http.StatusNotFound, "no such product"})
		f.expect(t, "/products?ids=999", reply{http.StatusOK, "{}"})
	})
	require.Equal(t, 1, queries)
	require.Equal(t, 2, rows, "product 2 was cached")
}

// Every connection is in a transaction, and more transactions wait for one, when the first reads its products.
func (f fleet) testOrders(t *testing.T) {
	const connections, orders = 4, 32
	small := startInstance(t, f.pg, f.redis.Addr(), func(cfg *config) { cfg.databaseURL += fmt.Sprint("&pool_max_conns=", connections) })
	f.pg.exec(t, "INSERT INTO products VALUES (301, 'Not cached', 5)")
	for ids, want := range map[string]struct{ total, queries int }{"10,11": {2100, 0}, "10,301": {1005, orders}} {
		queries, _ := f.pg.reads(t, func() {
			var wg sync.WaitGroup
			defer wg.Wait()
			defer f.pg.block(t, "orders")()
			for range orders {
				wg.Go(func() {
					assert.Contains(t, small.send(http.MethodPost, "/orders?ids="+ids, "").body, fmt.Sprintf(`"total_cents":%d}`, want.total))
				})
			}
			f.pg.await(t, "SELECT count(*) = $1 FROM pg_locks WHERE NOT granted", connections)
		})
		require.Equal(t, want.queries, queries, ids)
	}
	require.Equal(t, http.StatusNotFound, small.send(http.MethodPost, "/orders?ids=10,998", "").status)
	f.pg.await(t, "SELECT count(*) = $1 FROM order_lines", 2*2*orders)
}

func (f fleet) testBadRequests(t *testing.T) {
	for _, path := range []string{"/products/x", "/products", "/products?ids=1" + strings.Repeat(",1", maxIDs)} {
		assert.Equal(t, http.StatusBadRequest, f.a.get(path).status, path)
	}
	for _, body := range []string{
		`{`, `{}`, `{"name":"x","price_cents":-1}`, `{"name":"\u0000"}`, found(3, strings.Repeat("x", maxBody), 1).body,
	} {
		assert.Equal(t, http.StatusBadRequest, f.a.send(http.MethodPut, "/products/3", body).status, body)
	}
}

func (f fleet) testTrace(t *testing.T) {
	f.a.spans.Reset()
	require.Equal(t, found(204, "Cold", 5), f.a.get("/products/204"))
	spans := f.a.spans.Started()
	fetch := slices.IndexFunc(spans, func(s sdktrace.ReadWriteSpan) bool { return s.Name() == "corral.fetch" })
	require.Equal(t, 1, fetch, "after the request's")
	require.Len(t, spans[fetch].Links(), 1, "a Loader's query may serve many requests, so it is no one's child")
	require.Equal(t, spans[0].SpanContext(), spans[fetch].Links()[0].SpanContext)
}

func (f fleet) testShutdown(t *testing.T) {
	leaving := startInstance(t, f.pg, f.redis.Addr())
	f.pg.exec(t, "INSERT INTO products VALUES (300, 'Last', 5)")
	release := f.pg.block(t, "products")
	answer, stopped := make(chan reply, 1), make(chan error, 1)
	go func() { answer <- leaving.get("/products/300") }()
	eventually(t, "it fetches", func() bool { return leaving.metric(t, `corral_fetches_in_flight{group="product"}`) == 1 })
	go func() { stopped <- leaving.stop() }()
	eventually(t, "it stops listening", func() bool { return leaving.get("/metrics").status == 0 })

	release()
	require.Equal(t, found(300, "Last", 5), <-answer)
	require.NoError(t, <-stopped)
}

func (f fleet) testRedisStopped(t *testing.T) {
	f.redis.Kill()
	// Each instance fetches once, and once more for those who came after that had begun.
	require.Contains(t, []int{2, 3, 4}, f.herd(t, "/products/5", found(5, "Product 5", 500)))
	require.Positive(t, f.a.metric(t, `corral_faults_total{cause="redis"}`))

	want := found(5, "Lamp", 4000)
	require.Equal(t, want, f.a.send(http.MethodPut, "/products/5", want.body))
	f.expect(t, "/products/5", want)
	require.Equal(t, 1, f.a.metric(t, "corral_pending_deletes"))
	require.Equal(t, want, startInstance(t, f.pg, f.redis.Addr()).get("/products/5"), "an instance starts without Redis")

	f.redis.Restart()
	eventually(t, "both use Redis again", func() bool {
		queries, _ := f.pg.reads(t, func() { f.expect(t, "/products/5", want) })
		return queries == 0
	})
}

func TestBadURLsAreNotQuoted(t *testing.T) {
	for want, cfg := range map[string]config{
		"DATABASE_URL": {databaseURL: "postgres://u:secret@127.0.0.1:port/db", redisURL: "redis://127.0.0.1:0"},
		"REDIS_URL":    {redisURL: "redis://u:secret@127.0.0.1:port"},
	} {
		err := run(t.Context(), cfg, nil)
		require.ErrorContains(t, err, want)
		require.NotContains(t, err.Error(), "secret")
	}
}

func TestSpansAreExportedAtExit(t *testing.T) {
	received := make(chan string, 1)
	collector := httptest.NewServer(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		received <- string(body)
	}))
	defer collector.Close()
	t.Setenv("OTEL_EXPORTER_OTLP_ENDPOINT", collector.URL)
	t.Setenv("OTEL_EXPORTER_OTLP_TRACES_ENDPOINT", collector.URL) // it would override the other

	tracers, err := newTracerProvider(t.Context())
	require.NoError(t, err)
	_, span := tracers.Tracer("test").Start(t.Context(), "the last request")
	span.End()
	flush(tracers)
	require.Len(t, received, 1)
	require.Contains(t, <-received, "the last request")
}
