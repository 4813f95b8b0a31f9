package corral

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/corralcache/corral/internal/budget"
	"github.com/corralcache/corral/internal/flight"
	"github.com/corralcache/corral/internal/lease"
	"github.com/corralcache/corral/internal/request"
	"github.com/corralcache/corral/internal/spawn"
)

// This file is the caller's side of a miss or a refresh: it joins or starts a
// flight, waits, and takes what it may. Package flight decides who joins whom and
// takes what, and package lease does the fetching.

// needsOrigin reports whether r is more than a plain hit.
func (k *call[T]) needsOrigin(r *reading[T]) bool {
	r.refresh = r.servable() && k.refreshDue(&r.entry, r.at)
	return !r.servable() || r.refresh || k.wantsSchedule(r)
}

func (o *origin[T]) serveOne(ctx context.Context, b budget.Budget, r reading[T]) reading[T] {
	if r.unread && (o.claimFirst(ctx, &b, &r) || !o.needsOrigin(&r)) {
		return r
	}
	o.serve(ctx, b, []*reading[T]{&r}, func([]*reading[T]) {})
	return r
}

// serve gives each miss among rs a value or an error, and refreshes the hits that are due.
// It passes each to settled, from several goroutines, unless ctx ends first.
func (o *origin[T]) serve(ctx context.Context, b budget.Budget, rs []*reading[T], settled func([]*reading[T])) {
	caller, end := o.caller(ctx)
	defer end()
	o.begin(ctx, &b, rs[0].key)
	caller.Budget.Usual = b.Usual
	var awaited, unawaited, hits []*reading[T]
	for _, r := range rs {
		switch {
		case !r.servable(), r.refresh && (!o.lease.Background || caller.Confined):
			awaited = append(awaited, r)
			b.Allow(r.entry.Delta)
		case r.refresh:
			unawaited = append(unawaited, r)
			fallthrough
		default:
			hits = append(hits, r)
		}
	}
	if settled(hits); len(unawaited) > 0 {
		detached := o.newCall(ctx, caller, unawaited, flight.Early)
		detached.Parent, detached.WantedUntil = nil, o.wantedUntil(unawaited, &b) // it is no part of a fetch that it was called from
		_ = o.c.fetches.Start(detached)                                           // Leave is never called, so its function may start after this call
	}
	if len(awaited) > 0 {
		soft := context.Background()
		if o.softTimeout > 0 {
			var cancel context.CancelFunc
			soft, cancel = context.WithTimeout(soft, o.softTimeout)
			defer cancel()
		}
		waiting := caller
		waiting.Budget = b
		o.loadAll(ctx, soft, waiting, awaited, settled)
	}
	if o.hotRate > 0 && !caller.Confined {
		o.schedule(ctx, caller, b, rs)
	}
}

// caller returns what all the flights of one call are to know of it. end must be
// called before the call returns.
func (o *origin[T]) caller(ctx context.Context) (c lease.Call, end func()) {
	c = lease.Call{
		Origin: &o.lease, Batch: o.batch, MaxBatch: o.maxBatch, Timeout: o.fetchTimeout,
		Kind: flight.Kind{Type: o.values.Type, Codec: o.codecID, Version: o.version, NotFound: o.notFound != nil},
		Done: ctx.Done(), Parent: o.c.fetches.Enclosing(ctx),
	}
	c.Deadline, _ = ctx.Deadline()
	kept, pooled, release := request.Keep(withRequest(ctx))
	c.Ctx, end = kept, release
	if o.awaitEnd != nil {
		end = func() { o.awaitEnd(); release() }
	}
	if c.Confined = o.awaitEnd != nil || pooled && !o.lease.Loader; c.Confined { // a loader's function needs nothing of the request
		c.Began = time.Now()
	}
	return c, end
}

// newCall returns caller with a waiter for each of rs, or for some if ctx ends.
func (o *origin[T]) newCall(ctx context.Context, caller lease.Call, rs []*reading[T], purpose flight.Purpose) *lease.Call {
	caller.Waiters = make([]lease.Waiter, 0, len(rs))
	for _, r := range untilDone(ctx, rs) {
		w := lease.Waiter{
			Key: r.key + r.side, Side: len(r.side), ID: o.cloneID(r.id), Purpose: purpose,
			Began: r.began, Seen: r.entry, ReadFailed: r.readErr != nil, Unsettled: o.markOf(r),
		}
		if r.refresh {
			w.Purpose = flight.Early
		}
		caller.Waiters = append(caller.Waiters, w)
	}
	return &caller
}

var errRequestOver = fmt.Errorf("corral: the call was made in the fetch of a request that has returned: %w", context.Canceled)

// start joins or starts call's flights, unless it is too late for that. A new flight
// runs on another goroutine, through the states in internal/lease/job.go.
func (o *origin[T]) start(ctx context.Context, call *lease.Call) (err error) {
	switch {
	case ctx.Err() != nil:
	case lease.Lost(call) != nil:
		return errRequestOver
	default:
		if err = o.c.fetches.Start(call); err == nil {
			return nil
		}
	}
	return cmp.Or(ctx.Err(), err)
}

