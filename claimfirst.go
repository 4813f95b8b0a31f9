package corral

import (
	"cmp"
	"context"
	"sync/atomic"

	"github.com/cespare/xxhash/v2"

	"github.com/corralcache/corral/internal/budget"
	"github.com/corralcache/corral/internal/entry"
	"github.com/corralcache/corral/internal/flight"
	"github.com/corralcache/corral/internal/lease"
	"github.com/corralcache/corral/internal/spawn"
	"github.com/corralcache/corral/internal/store"
)

// This file saves a likely miss its read. The call asks for the lease at once, and if the key is
// there after all, the claim's reply is the read. So a wrong guess seldom costs a round trip.

// expectsMiss reports whether key is new to this instance, and such keys have mostly been missing.
func (k *call[T]) expectsMiss(b *budget.Budget, key string) bool {
	c := k.c
	return c.redis != nil && k.groupOf(key).absent.Load() >= likelyAbsent && !c.seen.has(key) &&
		k.hotRate == 0 && !c.redis.Lockless() && b.ReadEnd().Equal(b.LastMoment()) // a read would get no more time than a claim
}

// A group's score rises by 1 for each new key that is missing, and falls faster for one that is there.
const (
	likelyAbsent = 16
	maxAbsent    = 24
	presentCost  = 4
)

// noteAbsence takes in whether key was missing from Redis.
func (k *call[T]) noteAbsence(key string, absent bool) {
	if k.c.redis == nil || !k.c.seen.add(key) {
		return
	}
	switch score := &k.groupOf(key).absent; {
	case absent && score.Load() < maxAbsent:
		score.Add(1)
	case !absent && score.Load() > 0:
		score.Add(-presentCost)
	}
}

// claimFirst reports whether a fetch has settled r. If not, it has read r's key.
func (o *origin[T]) claimFirst(ctx context.Context, b *budget.Budget, r *reading[T]) bool {
	caller, end := o.caller(ctx)
	defer end()
	rs, ticket := []*reading[T]{r}, o.c.local.Ticket()
	caller.Budget, r.began = *b, o.c.fetches.Flights.Stamp()
	call := o.newCall(ctx, caller, rs, flight.Miss)
	w := &call.Waiters[0]
	w.Unread = true
	if o.start(ctx, call) == nil && w.Flight != nil {
		if o.readsBesideClaim(ctx, b, r, w.Flight) {
			o.c.fetches.Flights.Leave(call)
			o.groupOf(r.key).absent.Store(0)
			return false
		}
		if !w.Flight.Finished() {
			o.await(ctx, context.Background(), call, rs)
		}
		r.missed = o.collect(ctx, r, call, w)
	}
	o.c.fetches.Flights.Leave(call)

	switch f := w.Flight; {
	case f == nil:
	case r.missed && f.Result() != nil && f.Token != 0:
		o.noteAbsence(r.key, true)
	case f.Result() != nil && f.Seen.Kind != entry.Absent:
		o.noteAbsence(r.key, false)
		if o.note(ctx, r, store.Reading{Entry: f.Seen}, ""); r.freshness != lease.Foreign {
			o.accept(ctx, r, ticket)
			return false
		}
	default: // writes may be failing while reads work
		o.groupOf(r.key).absent.Store(0)
	}
	if !r.missed {
		o.readOne(ctx, b, r)
	}
	return r.missed
}

// readsBesideClaim reads r's key if f's claim is slow, and reports whether that has found a value.
// Redis may have paused its writes, as in a failover, and still serve hits.
func (o *origin[T]) readsBesideClaim(ctx context.Context, b *budget.Budget, r *reading[T], f *lease.Flight) bool {
	slow := o.c.redisTimeout / 20
	select {
	case <-f.Done():
	case <-ctx.Done():
	case <-spawn.After(min(slow, cmp.Or(b.Grace(), slow))):
		if !f.Claimed.Load() {
			o.c.seen.add(r.key) // f's own lease is no sign of a wrong guess
			o.readOne(ctx, b, r)
		}
	}
	return r.freshness >= lease.Fallback
}

// seenKeys is a Bloom filter of the keys that were read from Redis, and have not been written since.
type seenKeys struct {
	words atomic.Pointer[seenWords] // nil until there is one, and when it has grown too full
}

type seenWords struct {
	bits  [1 << 13]atomic.Uint64
	added atomic.Int32
}

const maxSeen = 1 << 16 // with which one new key in eight is taken for a seen one

func (w *seenWords) bit(key string) (word *atomic.Uint64, bit uint64) {
	h := xxhash.Sum64String(key)
	return &w.bits[h>>6%uint64(len(w.bits))], 1 << (h % 64)
}

func (s *seenKeys) has(key string) bool {
	w := s.words.Load()
	if w == nil {
		return false
	}
	word, bit := w.bit(key)
	return word.Load()&bit != 0
}

// add reports whether key is new.
func (s *seenKeys) add(key string) bool {
	w := s.words.Load()
	if w == nil || w.added.Load() >= maxSeen {
		w = &seenWords{}
		s.words.Store(w)
	}
	word, bit := w.bit(key)
	if word.Load()&bit != 0 {
		return false
	}
	word.Or(bit)
	w.added.Add(1)
	return true
}

func (s *seenKeys) remove(key string) {
	if w := s.words.Load(); w != nil {
		word, bit := w.bit(key)
		word.And(^bit)
	}
}
