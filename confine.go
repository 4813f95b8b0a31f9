package corral

import (
	"cmp"
	"context"
	"time"

	"github.com/corralcache/corral/internal/lease"
	"github.com/corralcache/corral/internal/spawn"
)

// fetchConfined is fetchOne for a function that is not to outlive its call. It gets the
// caller's deadline and cancellation, and the call waits for it. That covers the
// encoding of its value too, which may point into the request.
func fetchConfined[T any](caller context.Context, fetch func(context.Context) (T, error)) function[T] {
	running, bound := make(chan struct{}, 1), fetchOne(fetch).bind(nil, nil)
	callerDeadline, limited := caller.Deadline()
	limited = limited && caller.Done() != nil // a context that is detached by hand may keep its parent's
	run := func(ctx context.Context, found func(int, T)) (bool, error) {
		running <- struct{}{}
		defer func() { <-running }()
		deadline, ok := ctx.Deadline()
		if !ok || ctx.Done() == nil { // only in an uncached fetch, which the caller runs itself
			return bound(ctx, found)
		} else if limited && callerDeadline.Before(deadline) {
			deadline = callerDeadline
		}
		// ctx is asked first, because it has ended if the call has returned.
		late := func() bool { return ctx.Err() != nil || time.Until(deadline) <= 0 || caller.Err() != nil }
		defer func() {
			if late() {
				<-ctx.Done() // even a value may have been cut short, and is dropped once the caller has left
			}
		}()
		if late() {
			return false, context.Canceled
		}
		own, end := withCaller(ctx, caller, deadline)
		defer end()
		return bound(own, found)
	}
	return function[T]{
		cloneID:  noID,
		bind:     func([]any, []string) boundFunction[T] { return run },
		awaitEnd: func() { running <- struct{}{}; <-running },
	}
}

// withCaller returns fetch with the given deadline. If it ends because caller has, it has
// caller's error and cause. Once end has returned, caller is not used again.
func withCaller(fetch, caller context.Context, deadline time.Time) (ctx context.Context, end func()) {
	ctx, cancel := context.WithCancelCause(context.WithoutCancel(fetch))
	ctx, stopTimer := context.WithDeadline(ctx, deadline)
	passedOn := make(chan struct{})
	stop := context.AfterFunc(fetch, func() {
		defer close(passedOn)
		if time.Until(deadline) > 0 { // or else the timer ends ctx
			cancel(cmp.Or(context.Cause(caller), context.Cause(fetch)))
		}
	})
	return ctx, func() {
		if !stop() {
			<-passedOn
		}
		stopTimer()
		cancel(nil)
	}
}

// awaitOwnFetch goes on waiting, past the soft timeout, if call's own function is running. Leaving
// would cancel it, and a value whose fetch is slower than that timeout would never be refreshed.
// It gets twice the time that the entry's fetch took, and twice as much again after each failure.
func (o *origin[T]) awaitOwnFetch(ctx context.Context, call *lease.Call, r *reading[T]) {
	w, flights := &call.Waiters[0], &o.c.fetches.Flights
	run := flights.Owned(w)
	if run == nil || r.freshness < lease.Fallback {
		return
	}
	wait := min(max(o.softTimeout, 2*r.entry.Delta), time.Hour)<<min(r.entry.Failures, 16) - o.softTimeout
	if end := call.Budget.RefreshEnd(); !end.IsZero() {
		wait = min(wait, time.Until(end))
	}
	select {
	case <-w.Flight.Answered():
	case <-ctx.Done():
	case <-spawn.After(wait):
		flights.Cancel(run)
	}
}
