package budget

import (
	"context"
	"time"
)

// limited is a caller's context with an earlier deadline, for one goroutine. Unlike
// context.WithDeadline, which would cost a hit a tenth of its time, it starts
// no timer until Done is called. A wait with a timer of its own uses [Split] instead.
type limited struct {
	context.Context
	until time.Time
	timed context.Context
	stop  context.CancelFunc
}

// Limit returns ctx with the deadline until. Pass it to [End] afterwards.
func Limit(ctx context.Context, until time.Time) context.Context {
	return &limited{Context: ctx, until: until}
}

// Split returns the caller's own context, and the limit on it if ctx is from Limit.
func Split(ctx context.Context) (caller context.Context, until time.Time) {
	if l, ok := ctx.(*limited); ok {
		return l.Context, l.until
	}
	return ctx, time.Time{}
}

func (l *limited) Deadline() (time.Time, bool) { return l.until, true }

func (l *limited) Done() <-chan struct{} {
	if l.timed == nil {
		l.timed, l.stop = context.WithDeadline(l.Context, l.until)
	}
	return l.timed.Done()
}

func (l *limited) Err() error {
	if err := l.Context.Err(); err != nil || time.Until(l.until) > 0 {
		return err
	}
	return context.DeadlineExceeded
}

// End stops the timer of ctx, if it is from Limit and has one.
func End(ctx context.Context) {
	if l, ok := ctx.(*limited); ok && l.stop != nil {
		l.stop()
	}
}
