package corralotel

import (
	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/metric"
	"go.opentelemetry.io/otel/trace"
)

// An Option configures [New].
type Option func(*config)

type config struct {
	tracers trace.TracerProvider
	meters  metric.MeterProvider
	common  []attribute.KeyValue
	keys    bool
}

// WithTracerProvider sets where spans go. The default, and nil, is the global provider.
func WithTracerProvider(provider trace.TracerProvider) Option {
	return func(c *config) { c.tracers = provider }
}

// WithMeterProvider sets where metrics go. The default, and nil, is the global provider.
func WithMeterProvider(provider metric.MeterProvider) Option {
	return func(c *config) { c.meters = provider }
}

// WithAttributes adds attrs to every span, span event and metric, which tells Caches apart.
func WithAttributes(attrs ...attribute.KeyValue) Option {
	return func(c *config) { c.common = append(c.common, attrs...) }
}

// WithKeys adds the key, as corral.key, to spans and span events, but never to
// metrics. It is off by default, because a key may be a secret or name a person.
func WithKeys() Option {
	return func(c *config) { c.keys = true }
}
