package corral

import (
	"cmp"
	"context"
	"slices"
	"sync/atomic"

	"github.com/corralcache/corral/internal/lease"
	"github.com/corralcache/corral/internal/request"
)

// Bypass returns a context under which reads go round every Cache. Such a read calls its
// fetch on the caller's goroutine and with the caller's context, even in a [Loader]. It
// neither reads, stores nor shares anything, and [Get] finds nothing. The value still goes
// through the codec, so it is what the cache would give.
//
// Writes work as ever, and [WithFetchLimit] and [WithFleetRate] apply. So Bypass can
// turn the cache off in an emergency, or for the share of requests that a flag chooses.
// [WithFetchTimeout] bounds only the wait for those limits, so give ctx a deadline.
//
// Middleware may make this context from the request's, and put it in that one's place. It then
// holds also for a handler that passes gin's or Fiber's own. So do a [Cache.Transaction]'s and a fetch's.
func Bypass(ctx context.Context) context.Context {
	if ctx == nil {
		return nil // the call that it is given to says so
	}
	return withScope(ctx, scope{bypass: true, transaction: scopeOf(ctx).transaction})
}

// A scope is what [Bypass] and [Cache.Transaction] have put in a context.
type scope struct {
	bypass      bool
	transaction *transaction // the innermost, which may have ended
}

type scopeKey struct{}

// anyScope spares the hits of a program that has no scopes from searching their contexts.
var anyScope atomic.Bool

func withScope(ctx context.Context, s scope) context.Context {
	if !anyScope.Load() {
		anyScope.Store(true)
	}
	return context.WithValue(withRequest(ctx), scopeKey{}, s)
}

// scopeOf returns ctx's scope, together with the request's if ctx is a router's.
func scopeOf(ctx context.Context) scope {
	if !anyScope.Load() {
		return scope{}
	}
	s, _ := ctx.Value(scopeKey{}).(scope)
	if behind := request.Behind(ctx); behind != nil {
		other, _ := behind.Value(scopeKey{}).(scope)
		s.bypass = s.bypass || other.bypass
		if !s.transaction.open() {
			s.transaction = other.transaction
		}
	}
	return s
}

// withRequest gives a router's context the values of the request's, if middleware has put
// a scope there. The user's functions need what came with it, such as the database's transaction.
func withRequest(ctx context.Context) context.Context {
	if !anyScope.Load() {
		return ctx
	}
	if behind := request.Behind(ctx); behind != nil && uncached(behind) {
		return request.Join(ctx, behind)
	}
	return ctx
}

// uncached reports whether reads under ctx are to go round the cache.
func uncached(ctx context.Context) bool {
	return anyScope.Load() && scopeOf(ctx).uncached()
}

func (s scope) uncached() bool { return s.bypass || s.transaction.open() }

// fetchUncached gives each of rs a value or an error from the origin, and stops at the first failure.
func (o *origin[T]) fetchUncached(ctx context.Context, rs []*reading[T]) {
	var u lease.Uncached
	if !inTransaction(ctx) { // which has a connection, and may hold locks that those ahead of it wait for
		deadline, _ := ctx.Deadline()
		u.Patience = (&lease.Call{Timeout: o.fetchTimeout, Deadline: deadline}).FetchTimeout()
	}
	var failure error
	for some := range slices.Chunk(rs, cmp.Or(o.maxBatch, len(rs), 1)) {
		fetched := lease.Fetched{Err: failure}
		if failure == nil {
			ids, keys := make([]any, len(some)), make([]string, len(some))
			for i, r := range some {
				ids[i], keys[i] = r.id, r.key
			}
			u.Key, u.Keys, u.Function = some[0].key, len(some), o.Bind(ids, keys)
			fetched = o.c.fetches.FetchUncached(withRequest(ctx), u)
		}
		for i, r := range some {
			if fetched.Err == nil {
				o.useResult(r, &fetched.Results[i], true)
				o.c.passOnTags(ctx, &r.entry)
			} else {
				r.fail(fetched.Err)
				r.absent = !o.batch && fetched.Outcome == lease.NotFound
			}
		}
		failure = originFailure(some)
	}
}

// serveUncached is a whole read under a scope. It gives each of rs a value or an error.
func (o *origin[T]) serveUncached(ctx context.Context, rs []*reading[T]) {
	for open := o.readHits(ctx, rs); len(open) > 0; open = o.pastExpireAt(rs) {
		o.fetchUncached(ctx, open)
	}
	for _, r := range rs {
		if r.servable() && !r.missed {
			o.served(ctx, r)
		}
	}
}

// pastExpireAt returns the hits whose ExpireAt has come.
func (k *call[T]) pastExpireAt(rs []*reading[T]) (expired []*reading[T]) {
	now := k.c.clock.Now()
	for _, r := range rs {
		if r.entry.NotAfter != 0 && now >= r.entry.NotAfter {
			expired = append(expired, r)
		}
	}
	return expired
}

func (o *origin[T]) serveOneUncached(ctx context.Context, r reading[T]) (T, error) {
	o.serveUncached(ctx, []*reading[T]{&r})
	return r.value, r.err
}
