package corral

import (
	"cmp"
	"context"
	"time"
)

// fetchConfined is fetchOne for a function that is not to outlive its call. It gets the
// caller's deadline and cancellation, and the call waits for it. That covers the
// encoding of its value too, which may point into the request.
func fetchConfined[T any](caller context.Context, fetch func(context.Context) (T, error)) function[T] {
	running, bound := make(chan struct{}, 1), fetchOne(fetch).bind(nil, nil)
	callerDeadline, _ := caller.Deadline()
	run := func(ctx context.Context, found func(int, T)) (_ bool, err error) {
		running <- struct{}{}
		defer func() { <-running }()
		deadline, _ := ctx.Deadline()
		if !callerDeadline.IsZero() && callerDeadline.Before(deadline) {
			deadline = callerDeadline
		}
		// ctx is asked first, because it has ended if the call has returned.
		inTime := func() bool { return ctx.Err() == nil && time.Until(deadline) > 0 && caller.Err() == nil }
		if inTime() {
			limited, end := withCaller(ctx, caller, deadline)
			defer end()
			if _, err = bound(limited, found); inTime() {
				return false, err
			}
		}
		// Even a value may have been cut short. It is dropped once the caller has left.
		<-ctx.Done()
		return false, ctx.Err()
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
