package lease

import (
	"context"
	"errors"
	"time"

	"github.com/corralcache/corral/internal/budget"
)

// This file is for the fetch of a confined call, which ends when its caller leaves.

// pastPatience reports whether the job's fetch has run into its caller's deadline, and taken
// far longer than its entry's did. A caller who left for another reason shows nothing of the origin.
func (j *job) pastPatience() bool {
	patience := new(budget.Usual).Patience(j.tasks[0].Seen.Delta, 0)
	expired := !j.call.Deadline.IsZero() && time.Until(j.call.Deadline) <= 0
	return expired && !j.call.Batch && patience > 0 && time.Since(j.running.began) >= patience
}

// nearDeadline reports whether err may be due to the caller's deadline, though that has
// yet to pass. Some clients keep a margin, and some refuse what cannot end in time.
func (j *job) nearDeadline(err error) bool {
	return errors.Is(err, context.DeadlineExceeded) || time.Until(j.call.Deadline) < time.Since(j.running.began)/8
}

// mayTryAnother reports whether the job is to keep its lease for the function of a caller
// who is still there. If they all read again, the quickest would fetch, and not the one with
// the most time. It does so only once, because another instance's callers may have more.
func (j *job) mayTryAnother() bool {
	switch t := &j.tasks[0]; {
	case j.triedAnother, j.call.Batch, t.bypass != noBypass, t.Revoked.Load():
		return false
	case j.fetched.overdue && j.call.Origin.Judge(&t.Seen, j.Clock.Now()) == Fallback:
		return false // a back-off gives them the stale value
	}
	return j.demand().Wanted
}

func (j *job) tryAnother() state {
	j.leaveQueue()
	j.Flights.Reopen(&j.running.Fetch)
	j.triedAnother = true
	return queued
}
