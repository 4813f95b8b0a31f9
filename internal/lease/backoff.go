package lease

import (
	"math/rand/v2"
	"sync/atomic"
	"time"

	"github.com/corralcache/corral/internal/entry"
)

const (
	firstBackoff = 500 * time.Millisecond
	maxBackoff   = 30 * time.Second
	maxFailures  = 100 // that are counted
)

// Backoff returns the pause after so many failures in a row, for u uniform in [0, 1).
func Backoff(failures int, u float64) time.Duration {
	longest := min(firstBackoff<<min(max(failures, 1)-1, 8), maxBackoff)
	return time.Duration(float64(longest) * (1 + u) / 2)
}

// Backoffs remembers this process's failed refreshes, for when the entry cannot:
// without scripts, or while Redis refuses writes.
type Backoffs [1024]atomic.Pointer[failure]

type failure struct {
	id    uint64
	count uint8
	until entry.Time
}

func (b *Backoffs) slot(e *entry.Entry) *atomic.Pointer[failure] {
	return &b[(e.ID>>32)%uint64(len(b))] // a batch's IDs share their low half
}

func (b *Backoffs) of(e *entry.Entry) (failures uint8, until entry.Time) {
	if own := b.slot(e).Load(); own != nil && own.id == e.ID {
		return max(own.count, e.Failures), max(own.until, e.RetryAfter)
	}
	return e.Failures, e.RetryAfter
}

// Until returns the time before which e is not to be refreshed.
func (b *Backoffs) Until(e *entry.Entry) entry.Time {
	_, until := b.of(e)
	return until
}

// fail notes that a refresh of e came to nothing, and returns its new back-off.
func (b *Backoffs) fail(e *entry.Entry, now entry.Time) (failures uint8, until entry.Time) {
	if !e.Answers() {
		return 0, 0
	}
	failures, _ = b.of(e)
	failures = min(failures, maxFailures) + 1
	until = now.Add(Backoff(int(failures), rand.Float64()))
	b.slot(e).Store(&failure{e.ID, failures, until})
	return failures, until
}
