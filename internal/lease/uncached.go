package lease

import (
	"context"
	"time"

	"github.com/corralcache/corral/internal/limit"
	"github.com/corralcache/corral/internal/request"
)

// An Uncached is a fetch that has no flight and no lease, and that nobody shares.
type Uncached struct {
	Key      string // the first
	Keys     int
	Function func(context.Context) Fetched
	Patience time.Duration // for the origin's limits; 0 if they do not apply
}

// admittedKey is in the context of an uncached fetch that has a place.
type admittedKey struct{ *Runner }

// FetchUncached calls u's function on this goroutine.
func (r *Runner) FetchUncached(ctx context.Context, u Uncached) (f Fetched) {
	if err := ctx.Err(); err != nil {
		return Fetched{Err: err}
	}
	wake := make(chan struct{}, 1)
	if ticket := (&limit.Ticket[task]{Patience: u.Patience, Wake: wake}); u.Patience > 0 && r.Queue.Limits(ticket) {
		defer r.Queue.Leave(ticket)
		if err := r.admit(ctx, ticket, wake, u.Key); err != nil {
			return Fetched{Err: err}
		}
		ctx = context.WithValue(ctx, admittedKey{r}, true)
	}
	report, began := Report{Key: u.Key, Keys: u.Keys, Cause: "uncached", Callers: func() []context.Context { return nil }}, time.Now()
	ctx = r.Reporter.FetchStarting(ctx, report)
	defer func() {
		if p := recover(); f.Outcome == "" {
			f = Fetched{Outcome: Panicked, Err: r.PanicError(p)}
		} else if f.Failed() && ctx.Err() != nil {
			f.Outcome = Abandoned
		}
		r.Reporter.FetchEnded(ctx, report, &f, time.Since(began))
	}()
	if runningIn(ctx, ttlKey{}) != nil {
		return u.Function(context.WithValue(ctx, ttlKey{}, false)) // its TTL is not that of the fetch around it
	}
	return u.Function(ctx)
}

// admit waits until ticket may start.
func (r *Runner) admit(ctx context.Context, ticket *limit.Ticket[task], wake <-chan struct{}, key string) (err error) {
	nested := request.Value(ctx, admittedKey{r}) != nil || r.Enclosing(ctx) != nil
	for patience := time.After(ticket.Patience); ; {
		switch r.Queue.Poll(ticket, limit.Request{Needed: true, Nested: nested}, err != nil) {
		case limit.Started:
			return nil
		case limit.Waiting:
		default:
			if err == nil {
				err = limit.ErrOverloaded
				r.Reporter.Overloaded(ctx, key)
			}
			return err
		}
		select {
		case <-wake:
		case <-patience:
			err = limit.ErrOverloaded
			r.Reporter.Overloaded(ctx, key)
		case <-ctx.Done():
			err = ctx.Err()
		case <-r.Goroutines.Context().Done():
			err = ErrClosed
		}
	}
}
