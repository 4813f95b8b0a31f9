package corral

import (
	"time"

	"github.com/corralcache/corral/internal/entry"
	"github.com/corralcache/corral/internal/lease"
)

// WithStaleWhileRevalidate serves a value for up to d past its expiry, at once,
// while one refresh replaces it (RFC 5861). It moves refreshes to the background,
// so read [WithInlineRefresh] first. Give it to the calls that write the key too:
// it is what keeps the entry in Redis that long.
func WithStaleWhileRevalidate(d time.Duration) EntryOption {
	return func(s settings) settings { s.revalidate = d; return s }
}

// WithStaleIfError serves a value for up to d past its expiry when its fetch
// fails (RFC 5861). After a failure the fleet backs off, and serves the value
// without asking the origin for a while. A not-found answer or a [Permanent] error
// is not a failure: it is returned, and the old value is deleted.
//
// Give it to the calls that write the key too: it is what keeps the entry in Redis that long.
func WithStaleIfError(d time.Duration) EntryOption {
	return func(s settings) settings { s.ifError = d; return s }
}

// WithSoftTimeout stops waiting for a fetch after d if there is a value to serve:
// one that [WithStaleIfError] allows, or the one being refreshed. The fetch goes
// on. If it was still queued, it starts after its call has returned, so it must
// capture nothing of the request. Under a pooled context (see [GetOrFetch]) it is
// cancelled instead.
//
// A [Cache.Take] whose own fill is running waits longer, if the entry's last fetch was
// slow or its refreshes have failed. If it did not, the value might never be refreshed.
func WithSoftTimeout(d time.Duration) EntryOption {
	return func(s settings) settings { s.softTimeout = d; return s }
}

// staleWindow returns how long past its expiry k may serve e.
func (k *call[T]) staleWindow(e *entry.Entry) time.Duration {
	if e.Kind == entry.NotFound {
		return 0
	}
	return max(k.revalidate, k.ifError)
}

// judge says what an entry is good for, by its header.
func (k *call[T]) judge(e *entry.Entry, now entry.Time) lease.Freshness {
	marker, expiry := e.Kind == entry.NotFound, min(e.Expiry, now) // an Expire counts even if the clocks differ a little
	switch {
	case !e.Answers():
		return lease.Missing
	case !k.reads(e) && k.yieldsTo(e) && !e.Expired(now):
		return lease.Foreign
	case !k.reads(e), marker && k.notFound == nil:
		return lease.Missing
	case !e.Expired(now):
		return lease.Fresh
	case marker, e.NotAfter != 0 && now >= e.NotAfter:
		return lease.Missing
	case now < expiry.Add(k.revalidate):
		return lease.Stale
	case now >= expiry.Add(k.ifError):
		return lease.Missing
	case now < k.c.fetches.Backoffs.Until(e): // the origin failed a moment ago
		return lease.Stale
	}
	return lease.Fallback
}
