package corral

import (
	"cmp"
	"context"
	"errors"
	"math"
	"math/rand/v2"
	"time"

	"github.com/corralcache/corral/internal/entry"
	"github.com/corralcache/corral/internal/flight"
	"github.com/corralcache/corral/internal/lease"
	"github.com/corralcache/corral/internal/store"
)

const (
	refreshTries  = 3
	keepFreshPoll = time.Second // notices a Delete, or a Set with a shorter TTL
)

// Refresh replaces the entry under key without a gap: readers get the old value
// meanwhile, and keep it if Refresh fails. It returns nil once a value fetched
// after the call began is stored, by this instance or another.
//
// Unlike [GetOrFetch], it returns Redis's errors. With [WithNotFound], a not-found
// answer is stored and returned as that option's error. It refuses to replace an
// entry of a higher [WithVersion].
func Refresh[T any](ctx context.Context, c *Cache, key string, ttl time.Duration,
	fetch func(context.Context) (T, error), opts ...EntryOption) error {
	o, err := singleOrigin(ctx, c, key, ttl, fetch, opts)
	if err != nil {
		return err
	}
	return o.replace(ctx, &reading[T]{key: key})
}

func singleOrigin[T any](ctx context.Context, c *Cache, key string, ttl time.Duration,
	fetch func(context.Context) (T, error), opts []EntryOption) (*origin[T], error) {
	if fetch == nil {
		return nil, errNilFetch
	}
	var k call[T]
	if err := k.initFor(ctx, c, key, ttl, opts); err != nil {
		return nil, err
	}
	return k.withOrigin(fetchOne(fetch)), nil
}

// replace is Refresh. It works on the key's own entry even if that has another
// shape: replacing it also puts every side key out of reach.
func (o *origin[T]) replace(ctx context.Context, r *reading[T]) error {
	c := o.c
	if inTransaction(ctx) {
		return c.Delete(ctx, r.key)
	}
	caller, end := o.caller(ctx)
	defer end()
	unstored := store.ErrRevoked
	for try := 0; try < refreshTries && errors.Is(unstored, store.ErrRevoked); try++ {
		if o.note(ctx, r, c.store.Read(ctx, r.key), ""); r.readErr != nil {
			return c.storeError("refresh", r.readErr)
		}
		if r.freshness == lease.Foreign && r.entry.Version > o.version {
			return c.storeError("refresh", errNewer)
		}
		flights, err := o.run(ctx, caller, []*reading[T]{r}, flight.Replace)
		if err != nil {
			return err
		}
		res := flights[0].Result()
		switch unstored = flights[0].Unstored(); {
		case res.Err != nil:
			return res.Err
		case res.Omitted:
			return ErrNotFound
		case res.ReadAt != 0:
			c.local.Evict(r.key) // the other instance's announcement may be on its way
		}
		if unstored == nil && res.Entry.Kind == entry.NotFound {
			return o.absence
		}
	}
	if unstored != nil {
		return c.storeError("refresh", unstored)
	}
	return nil
}

// run starts a flight for each of rs, and waits until they are all done. A flight
// is nil if its purpose is optional and its key was busy.
func (o *origin[T]) run(ctx context.Context, caller lease.Call, rs []*reading[T], purpose flight.Purpose) ([]*lease.Flight, error) {
	if purpose != flight.Replace {
		caller.Deadline = time.Time{} // it is not meant for one fetch
	}
	caller.Budget.Usual = &o.groupOf(rs[0].key).usual
	call := o.newCall(ctx, caller, rs, purpose)
	defer o.c.fetches.Flights.Leave(call)
	if err := o.start(ctx, call); err != nil {
		return nil, err
	}
	flights := make([]*lease.Flight, len(rs))
	for i := range flights {
		if flights[i] = call.Waiters[i].Flight; flights[i] == nil {
			continue
		}
		select {
		case <-flights[i].Done():
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
	return flights, nil
}

// KeepFresh keeps a value under key until ctx ends or c closes, and returns the
// error that says which. It fetches when there is no value, and again in the last
// sixth of each TTL, or earlier if the fetch is slow. Any number of instances may
// run it for one key: the origin sees one fetch a cycle. Failures are counted,
// logged, and retried with back-off.
func KeepFresh[T any](ctx context.Context, c *Cache, key string, ttl time.Duration,
	fetch func(context.Context) (T, error), opts ...EntryOption) error {
	o, err := singleOrigin(ctx, c, key, ttl, fetch, opts)
	if err != nil {
		return err
	} else if inTransaction(ctx) {
		return errInTransaction
	}
	caller, end := o.caller(ctx)
	defer end()
	for failures := 0; ; {
		r := &reading[T]{key: key}
		pause, err := o.keepFresh(ctx, caller, r)
		switch pause = min(pause, keepFreshPoll); {
		case errors.Is(err, flight.ErrOwnKey):
			return err
		case err != nil:
			failures++
			pause = lease.Backoff(failures, rand.Float64())
		case r.freshness == lease.Fresh:
			failures = 0
		}
		if err := c.sleep(ctx, pause); err != nil {
			return err
		}
	}
}

// keepFresh refreshes r's key if its time has come, and returns when to look again.
func (o *origin[T]) keepFresh(ctx context.Context, caller lease.Call, r *reading[T]) (time.Duration, error) {
	rs := []*reading[T]{r}
	if o.look(ctx, rs); r.readErr != nil {
		return 0, r.readErr
	}
	if pause := o.untilScheduled(r); pause > 0 {
		return pause, nil
	}
	flights, err := o.run(ctx, caller, rs, flight.Scheduled)
	if err != nil {
		return 0, err
	}
	res, unstored := flights[0].Result(), flights[0].Unstored()
	switch {
	case errors.Is(unstored, lease.ErrPastExpiry):
		o.c.report.FailedUnseen(ctx, r.key, unstored)
	case errors.Is(unstored, store.ErrRevoked):
		return 0, nil
	case res.Definitive: // there is no value to keep, which lease does not count as a failure
		o.c.report.FailedUnseen(ctx, r.key, res.Err)
	case !res.Fetched && unstored == nil: // another instance has the lease
		return lease.BusyPause, nil
	}
	return 0, cmp.Or(res.Err, unstored)
}

// untilScheduled returns how long r's entry has until a scheduled refresh of it is to begin.
func (o *origin[T]) untilScheduled(r *reading[T]) time.Duration {
	e := &r.entry
	due := o.c.fetches.Backoffs.Until(e)
	switch fresh := o.Judge(e, r.at) == lease.Fresh; {
	case fresh && e.Expiry == 0:
		return math.MaxInt64
	case e.Leased(r.at):
		return lease.BusyPause
	case fresh:
		due = max(due, scheduledAt(e))
	}
	return due.Sub(r.at)
}

// scheduledAt returns the start of the last sixth of e's TTL, or an earlier time if its fetch is slow.
func scheduledAt(e *entry.Entry) entry.Time {
	lifetime := e.Expiry.Sub(e.Written)
	return e.Expiry.Add(-max(lifetime/6, min(e.Delta, lifetime/4)*2))
}
