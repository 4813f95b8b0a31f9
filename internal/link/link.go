// Package link tells a tracing observer which other contexts an event concerns: a
// fetch's callers, or the fetch that a caller joins.
package link

import "context"

type key struct{}

// With returns ctx for one event, which also concerns what others returns.
func With(ctx context.Context, others func() []context.Context) context.Context {
	return context.WithValue(ctx, key{}, others)
}

// Others returns the contexts that With was given.
func Others(ctx context.Context) []context.Context {
	if others, _ := ctx.Value(key{}).(func() []context.Context); others != nil {
		return others()
	}
	return nil
}
