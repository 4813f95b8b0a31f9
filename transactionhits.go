package corral

import (
	"context"
	"slices"
	"strings"
	"time"

	"github.com/corralcache/corral/internal/budget"
	"github.com/corralcache/corral/internal/entry"
	"github.com/corralcache/corral/internal/lease"
)

// WithTransactionHits lets a read in a [Cache.Transaction] be served from the cache, unless that
// transaction or one around it has invalidated the entry, by key, tag or prefix. Such a hit is no
// part of the database's snapshot, and locks nothing. So leave it off for a row that is read in
// order to be changed.
//
// The hit starts no refresh, and so a stale value is a miss. A miss is fetched and not stored,
// as without the option, and [Bypass] still goes round the cache. If the transaction has a deadline,
// these reads together wait for Redis for at most a sixth of its time. Later ones are misses.
func WithTransactionHits(on bool) EntryOption {
	return func(s settings) settings { s.transactionHits = on; return s }
}

// readHits gives those of rs that may be served in ctx's transaction their cached answers, and returns the rest.
func (k *call[T]) readHits(ctx context.Context, rs []*reading[T]) (misses []*reading[T]) {
	s := scopeOf(ctx)
	if !k.transactionHits || s.bypass {
		return rs
	}
	t := s.transaction
	unchanged := slices.DeleteFunc(slices.Clone(rs), func(r *reading[T]) bool { return t.invalidated(r.key, "") })
	remote := k.readCopies(ctx, unchanged)
	t.wait(forHits, func(until time.Time) {
		if spent := !until.IsZero() && time.Until(until) <= 0; spent || len(remote) == 0 {
			return
		}
		var b budget.Budget
		k.begin(ctx, &b, remote[0].key)
		b.ReadBy = until
		k.readRedis(ctx, &b, remote)
	})
	for _, r := range rs {
		if r.freshness != lease.Fresh || t.invalidated(r.key, r.entry.Tags) {
			r.reset()
			misses = append(misses, r)
		}
	}
	return misses
}

// readHit is readHits for one reading, which stays off the heap in its caller.
func (k *call[T]) readHit(ctx context.Context, r reading[T]) reading[T] {
	k.readHits(ctx, []*reading[T]{&r})
	return r
}

// invalidated reports whether t or one around it has written key or one of tags. It goes by
// their names alone, because two Caches may share their entries.
func (t *transaction) invalidated(key string, tags entry.Tags) (found bool) {
	t.eachOpen(func(t *transaction) {
		for _, w := range t.writes {
			found = found || w.covers(key, tags)
		}
	})
	return found
}

func (w *lastWrites) covers(key string, tags entry.Tags) bool {
	for prefix := range w.prefixes {
		if strings.HasPrefix(key, prefix) {
			return true
		}
	}
	for tag := range tags.All() {
		if _, written := w.keys[entry.TagPrefix+tag]; written {
			return true
		}
	}
	_, written := w.keys[key]
	return written
}
