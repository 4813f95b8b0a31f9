package corral

import (
	"context"
	"time"

	"github.com/corralcache/corral/internal/entry"
	"github.com/corralcache/corral/internal/local"
)

// blindFor is how long a copy is used past the last moment at which an eviction
// is known not to have been missed.
const blindFor = time.Second

// source is where a local copy comes from.
type source uint8

const (
	read        source = iota // from Redis
	written                   // to Redis
	unconfirmed               // fetched while Redis was away
)

// readLocal counts a read, and answers it from the local tier if it can.
func (k *call[T]) readLocal(r *reading[T]) bool {
	c := k.c
	if k.countsReads() {
		c.rates.meter.Count(r.key)
	}
	if c.local == nil {
		return false
	}
	now := c.store.Now()
	kept := c.local.Get(r.key, now)
	if kept == nil || now >= max(kept.Taken, c.store.Heard()).Add(blindFor) || k.classify(&kept.Entry, now) != fresh {
		return false
	}
	v, decoded := kept.Value.(*T)
	if !decoded && kept.Value != nil && kept.Entry.Payload == "" {
		return false // it was kept for another type, and without its payload
	}
	if r.entry = kept.Entry; decoded && k.sharesValues() {
		r.value = *v
	} else if _, err := k.decode(r); err != nil {
		r.entry = entry.Entry{}
		return false
	}
	r.at, r.state, r.local = now, fresh, true
	return true
}

// sharesValues reports whether one decoded value may serve all callers.
func (r *rules) sharesValues() bool { return r.kind.typ.Flat || r.shared }

// keepLocal offers the local tier an entry and its decoded value, which is of
// the type that holding is for.
func (r *rules) keepLocal(key string, ticket local.Ticket, e entry.Entry, value any, holding func(any) *local.Copy, from source) {
	c := r.c
	if c.local == nil {
		return
	}
	var kept *local.Copy
	if value != nil && r.sharesValues() {
		kept = holding(value)
		if r.kind.typ.Flat {
			e.Payload = ""
		}
	} else {
		kept = &local.Copy{}
	}
	now := c.store.Now()
	kept.Entry, kept.Taken, kept.Until = e, now, now.Add(c.localMaxAge)
	if from == unconfirmed {
		kept.Until = min(kept.Until, now.Add(blindFor))
	}
	c.local.Put(key, ticket, kept, from != read)
}

// awaitLocal holds a new Cache's first reads until their copies will last.
func (c *Cache) awaitLocal(ctx context.Context) {
	if c.local != nil {
		c.store.AwaitSubscription(ctx)
	}
}
