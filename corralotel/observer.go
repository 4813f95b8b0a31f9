// Package corralotel reports what a [corral.Cache] does as OpenTelemetry spans
// and metrics. They are listed in this directory's README.md.
//
// Each fetch has a span, which is a child of the request's, or, if no request
// waits for it, the root of a new trace with a link to the request's. A hit has
// none. A failed fetch's span has the error's type but not its text, which may
// quote the origin's data.
package corralotel

import (
	"context"
	"errors"
	"fmt"

	"go.opentelemetry.io/otel"
	"go.opentelemetry.io/otel/attribute"

	"github.com/corralcache/corral"
)

const scope = "github.com/corralcache/corral/corralotel"

const (
	groupKey   = attribute.Key("corral.group")
	resultKey  = attribute.Key("corral.result")
	causeKey   = attribute.Key("corral.cause")
	outcomeKey = attribute.Key("corral.outcome")
)

type observer struct {
	spans   spans
	metrics *metrics
}

// New returns an observer for [corral.WithObserver]. It serves one Cache: give
// each its own. Their counts add up, unless [WithAttributes] tells them apart.
func New(opts ...Option) (corral.Observer, error) {
	var cfg config
	for _, opt := range opts {
		if opt == nil {
			return nil, errors.New("corralotel: an option is nil")
		}
		opt(&cfg)
	}
	if cfg.tracers == nil {
		cfg.tracers = otel.GetTracerProvider()
	}
	if cfg.meters == nil {
		cfg.meters = otel.GetMeterProvider()
	}
	m, err := newMetrics(cfg.meters.Meter(scope), cfg.common)
	if err != nil {
		return nil, fmt.Errorf("corralotel: %w", err)
	}
	return &observer{spans: spans{tracer: cfg.tracers.Tracer(scope), common: cfg.common, keys: cfg.keys}, metrics: m}, nil
}

func (o *observer) Observe(ctx context.Context, e corral.Event) context.Context {
	o.metrics.record(ctx, &e)
	return o.spans.record(ctx, &e)
}
