package deploy_test

// The code that docs/runbook.md and docs/metrics.md quote or describe.

import (
	"context"
	"fmt"
	"log/slog"
	"strings"
	"sync/atomic"
	"time"

	"github.com/alicebob/miniredis/v2"
	"github.com/redis/go-redis/v9"

	"github.com/corralcache/corral"
)

// newCache returns a Cache on a Redis of its own, and a function that closes both.
func newCache(options ...corral.Option) (*corral.Cache, func()) {
	server := miniredis.NewMiniRedis()
	if err := server.Start(); err != nil {
		panic(err)
	}
	client := redis.NewClient(&redis.Options{Addr: server.Addr()})
	cache, err := corral.New(client, options...)
	if err != nil {
		panic(err)
	}
	return cache, func() {
		_, _ = cache.Close(), client.Close()
		server.Close()
	}
}

func answer(value string) func(context.Context) (string, error) {
	return func(context.Context) (string, error) { return value, nil }
}

func Example_shedLoad() {
	options := []corral.Option{
		corral.WithFetchLimit(20),                      // at once, in each instance
		corral.WithFleetRate(500),                      // a second, across all instances
		corral.WithStaleIfError(time.Hour),             // an old value rather than an error,
		corral.WithSoftTimeout(200 * time.Millisecond), // or than a long wait
	}
	cache, closeCache := newCache(options...)
	defer closeCache()

	fmt.Println(corral.GetOrFetch(context.Background(), cache, "user:1", time.Minute, answer("Ada")))
	// Output: Ada <nil>
}

var bypass atomic.Bool // set by your feature flags

func load[T any](ctx context.Context, cache *corral.Cache, key string, fetch func(context.Context) (T, error)) (T, error) {
	if bypass.Load() {
		ctx = corral.Bypass(ctx)
	}
	return corral.GetOrFetch(ctx, cache, key, 10*time.Minute, fetch)
}

func Example_bypass() {
	cache, closeCache := newCache()
	defer closeCache()
	ctx := context.Background()

	fmt.Println(load(ctx, cache, "user:1", answer("old")))
	fmt.Println(load(ctx, cache, "user:1", answer("new")))
	bypass.Store(true)
	defer bypass.Store(false)
	fmt.Println(load(ctx, cache, "user:1", answer("new")))
	// Output:
	// old <nil>
	// old <nil>
	// new <nil>
}

func Example_groups() {
	// "tenant:42:product:7" is in the group "product".
	byKind := corral.WithGroups(func(key string) string {
		if parts := strings.SplitN(key, ":", 4); len(parts) == 4 {
			return parts[2]
		}
		return "other"
	})
	cache, closeCache := newCache(byKind, corral.WithObserver(slowFetchLog{}, groupPrinter{}))
	defer closeCache()

	fmt.Println(corral.GetOrFetch(context.Background(), cache, "tenant:42:product:7", time.Minute, answer("Kettle")))
	// Output:
	// product
	// Kettle <nil>
}

type slowFetchLog struct{}

func (slowFetchLog) Observe(ctx context.Context, e corral.Event) context.Context {
	if e.Kind == corral.EventFetchEnd && e.Duration > time.Second {
		slog.WarnContext(ctx, "slow fetch", "group", e.Group, "cause", e.Cause, "took", e.Duration)
	}
	return ctx
}

type groupPrinter struct{}

func (groupPrinter) Observe(ctx context.Context, e corral.Event) context.Context {
	if e.Kind == corral.EventRequest {
		fmt.Println(e.Group)
	}
	return ctx
}
