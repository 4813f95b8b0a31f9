package corral

import (
	"context"
	"time"
)

// WithObserver adds observers, such as those of corralprom and corralotel.
func WithObserver(observers ...Observer) Option {
	return cacheOption(func(c *config) { c.observers = append(c.observers, observers...) })
}

// An Observer is told what a Cache does. Observe is called on the goroutine that
// does it, so it must be quick and safe for concurrent use, and must not call
// the Cache. It should ignore kinds, causes and outcomes that it does not know:
// there will be more.
//
// It returns ctx, or a context made from it. The one returned for
// [EventFetchStart] is given to the fetch and to [EventFetchEnd].
type Observer interface {
	Observe(ctx context.Context, e Event) context.Context
}

// An Event is one thing that a Cache did. Its Kind says which other fields are set.
type Event struct {
	Kind  EventKind
	Key   string // of a batch, the first; empty if it is about no key. Copy it to keep it
	Group string // see WithGroups

	// Cause and Outcome come from small sets, fit for metric labels.
	Cause      string
	Outcome    string
	Duration   time.Duration
	Count      int
	Background bool
	Err        error // may quote the origin's data
}

// EventKind is the kind of an [Event].
type EventKind uint8

const (
	// EventRequest is the end of a read of one key. Outcome is "local", "redis",
	// "stale", "not_found" or "miss", and Duration the age of the entry served.
	// The hits of NewInMemory count as "redis".
	EventRequest EventKind = iota + 1

	// EventCoalesced is a miss that joined another in this process.
	EventCoalesced

	// EventFetchStart comes before a call of fetch for Count keys. Cause is "miss",
	// "expired", "bypass" (Redis failed), "early", "stale", "hot", "scheduled"
	// (KeepFresh), "refresh", "warm" or "uncached" (under Bypass or Transaction).
	// Background says that the fetch is no part of a request: nobody waits for it,
	// or it is a Loader's.
	EventFetchStart

	// EventFetchEnd has the fields of its EventFetchStart, and Duration and Err.
	// Outcome is "ok", "not_found", "permanent", "error", "timeout", "panic", or
	// "abandoned" (its caller left, and it needed that caller or took too long).
	EventFetchEnd

	// EventLockWait is the end of a wait of Duration for another holder. Outcome
	// is "value", "takeover" (it got the lock), "timeout" (it gave up on the lock)
	// or "abandoned" (its callers left).
	EventLockWait

	// EventWrite is an attempt to store. Cause is the fetch's, or "set". Outcome
	// is "stored", with the TTL as Duration (0 for none), or "revoked" (by a write of the key or a tag).
	EventWrite

	// EventReadRate follows a write if reads are being counted. Count is the key's
	// reads a minute across the fleet.
	EventReadRate

	// EventFault is trouble, in Err, that callers may not see. Cause is "redis",
	// "refused" (by an ACL or a proxy), "wrong_type", "undecodable", "unstorable",
	// "refresh", "overloaded" or "dropped_deletes", and Count how many.
	EventFault

	// EventBreakers says that Count shards are now being skipped.
	EventBreakers

	// EventPendingDeletes says that Count keys now wait for Redis to come back.
	EventPendingDeletes

	// EventEviction is an entry that [NewInMemory] has dropped before its time, to make room.
	EventEviction

	// EventMismatch is a value that [WithVerification] found to have changed with no write of its key.
	EventMismatch

	// EventDeleteTags is a call of [Cache.DeleteTags] for Count tags.
	EventDeleteTags

	// EventTagMiss comes with the EventRequest of a miss that found an entry whose
	// tag was deleted, or had lost its key.
	EventTagMiss
)

// observe tells the observers of e, and returns the context they made of ctx.
func (r *reporter) observe(ctx context.Context, e Event) (observed context.Context) {
	if len(r.config.observers) == 0 {
		return ctx
	}
	observed = ctx
	defer func() {
		if p := recover(); p != nil { // often on a goroutine of ours, where nobody else could
			r.log(faultObserver, "", panicError(p))
		}
	}()
	if e.Key != "" && e.Group == "" {
		e.Group = r.group(e.Key)
	}
	for _, o := range r.config.observers {
		if next := o.Observe(observed, e); next != nil {
			observed = next
		}
	}
	return observed
}
