package corral

import (
	"math/rand/v2"
	"sync/atomic"
	"time"

	"github.com/corralcache/corral/internal/entry"
)

const (
	firstBackoff = 500 * time.Millisecond
	maxBackoff   = 30 * time.Second
)

// backoff returns the pause after so many failures in a row, for u uniform in [0, 1).
func backoff(failures uint8, u float64) time.Duration {
	longest := min(firstBackoff<<min(max(failures, 1)-1, 8), maxBackoff)
	return time.Duration(float64(longest) * (1 + u) / 2)
}

// backoffs remembers this process's failed refreshes, for when the entry cannot:
// without scripts, or while Redis refuses writes.
type backoffs [1024]atomic.Pointer[entry.Entry]

func (b *backoffs) slot(e *entry.Entry) *atomic.Pointer[entry.Entry] {
	return &b[(e.ID>>1)%uint64(len(b))] // an ID is odd
}

func (b *backoffs) of(e *entry.Entry) (failures uint8, until entry.Time) {
	if own := b.slot(e).Load(); own != nil && own.ID == e.ID {
		return max(own.Failures, e.Failures), max(own.RetryAfter, e.RetryAfter)
	}
	return e.Failures, e.RetryAfter
}

// until returns the time before which e is not to be refreshed.
func (b *backoffs) until(e *entry.Entry) entry.Time {
	_, until := b.of(e)
	return until
}

// fail notes that a refresh of e came to nothing, and returns its new back-off.
func (b *backoffs) fail(e *entry.Entry, now entry.Time) *entry.Entry {
	if !e.Answers() {
		return &entry.Entry{}
	}
	failures, _ := b.of(e)
	failures = min(failures, 100) + 1
	next := &entry.Entry{ID: e.ID, Failures: failures, RetryAfter: now.Add(backoff(failures, rand.Float64()))}
	b.slot(e).Store(next)
	return next
}