// load waits for a flight for each of rs. It goes round again with those whose
// flight ended in something that this caller may not take. soft ends at the soft timeout.
func (o *origin[T]) load(ctx, soft context.Context, caller lease.Call, rs []*reading[T]) {
	if soft.Err() != nil { // earlier fetches of the same call have used the time up
		rs = o.stillMissing(rs, true)
	}
	for flights := &o.c.fetches.Flights; len(rs) > 0; caller.Round++ {
		call := o.newCall(ctx, caller, rs, flight.Miss)
		err := o.start(ctx, call)
		if err == nil {
			o.await(ctx, soft, call, rs)
		}
		if err == nil && o.awaitEnd != nil && soft.Err() != nil {
			o.awaitOwnFetch(ctx, call, rs[0])
		}
		var open []*reading[T]
		impatient := soft.Err() != nil && slices.ContainsFunc(rs, func(r *reading[T]) bool { return r.freshness >= lease.Fallback })
		for i, r := range untilDone(ctx, rs) {
			r.missed = r.missed || !r.refresh && r.readErr == nil // after a failed read, the next may still be a hit
			switch {
			case err != nil && r.refresh: // it has its cached value
			case err != nil:
				r.fail(err)
			case !o.collect(ctx, r, call, &call.Waiters[i]):
				open = append(open, r)
			}
		}
		if impatient {
			flights.Detach(call, o.wantedUntil(rs, &call.Budget))
		} else if len(rs) < flight.Stride || ctx.Err() == nil || !o.c.goroutines.Go(func() { flights.Leave(call) }) {
			flights.Leave(call)
		}
		// A stale value too is read again, because the key may have been deleted since.
		o.readRedis(ctx, &caller.Budget, open)
		rs = o.stillMissing(open, soft.Err() != nil)
	}
}

// await waits for call's flights, and for as long as it has time, for their values to be stored.
func (o *origin[T]) await(ctx, soft context.Context, call *lease.Call, rs []*reading[T]) {
	// each reports whether it has ended before until.
	each := func(ready func(*lease.Flight) <-chan struct{}, until time.Time, refreshes bool) bool {
		var expired <-chan time.Time
		if !until.IsZero() {
			expired = spawn.After(time.Until(until))
		}
		for i, r := range rs {
			f, impatient := call.Waiters[i].Flight, soft.Done()
			if f == nil || r.refresh && !refreshes {
				continue
			} else if r.freshness < lease.Fallback {
				impatient = nil // there is nothing to serve instead
			}
			select {
			case <-ready(f):
			case <-impatient:
			case <-ctx.Done():
				return true
			case <-expired:
				return false
			}
		}
		return true
	}
	if b := &call.Budget; !each((*lease.Flight).Done, cmp.Or(b.LastMoment(), b.RefreshEnd()), true) {
		o.c.fetches.Flights.Hurry(call)
		each((*lease.Flight).Answered, time.Time{}, false)
		each((*lease.Flight).Answered, b.RefreshEnd(), true)
		each((*lease.Flight).Done, b.CommitEnd(), true)
		for i := 0; i < len(rs) && time.Now().After(b.StartBy()); i++ { // another fetch would be too late
			if rs[i].freshness < lease.Fallback {
				call.Waiters[i].AwaitTags()
			}
		}
	}
}

// collect gives r what has come of w's flight, and reports whether that has settled
// it. If not, r's key is to be read again.
func (o *origin[T]) collect(ctx context.Context, r *reading[T], call *lease.Call, w *lease.Waiter) bool {
	if w.Flight == nil {
		return true // somebody else here is refreshing it
	}
	switch res := o.c.fetches.Flights.Take(w); {
	case res != nil && res.Owner != nil && res.Owner != o:
		o.fetchUncached(ctx, []*reading[T]{r})
	case res != nil && res.Err == nil:
		o.useResult(r, res, o.c.local == nil && w.Flight.Unshared())
	case res != nil && res.Definitive:
		r.fail(res.Err)
		r.entry.Tags = res.Entry.Tags // for a fetch around this call
		r.missed, r.absent = true, !o.batch && o.outcomeOf(res.Err) == lease.NotFound
	case r.refresh:
		if o.runOut(&r.entry, &call.Budget) {
			r.refresh = false
			r.reset()
			return false
		}
	case res != nil && r.freshness == lease.Fallback && !errors.Is(res.Err, ErrClosed):
		r.fetchErr = res.Err
		return false
	case res != nil:
		r.fail(res.Err)
		r.entry.Tags = res.Entry.Tags
	case ctx.Err() != nil:
		r.fail(ctx.Err())
	default: // the soft timeout, or a flight that had nothing for this caller
		return false
	}
	return true
}

// useResult gives r the answer of a fetch. unshared says that nobody else has its value.
func (o *origin[T]) useResult(r *reading[T], res *flight.Result, unshared bool) {
	r.reset()
	r.entry, r.freshness, r.missed = res.Entry, lease.Fresh, true
	switch decoded := o.values.At(res.Value); {
	case res.Omitted:
		r.err, r.absent = ErrNotFound, true
	case decoded != nil && (!res.Entry.Answers() || unshared):
		r.value = *decoded // nobody else has it, or it could not be encoded and cannot be copied
	case o.share(r, decoded):
	default:
		if _, err := o.decode(r); err != nil {
			r.err = errors.New("corral: " + err.Error())
		}
	}
}

// stillMissing settles those of rs that it can, with a stale value or their
// fetch's error, and returns the rest.
func (k *call[T]) stillMissing(rs []*reading[T], impatient bool) (misses []*reading[T]) {
	for _, r := range rs {
		switch {
		case r.servable():
		case r.freshness == lease.Fallback && (impatient || r.fetchErr != nil):
			r.freshness = lease.Stale
		case r.fetchErr != nil:
			r.fail(r.fetchErr)
		default:
			misses = append(misses, r)
		}
	}
	return misses
}
