package corral

import (
	"cmp"
	"context"
	"errors"
	"math"
	"time"

	"github.com/corralcache/corral/internal/budget"
	"github.com/corralcache/corral/internal/entry"
	"github.com/corralcache/corral/internal/lease"
)

// This file connects a call to package budget, which owns its time.

// begin makes b the budget of a call for key, unless it is that already. A local hit needs none.
func (k *call[T]) begin(ctx context.Context, b *budget.Budget, key string) {
	if b.Usual != nil {
		return
	}
	deadline, limited := ctx.Deadline()
	if limited {
		// A fetch's context outlasts its caller, who needs the answers of nested calls in time too.
		if around := k.c.fetches.Enclosing(ctx); around != nil {
			if outer := around.Call.Budget.Deadline; outer.Before(deadline) && time.Until(outer) > 0 {
				deadline = outer
			}
		}
	}
	if *b = budget.New(deadline, &k.groupOf(key).usual); k.c.outageLimit == 0 {
		b.WithoutFetch()
	}
}

// groupOf returns what is known of the reads and fetches of keys like key.
func (k *call[T]) groupOf(key string) *group {
	if k.own != nil {
		return k.own
	}
	return k.c.report.groupOf(key)
}

// learn takes in how long r's read took, and what its entry says of how long its fetch takes.
func (k *call[T]) learn(b *budget.Budget, r *reading[T], asked entry.Time) {
	// A read that an outage has ended says nothing of the next command, and the stall may yet be waited out.
	if r.readErr == nil || errors.Is(r.readErr, context.DeadlineExceeded) {
		b.ReadTook(r.at.Sub(asked))
	}
	if b.Usual.Suggest(r.entry.Delta); b.Usual != nil && r.entry.Delta > b.Usual.Patience(0, 0) {
		k.c.fetches.SlowKeys.Note(r.key, r.entry.Delta, b.Usual)
	}
}

// limit returns the context for a wait for Redis that ends at until, unless that is zero. Pass it to budget.End afterwards.
func (c *Cache) limit(ctx context.Context, until time.Time) context.Context {
	if !until.IsZero() && c.redis != nil {
		return budget.Limit(ctx, until)
	}
	return ctx
}

// wantedUntil returns when callers like b's will have given up on the first of rs, if it is not refreshed.
func (k *call[T]) wantedUntil(rs []*reading[T], b *budget.Budget) time.Time {
	window := k.revalidate
	if k.softTimeout > 0 {
		window = max(window, k.ifError)
	}
	first := rs[0].entry.Expiry
	for _, r := range rs {
		first = min(first, r.entry.Expiry)
	}
	return time.Now().Add(max(first.Add(window).Sub(k.c.clock.Now()), 0)).Add(cmp.Or(b.Total(), math.MaxInt64))
}

// runOut reports whether e, which was a hit, has expired during a refresh that came to
// nothing. It stays a hit for a call that has no time left to fetch.
func (k *call[T]) runOut(e *entry.Entry, b *budget.Budget) bool {
	now := k.c.clock.Now()
	if end := b.RefreshEnd(); !end.IsZero() && time.Until(end) <= 0 {
		return e.NotAfter != 0 && now >= e.NotAfter
	}
	return k.judge(e, now) < lease.Fallback
}
