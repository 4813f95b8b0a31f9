package corral

import "github.com/corralcache/corral/internal/entry"

// freshness is what an entry is good for.
type freshness uint8

const (
	missing  freshness = iota // nothing
	fallback                  // to serve if its fetch fails or is slow
	stale                     // to serve now, though it has expired
	fresh
)

// classify judges an entry by its header.
func (r *rules) classify(e *entry.Entry, now entry.Time) freshness {
	marker := e.Kind == entry.NotFound
	switch {
	case !e.Answers(), e.Version < r.version:
		return missing
	case marker && r.notFound == nil, !marker && e.Codec != r.kind.codec:
		return missing
	case !e.Expired(now):
		return fresh
	case marker, e.Version > r.version, e.NotAfter != 0 && now >= e.NotAfter:
		return missing
	case now < e.Expiry.Add(r.revalidate):
		return stale
	case now >= e.Expiry.Add(r.ifError):
		return missing
	case now < r.c.backoffs.until(e): // the origin failed a moment ago
		return stale
	}
	return fallback
}

// protected reports whether e is a newer program's, and must be left as it is.
func (r *rules) protected(e *entry.Entry, now entry.Time) bool {
	return e.Answers() && e.Version > r.version && !e.Expired(now)
}
