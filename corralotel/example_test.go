package corralotel_test

import (
	"context"
	"fmt"
	"time"

	"github.com/alicebob/miniredis/v2"
	"github.com/redis/go-redis/v9"
	sdktrace "go.opentelemetry.io/otel/sdk/trace"
	"go.opentelemetry.io/otel/sdk/trace/tracetest"

	"github.com/corralcache/corral"
	"github.com/corralcache/corral/corralotel"
)

func Example() {
	recorder := tracetest.NewSpanRecorder()
	provider := sdktrace.NewTracerProvider(sdktrace.WithSpanProcessor(recorder))
	server := miniredis.NewMiniRedis()
	if err := server.Start(); err != nil {
		panic(err)
	}
	defer server.Close()
	client := redis.NewClient(&redis.Options{Addr: server.Addr()})
	defer func() { _ = client.Close() }()

	observer, err := corralotel.New(corralotel.WithTracerProvider(provider))
	if err != nil {
		panic(err)
	}
	cache, err := corral.New(client, corral.WithObserver(observer))
	if err != nil {
		panic(err)
	}
	defer func() { _ = cache.Close() }()

	ctx, request := provider.Tracer("shop").Start(context.Background(), "GET /users/{id}")
	name, err := corral.GetOrFetch(ctx, cache, "user:1", time.Minute, func(context.Context) (string, error) {
		return "Ada", nil
	})
	request.End()

	fetch := recorder.Ended()[0]
	fmt.Println(name, err)
	fmt.Println(fetch.Name(), "is the request's child:", fetch.Parent().Equal(request.SpanContext()))
	// Output:
	// Ada <nil>
	// corral.fetch is the request's child: true
}
