package corral

import (
	"context"
	"strings"
	"time"

	"github.com/corralcache/corral/internal/codec"
	"github.com/corralcache/corral/internal/entry"
	"github.com/corralcache/corral/internal/lease"
	"github.com/corralcache/corral/internal/local"
)

// WithLocal keeps copies of entries in this process, in about maxBytes of heap, so
// that a hit needs no trip to Redis. The default, 0, keeps none.
//
// A write or Delete evicts the copy here at once, and on other instances when its
// announcement arrives. Whenever announcements are not known to be arriving, a
// copy is used for at most 1 s.
func WithLocal(maxBytes int64) Option {
	return cacheOption(func(c *config) { c.localBytes = maxBytes })
}

// WithLocalMaxAge bounds how long a local copy is used. That is also how long it
// can outlive a plain DEL, which nobody announces. The default is 1 minute, and
// d must be positive.
func WithLocalMaxAge(d time.Duration) Option {
	return cacheOption(func(c *config) { c.localMaxAge = d })
}

// WithSharedValues lets the local tier give every caller the same decoded value,
// which none of them may change. Without it, a value that has pointers, slices or
// maps is copied for each hit.
func WithSharedValues(on bool) EntryOption {
	return func(s settings) settings { s.shared = on; return s }
}

// localCopy returns the local copy of key, if there is one that can be trusted, and the time.
func (c *Cache) localCopy(ctx context.Context, key string) (*local.Copy, entry.Time) {
	if c.local == nil || ctx.Err() != nil {
		return nil, 0
	}
	now := c.clock.Now()
	kept := c.local.Get(key, now)
	if kept == nil || now >= max(kept.Taken, c.redis.Heard()).Add(local.UnconfirmedFor) {
		return nil, now
	}
	return kept, now
}

// plainHit is the short way through a local hit, for when newCopy has worked out
// that there is nothing to do but return the value.
func plainHit[T any](ctx context.Context, c *Cache, key string, kept *local.Copy, now entry.Time, value *T) bool {
	decoded, ok := kept.Value.(*T)
	if !ok {
		return false
	}
	if kept.Shared {
		*value = *decoded
	} else {
		values, _ := codec.For[T](c.defaults.codec) // it made the copy
		*value = values.Copy(decoded)
	}
	c.passOnTags(ctx, &kept.Entry)
	c.local.CountHit()
	if len(c.observers) > 0 {
		c.report.observe(ctx, Event{Kind: EventRequest, Key: key, Group: kept.Group, Outcome: "local", Duration: max(now.Sub(kept.Entry.Written), 0)})
	}
	return true
}

// readLocal counts a read, and answers it from kept if that will do.
func (k *call[T]) readLocal(r *reading[T], kept *local.Copy, now entry.Time) bool {
	if k.countsReads() {
		k.c.rates.meter.Count(r.key)
	}
	if kept == nil || k.judge(&kept.Entry, now) != lease.Fresh || kept.Bare && k.verified > 0 {
		return false
	}
	if r.entry = kept.Entry; !k.share(r, k.values.At(kept.Value)) {
		if kept.Bare { // it was kept for another type
			r.reset()
			return false
		}
		if _, err := k.decode(r); err != nil {
			r.reset()
			return false
		}
	}
	r.side, r.at, r.freshness, r.local, r.group = kept.Side, now, lease.Fresh, true, kept.Group
	return true
}

// localTicket returns the ticket for a read of Redis. It holds a new Cache's first
// reads until their copies will last.
func (c *Cache) localTicket(ctx context.Context) local.Ticket {
	if c.local != nil {
		c.redis.AwaitSubscription(ctx)
	}
	return c.local.Ticket()
}

// keepLocal offers the local tier what r has read.
func (k *call[T]) keepLocal(r *reading[T], decoded *T, ticket local.Ticket) {
	kept := k.newCopy(r.key, r.entry, decoded)
	if kept.Side = r.side; r.replica {
		kept.Until = min(kept.Until, kept.Taken.Add(local.UnconfirmedFor))
	}
	k.c.local.Put(r.key, ticket, kept)
}

// newCopy returns a local copy of e. It has the value too, if decoded is not nil and hits can use it.
func (k *call[T]) newCopy(key string, e entry.Entry, decoded *T) *local.Copy {
	c, copies := k.c, k.values.Copies()
	var kept *local.Copy
	if decoded != nil && (copies || k.shared) {
		value := *decoded
		if !k.shared {
			// A copy lies closer together in memory than what a decoder makes, and is quicker to copy again.
			value = k.values.Copy(decoded)
		}
		if kept = local.Holding(value, k.values.Size(&value, &e)); copies && k.verified == 0 { // which compares the payloads
			e.Payload, e.Tags, kept.Bare = "", entry.Tags(strings.Clone(string(e.Tags))), true // they share an allocation
		}
		kept.Value, kept.Shared = k.values.Pointer(kept.Value.(*T)), k.values.Type.Flat || k.shared
		if k.plain && !k.countsReads() && k.verified == 0 && !e.Provisional() {
			kept.PlainUntil = k.noRefreshBefore(&e)
		}
	} else {
		kept = &local.Copy{}
	}
	now := c.clock.Now()
	kept.Entry, kept.Taken, kept.Until = e, now, now.Add(c.localMaxAge)
	if len(c.observers) > 0 {
		kept.Group = c.report.group(key)
	}
	return kept
}
