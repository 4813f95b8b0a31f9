package lease

import (
	"context"
	"sync/atomic"
	"time"

	"github.com/cespare/xxhash/v2"

	"github.com/corralcache/corral/internal/budget"
	"github.com/corralcache/corral/internal/flight"
)

const idsOfAUsualFetch = 100 // at most; a larger one gets more patience

// whenOverdue returns the job's [flight.Fetch.Outlived]. Unless ctx ends first, that
// calls cancel once the fetch has run out of patience, so that another caller can try.
func (j *job) whenOverdue(ctx context.Context, cancel func()) func(time.Time) {
	var own, noted time.Duration
	var tries uint8
	for _, t := range j.tasks {
		own, tries, noted = max(own, t.Seen.Delta), max(tries, t.Seen.Failures), max(noted, j.SlowKeys.of(t.Key))
	}
	scale := time.Duration(1 + len(j.tasks)/idsOfAUsualFetch)
	usual, began, goroutines := j.call.Budget.Usual, j.running.began, j.Goroutines
	return func(outlived time.Time) {
		goroutines.Go(func() {
			for wait := time.Until(outlived); goroutines.Sleep(ctx, wait); {
				patience := max(usual.Patience(own, tries), usual.Patience(0, 0)*scale, usual.Patience(noted, 0))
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
	took, usual := j.running.took, j.call.Budget.Usual
	switch f := &j.fetched; {
	case f.overdue, f.Outcome == TimedOut:
		usual.RecordUnfinished(took)
		took = budget.Doubled(took)
	case f.Outcome == Abandoned && j.call.Confined:
		usual.RecordCutShort(took)
		return
	case f.Failed(), f.Outcome == Abandoned, j.tasks[0].Purpose == flight.Warm: // whose batches are larger than a request's
		return
	default:
		usual.Record(took)
	}
	for _, t := range j.tasks {
		j.SlowKeys.Note(t.Key, took, usual)
	}
}

// SlowKeys remembers how long the fetches of some unusually slow keys take. An entry
// has that too, but only the holder of a lease can write it, and a Delete erases it.
type SlowKeys [256]atomic.Uint64 // half of the key's hash, and then milliseconds

func (s *SlowKeys) of(key string) time.Duration {
	hash := xxhash.Sum64String(key)
	if v := s[uint8(hash)].Load(); v>>32 == hash>>32 {
		return time.Duration(uint32(v)) * time.Millisecond
	}
	return 0
}

// Note takes in how long a fetch of key took, here or on another instance.
func (s *SlowKeys) Note(key string, took time.Duration, usual *budget.Usual) {
	if hash := xxhash.Sum64String(key); took > usual.Patience(0, 0)/3 {
		s[uint8(hash)].Store(hash>>32<<32 | uint64(min(took, time.Hour).Milliseconds()))
	} else if s.of(key) > 0 {
		s[uint8(hash)].Store(0)
	}
}
