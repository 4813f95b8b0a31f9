package lease

import (
	"context"
	"errors"
	"sync/atomic"
	"time"

	"github.com/cespare/xxhash/v2"

	"github.com/corralcache/corral/internal/flight"
)

var errOverdue = errors.New("corral: the fetch's caller has left, and it is far past its usual time")

// whenOverdue returns the job's [flight.Fetch.Outlived]. Unless ctx ends first, that
// calls cancel once the fetch has run out of patience, so that another caller can try.
func (j *job) whenOverdue(ctx context.Context, cancel func()) func(time.Time) {
	var own time.Duration
	var tries uint8
	for _, t := range j.tasks {
		own, tries = max(own, t.Seen.Delta), max(tries, t.Seen.Failures, j.tries.of(t.Key))
	}
	usual, began, goroutines := j.call.Budget.Usual, j.running.began, j.Goroutines
	return func(outlived time.Time) {
		goroutines.Go(func() {
			for wait := time.Until(outlived); goroutines.Sleep(ctx, wait); {
				patience := usual.Patience(own, tries)
				if wait = patience - time.Since(began); patience == 0 {
					wait = BusyPause // other fetches may yet show what is usual
				} else if wait <= 0 {
					cancel()
					return
				}
			}
		})
	}
}

// recordTime notes what the job's fetch has shown of how long one takes.
func (j *job) recordTime() {
	switch f, usual := &j.fetched, j.call.Budget.Usual; {
	case f.overdue, f.Outcome == TimedOut:
		usual.RecordUnfinished(j.running.took)
	case f.Failed(), f.Outcome == Abandoned:
		return
	case j.tasks[0].Purpose != flight.Warm: // its batches are larger than a request's
		usual.Record(j.running.took)
	}
	for _, t := range j.tasks {
		j.tries.note(t.Key, j.fetched.overdue)
	}
}

// tries counts the overdue fetches in a row of some keys. It stands in for the
// count in the entry, which only the holder of a lease can write, and which does not last.
type tries [256]atomic.Uint64 // most of the key's hash, and then a byte for the count

func (t *tries) of(key string) uint8 {
	hash := xxhash.Sum64String(key)
	if v := t[uint8(hash)].Load(); v>>8 == hash>>8 {
		return uint8(v)
	}
	return 0
}

func (t *tries) note(key string, overdue bool) {
	hash, n := xxhash.Sum64String(key), t.of(key)
	if overdue {
		t[uint8(hash)].Store(hash>>8<<8 | uint64(min(n, maxFailures)+1))
	} else if n > 0 {
		t[uint8(hash)].Store(0)
	}
}
