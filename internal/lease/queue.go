package lease

import (
	"context"
	"errors"
	"math"
	"time"

	"github.com/corralcache/corral/internal/entry"
	"github.com/corralcache/corral/internal/flight"
	"github.com/corralcache/corral/internal/limit"
	"github.com/corralcache/corral/internal/store"
)

const (
	maxRounds   = 3                      // keeps reads that go on failing from sending a caller back to Redis for ever
	refreshHold = 100 * time.Millisecond // the longest that a refresh waits for others to share its fetch
)

// queue waits until the job may fetch, or another job has taken its tasks.
func (j *job) queue() state {
	if j.Queue.OutagePlaces < math.MaxInt && j.has(withoutRedis) { // that limit is not to hold the rest back
		j.start(j.extract(func(t *task) bool { return !withoutRedis(*t) }), queued)
	}
	ticket, shardBack := j.newTicket()
	if !j.Queue.Limits(ticket) {
		return fetching
	}
	var patience <-chan time.Time
	for expired := false; ; expired = j.sleep(patience, shardBack) {
		d, reread := j.demand(), false
		select {
		case <-shardBack: // Redis may have the values after all
			reread, shardBack = !d.Hurried(), nil
		default:
		}
		request := limit.Request{
			Needed: d.Needed, Nested: d.Nested, InOutage: d.InOutage, Hurried: d.Hurried(), HoldEnd: d.HoldEnd,
			OwnShare: d.Hurried() && d.Grace == 0 || j.has(func(t task) bool { return t.bypass == redisFailed || t.bypass == redisLate }),
		}
		switch state := j.Queue.Poll(ticket, request, expired || reread || !d.Wanted); {
		case state == limit.Started:
			j.ticket, j.tasks = ticket, ticket.Items
			if j.Flights.Notify(flightsOf(j.tasks), j.wake); patience != nil {
				j.lookAgain(reread)
			}
			return fetching
		case state == limit.Merged:
			return done
		case state == limit.Refused, expired:
			return j.refused(ticket.Patience, d.Hurried())
		case state == limit.Withdrawn:
			return j.fail(nil)
		case patience == nil:
			patience = time.After(ticket.Patience)
		}
	}
}

func withoutRedis(t task) bool { return t.bypass.withoutRedis() }

// newTicket returns the job's ticket, and the end of the outage that it need not wait beyond.
func (j *job) newTicket() (ticket *limit.Ticket[task], shardBack <-chan struct{}) {
	ticket = &limit.Ticket[task]{Items: j.tasks, Urgency: limit.Ahead, Outage: j.has(withoutRedis), Patience: j.call.FetchTimeout(), Wake: j.wake}
	if purpose := j.mostUrgent().Purpose; purpose.Waits() {
		ticket.Urgency = limit.Needed
	} else if purpose.Optional() {
		ticket.Urgency = limit.Optional
	}
	if merger := j.call.Origin.Merger; merger != nil && !j.has(goesAlone) {
		ticket.Merger, ticket.Hold = merger, holdFor(j.tasks, j.Clock.Now())
	}
	for i := 0; ticket.Outage && i < len(j.tasks); i++ {
		if outage := j.entries.Outage(j.tasks[i].Key); outage != nil && j.tasks[i].Token == 0 {
			if ticket.Stalled = time.Now().Add(outage.Since.Sub(j.Clock.Now())); j.call.Round < maxRounds {
				shardBack = outage.Ctx.Done()
			}
			break
		}
	}
	return ticket, shardBack
}

// goesAlone reports whether t may not share a fetch with other calls' tasks. Warm and
// Refresh set their own pace. A cycle, like a split, ends only if its fetches get
// smaller. And a fetch that asks its own loader would wait for itself to end.
func goesAlone(t task) bool {
	return t.bypass == cycle || t.split != whole || t.Reentrant || t.Purpose != flight.Miss && !t.Purpose.Optional()
}

// holdFor returns how long tasks can wait for others without making a caller wait.
func holdFor(tasks []task, now entry.Time) time.Duration {
	hold := refreshHold
	for _, t := range tasks {
		switch spare := t.Seen.Expiry.Sub(now) - t.Seen.Delta; {
		case t.Purpose == flight.Miss || !t.Starter.Origin.Background:
			return 0
		case t.Seen.Expired(now): // it is being served stale
		case spare < 2*limit.FirstHold:
			return 0
		default:
			hold = min(hold, spare/2)
		}
	}
	return hold
}

// refused ends a job that a limit has turned away. A caller with more time may try again.
func (j *job) refused(timeout time.Duration, hurried bool) state {
	if t := j.mostUrgent(); !t.Purpose.Optional() {
		j.Reporter.Overloaded(j.call.Ctx, t.Name)
	}
	next := j.fail(limit.ErrOverloaded)
	j.fetched.timeout, j.fetched.hurried = timeout, hurried
	return next
}

// leaveQueue lets other fetches have the job's places. Calling it again does nothing.
func (j *job) leaveQueue() {
	if j.ticket != nil {
		j.Queue.Leave(j.ticket)
		j.ticket = nil
	}
}

func (r *Runner) reserveTurn(interval, patience time.Duration) (wait time.Duration, ok bool, err error) {
	wait, ok, err = r.fleet.Turn(interval, patience)
	if err != nil && !errors.Is(err, store.ErrNoScripts) {
		r.Reporter.StoreFailed(context.Background(), "", err)
	}
	return wait, ok, err
}
