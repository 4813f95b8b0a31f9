package corralprom_test

import (
	"context"
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"time"

	"github.com/alicebob/miniredis/v2"
	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promhttp"
	"github.com/redis/go-redis/v9"

	"github.com/corralcache/corral"
	"github.com/corralcache/corral/corralprom"
)

func Example() {
	server, err := miniredis.Run()
	if err != nil {
		panic(err)
	}
	defer server.Close()
	client := redis.NewClient(&redis.Options{Addr: server.Addr()})
	defer func() { _ = client.Close() }()
	registry, mux := prometheus.NewRegistry(), http.NewServeMux()

	metrics := corralprom.New()
	registry.MustRegister(metrics)
	mux.Handle("GET /metrics", promhttp.HandlerFor(registry, promhttp.HandlerOpts{}))
	cache, err := corral.New(client, corral.WithObserver(metrics))
	if err != nil {
		panic(err)
	}
	defer func() { _ = cache.Close() }()

	fetch := func(context.Context) (string, error) { return "Ada", nil }
	if _, err := corral.GetOrFetch(context.Background(), cache, "user:1", time.Minute, fetch); err != nil {
		panic(err)
	}
	printScraped(mux, `result="miss"`)
	// Output: corral_requests_total{group="user",result="miss"} 1
}

// Each Cache has a Collector of its own, and a label tells them apart.
func Example_severalCaches() {
	registry := prometheus.NewRegistry()

	sessions, pages := corralprom.New(), corralprom.New()
	prometheus.WrapRegistererWith(prometheus.Labels{"cache": "sessions"}, registry).MustRegister(sessions)
	prometheus.WrapRegistererWith(prometheus.Labels{"cache": "pages"}, registry).MustRegister(pages)

	printScraped(promhttp.HandlerFor(registry, promhttp.HandlerOpts{}), "corral_open_breakers{")
	// Output:
	// corral_open_breakers{cache="pages"} 0
	// corral_open_breakers{cache="sessions"} 0
}

func printScraped(handler http.Handler, containing string) {
	response := httptest.NewRecorder()
	handler.ServeHTTP(response, httptest.NewRequest(http.MethodGet, "/metrics", nil))
	for line := range strings.Lines(response.Body.String()) {
		if strings.Contains(line, containing) {
			fmt.Print(line)
		}
	}
}
