package corralotel_test

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"
	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/codes"
	sdktrace "go.opentelemetry.io/otel/sdk/trace"
	"go.opentelemetry.io/otel/sdk/trace/tracetest"
	"go.opentelemetry.io/otel/trace"

	"github.com/corralcache/corral"
	"github.com/corralcache/corral/corralotel"
	"github.com/corralcache/corral/internal/testenv/redistest"
)

// fetches returns the fetch spans that have ended, of which there must be n.
func (b *backend) fetches(n int) (spans []sdktrace.ReadOnlySpan) {
	b.t.Helper()
	for _, span := range b.spans.Ended() {
		if span.Name() == "corral.fetch" {
			spans = append(spans, span)
		}
	}
	require.Len(b.t, spans, n)
	return spans
}

func TestFetchIsChildOfRequest(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b := newBackend(t)
		c := newCache(t, redistest.Bubble(t), b.observer())
		var inside trace.SpanContext
		miss := b.request(c, "user:1", func(ctx context.Context) (int, error) {
			inside = trace.SpanContextFromContext(ctx)
			return slow(nil)(ctx)
		})
		hit := b.request(c, "user:1", slow(nil))

		fetch := b.fetches(1)[0]
		require.Equal(t, miss.SpanContext(), fetch.Parent())
		require.Equal(t, fetch.SpanContext(), inside, "the origin's spans go under the fetch's")
		require.Empty(t, fetch.Links())
		require.Equal(t, time.Second, fetch.EndTime().Sub(fetch.StartTime()))
		require.Equal(t, "corral.cause=miss,corral.group=user,corral.key_count=1,corral.outcome=ok", text(fetch.Attributes()))
		require.Zero(t, hit.ChildSpanCount())
		require.Empty(t, hit.Events())
	})
}

func TestRefreshIsLinkedUnlessTheRequestWaits(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b := newBackend(t)
		c := newCache(t, redistest.Bubble(t), b.observer())
		stale := corral.WithStaleWhileRevalidate(time.Hour)
		require.NoError(t, corral.Set(t.Context(), c, "user:1", 1, time.Minute, stale))
		time.Sleep(2 * time.Minute)
		hasty := b.request(c, "user:1", slow(nil), stale)
		time.Sleep(2 * time.Minute)
		patient := b.request(c, "user:1", slow(nil), stale, corral.WithInlineRefresh(true))

		fetches := b.fetches(2)
		background, inline := fetches[0], fetches[1]
		require.False(t, background.Parent().IsValid())
		require.NotEqual(t, hasty.SpanContext().TraceID(), background.SpanContext().TraceID())
		require.Len(t, background.Links(), 1)
		require.Equal(t, hasty.SpanContext(), background.Links()[0].SpanContext)
		require.Equal(t, patient.SpanContext(), inline.Parent())
	})
}

func TestWaitsAreEventsOfTheRequest(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b, s := newBackend(t), redistest.Bubble(t)
		here, there := newCache(t, s, b.observer()), newCache(t, s, b.observer(corralotel.WithKeys()))
		go b.request(here, "user:1", slow(nil))
		synctest.Wait()
		joined := make(chan sdktrace.ReadOnlySpan)
		go func() { joined <- b.request(here, "user:1", slow(nil)) }()
		waiter, joiner := b.request(there, "user:1", slow(nil)).Events(), (<-joined).Events()

		require.Len(t, joiner, 1)
		require.Equal(t, "corral.coalesced corral.group=user", joiner[0].Name+" "+text(joiner[0].Attributes))
		require.Len(t, waiter, 1)
		require.Equal(t, "corral.lock_wait corral.group=user,corral.key=user:1,corral.lock_wait.duration=1,corral.outcome=value",
			waiter[0].Name+" "+text(waiter[0].Attributes))
	})
}

func TestFailuresHaveATypeButNoText(t *testing.T) {
	errSecret := errors.New("row secret is locked")
	for _, tc := range []struct {
		want   string
		status codes.Code
		fetch  func(context.Context) (int, error)
		option corral.EntryOption
	}{
		{"error,error.type=*errors.errorString", codes.Error, slow(errSecret), corral.WithFetchTimeout(0)},
		{"timeout,error.type=timeout", codes.Error, slow(errSecret), corral.WithFetchTimeout(time.Millisecond)},
		{"panic,error.type=panic", codes.Error, func(context.Context) (int, error) { panic(errSecret) }, corral.WithFetchTimeout(0)},
		{"not_found", codes.Unset, slow(errSecret), corral.WithNotFound(errSecret, time.Minute)},
	} {
		synctest.Test(t, func(t *testing.T) {
			b := newBackend(t)
			b.request(newCache(t, redistest.Bubble(t), b.observer()), "user:secret", tc.fetch, tc.option)
			time.Sleep(time.Second)

			fetch := b.fetches(1)[0]
			require.Equal(t, tc.status, fetch.Status().Code, tc.want)
			require.Equal(t, "corral.cause=miss,corral.group=user,corral.key_count=1,corral.outcome="+tc.want, text(fetch.Attributes()))
			require.NotContains(t, fmt.Sprint(tracetest.SpanStubsFromReadOnlySpans(b.spans.Ended())), "secret")
		})
	}
}

func TestKeysOnRequestAndOnlyInSpans(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b := newBackend(t)
		observer := b.observer(corralotel.WithKeys(), corralotel.WithAttributes(attribute.String("cache", "main")))
		b.request(newCache(t, redistest.Bubble(t), observer), "user:secret\xff", slow(nil))

		require.Subset(t, b.fetches(1)[0].Attributes(),
			[]attribute.KeyValue{attribute.String("corral.key", "user:secret\uFFFD"), attribute.String("cache", "main")})
		require.NotContains(t, fmt.Sprint(b.values()), "secret")
	})
}

func TestEachObserverEndsItsOwnSpan(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		first, second := newBackend(t), newBackend(t)
		first.request(newCache(t, redistest.Bubble(t), first.observer(), second.observer()), "user:1", slow(nil))
		first.fetches(1)
		second.fetches(1)
	})
}

func TestEachRequestIsLinkedToItsQuery(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b := newBackend(t)
		loader, err := corral.NewBatchLoader(newCache(t, redistest.Bubble(t), b.observer()), strconv.Itoa, time.Minute,
			func(context.Context, []int) (map[int]int, error) {
				time.Sleep(time.Second)
				return nil, nil
			})
		require.NoError(t, err)
		// One starts a query, 18 share the next, and one joins the first while it runs.
		requests := make([]sdktrace.ReadOnlySpan, 20)
		for i := range requests {
			ctx, span := b.tracers.Tracer("test").Start(t.Context(), "request")
			requests[i] = span.(sdktrace.ReadOnlySpan)
			go func() {
				defer span.End()
				_, _ = loader.Get(ctx, i%19)
			}()
			synctest.Wait()
		}
		time.Sleep(2 * time.Second)

		linked := func(span sdktrace.ReadOnlySpan) (to []trace.SpanContext) {
			for _, link := range span.Links() {
				to = append(to, link.SpanContext)
			}
			return to
		}
		fetches := b.fetches(2)
		for i, request := range requests {
			fetch := fetches[min(i%19, 1)]
			require.Equal(t, []trace.SpanContext{fetch.SpanContext()}, linked(request), i)
			require.Contains(t, linked(fetch), request.SpanContext(), i)
		}
		require.Len(t, fetches[1].Links(), 18)
	})
}
