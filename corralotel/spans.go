package corralotel

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/codes"
	"go.opentelemetry.io/otel/trace"

	"github.com/corralcache/corral"
	"github.com/corralcache/corral/internal/link"
)

type spans struct {
	tracer trace.Tracer
	common []attribute.KeyValue
	keys   bool
}

// fetchSpan is the context key of the span that an observer started. The current
// span will not do: a later observer may have started another.
type fetchSpan struct{ of *spans }

func (s *spans) record(ctx context.Context, e *corral.Event) context.Context {
	switch e.Kind {
	case corral.EventFetchStart:
		return s.start(ctx, e)
	case corral.EventFetchEnd:
		s.end(ctx, e)
	case corral.EventCoalesced:
		s.note(ctx, "corral.coalesced", e)
		for _, fetch := range link.Others(ctx) {
			if span, ok := fetch.Value(fetchSpan{s}).(trace.Span); ok {
				linkBoth(trace.SpanFromContext(ctx), span)
			}
		}
	case corral.EventLockWait:
		s.note(ctx, "corral.lock_wait", e,
			outcomeKey.String(e.Outcome), attribute.Float64("corral.lock_wait.duration", e.Duration.Seconds()))
	}
	return ctx
}

func (s *spans) start(ctx context.Context, e *corral.Event) context.Context {
	opts := []trace.SpanStartOption{s.attributes(e, causeKey.String(e.Cause), attribute.Int("corral.key_count", e.Count))}
	if e.Background {
		opts = append(opts, trace.WithNewRoot())
		if first := trace.LinkFromContext(ctx); first.SpanContext.IsValid() {
			opts = append(opts, trace.WithLinks(first)) // at the start, where a sampler sees it
		}
	}
	starter := trace.SpanFromContext(ctx)
	fetchCtx, span := s.tracer.Start(ctx, "corral.fetch", opts...)
	if e.Background {
		linkTo(starter, span)
	}
	for _, caller := range link.Others(ctx) {
		if request := trace.SpanFromContext(caller); !request.SpanContext().Equal(starter.SpanContext()) {
			linkBoth(request, span)
		}
	}
	return context.WithValue(fetchCtx, fetchSpan{s}, span)
}

// linkBoth lets a reader get from a request to the fetch that it waits for, and back.
func linkBoth(request, fetch trace.Span) {
	linkTo(request, fetch)
	linkTo(fetch, request)
}

func linkTo(from, to trace.Span) {
	if to.SpanContext().IsValid() {
		from.AddLink(trace.Link{SpanContext: to.SpanContext()})
	}
}

func (s *spans) end(ctx context.Context, e *corral.Event) {
	span, ok := ctx.Value(fetchSpan{s}).(trace.Span)
	if !ok {
		return
	}
	span.SetAttributes(outcomeKey.String(e.Outcome))
	if e.Err != nil {
		errorType := e.Outcome // a timeout or a panic, whose Go type says nothing
		if e.Outcome == "error" {
			errorType = fmt.Sprintf("%T", e.Err)
		}
		span.SetAttributes(attribute.String("error.type", errorType))
		span.SetStatus(codes.Error, "")
	}
	span.End()
}

// note tells the request's span why it waited without a fetch of its own. It adds
// an event, not a span, because a batch may wait for thousands of keys.
func (s *spans) note(ctx context.Context, name string, e *corral.Event, attrs ...attribute.KeyValue) {
	if span := trace.SpanFromContext(ctx); span.IsRecording() {
		span.AddEvent(name, s.attributes(e, attrs...))
	}
}

func (s *spans) attributes(e *corral.Event, own ...attribute.KeyValue) trace.SpanStartEventOption {
	attrs := append(slices.Concat(s.common, own), groupKey.String(e.Group))
	if s.keys {
		// A key is any bytes, and OTLP's strings are UTF-8.
		attrs = append(attrs, attribute.String("corral.key", strings.ToValidUTF8(strings.Clone(e.Key), "\uFFFD")))
	}
	return trace.WithAttributes(attrs...)
}
