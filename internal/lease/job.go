package lease

import (
	"slices"
	"sync/atomic"
	"time"

	"github.com/corralcache/corral/internal/flight"
	"github.com/corralcache/corral/internal/limit"
	"github.com/corralcache/corral/internal/spawn"
)

// A state is a step in a job's life. A plain miss is claiming, queued, fetching and
// storing, and waits in none of them but for Redis and the origin.
type state uint8

const (
	following state = iota // for an older fetch of its keys to end, in an outage
	claiming               // asks for the leases
	waiting                // for another holder, after a claim was lost
	queued                 // before the origin, with its leases, where it may merge with other jobs
	fetching               // calls the user's function
	splitting              // finds out whose ids made a merged fetch fail
	storing                // stores what it may, gives up the other leases, and releases the callers
	done
	handedOver // another goroutine goes on with the job, because this one is stuck in the fetch
)

// A task is a flight, and this package's account of it.
type task struct {
	*Flight
	bypass  bypass
	wait    waitRecord
	renewal *renewal
	split   split
	changed *string // the path at which a verified value has changed, if it has

	unconfirmed error // why its entry is stored with tags that match nothing
}

// A job moves tasks together, so that they share round trips and one fetch. Tasks
// that part ways with the rest become a job of their own. One goroutine at a time owns it.
type job struct {
	*Runner
	tasks []task
	call  *Call         // whose function is to run
	wake  chan struct{} // its demand, its keys or its ticket may have changed

	ticket  *limit.Ticket[task] // nil unless it has places to give back
	running *running            // nil until a function has been chosen
	fetched Fetched

	triedAnother bool // a confined caller has left, and the next one's function was tried
}

func (j *job) run(s state) {
	for s != done && len(j.tasks) > 0 {
		if s = j.step(s); s == handedOver {
			return
		}
	}
	j.leaveQueue()
	j.Goroutines.Done()
}

// step does the work of one state, and returns the next.
func (j *job) step(s state) state {
	switch s {
	case following:
		return j.follow()
	case claiming:
		return j.claim()
	case waiting:
		return j.waitForHolders()
	case queued:
		return j.queue()
	case fetching:
		return j.fetch()
	case splitting:
		return j.split()
	default:
		return j.store()
	}
}

// fail ends the job without a fetch. With a nil error, whoever is there reads again.
func (j *job) fail(err error) state {
	if j.fetched = (Fetched{Err: err}); j.Goroutines.Closed() {
		j.fetched.Err = ErrClosed
	}
	return storing
}

// demand returns what the job's callers ask of it now. At Close, nobody wants it.
func (j *job) demand() flight.Demand {
	if j.Goroutines.Closed() {
		return flight.Demand{}
	}
	return j.Flights.Demand(flightsOf(j.tasks))
}

// sleep waits for the job to be woken, for timer or for also, and reports whether it was timer.
func (j *job) sleep(timer <-chan time.Time, also <-chan struct{}) (expired bool) {
	select {
	case <-timer:
		return true
	case <-also:
	case <-j.wake:
	case <-j.Goroutines.Context().Done():
	}
	return false
}

// ask runs command, which waits for Redis, and reports whether it has returned. It
// gives up at a caller's last moment, unless the command has only just been sent.
// Then the command goes on, and undo, which may be nil, follows it.
func (j *job) ask(command, undo func()) bool {
	if j.fleet == nil {
		command()
		return true
	}
	var settled atomic.Bool // by the first of the two goroutines to decide
	returned, sent := make(chan struct{}), time.Now()
	if !j.Goroutines.Go(func() {
		defer close(returned)
		if command(); settled.Swap(true) && undo != nil {
			undo()
		}
	}) {
		return false
	}
	for woken := false; ; woken = true {
		var graceOver <-chan time.Time
		if d := j.demand(); d.Hurried() {
			if time.Since(sent) >= d.Grace {
				return settled.Swap(true)
			}
			graceOver = time.After(d.Grace - time.Since(sent))
		}
		select {
		case <-graceOver:
		case <-j.wake:
		case <-returned:
			if woken {
				spawn.Signal(j.wake) // it may have been for a changed key
			}
			return true
		}
	}
}

// extract removes from the job, and returns, the tasks for which leaves is true.
func (j *job) extract(leaves func(*task) bool) (taken []task) {
	kept := j.tasks[:0]
	for i := range j.tasks {
		if t := &j.tasks[i]; leaves(t) {
			taken = append(taken, *t)
		} else {
			kept = append(kept, *t)
		}
	}
	j.tasks = kept
	return taken
}

// finishAnswered releases the callers of the tasks that have a result, and so need no fetch.
func (j *job) finishAnswered() {
	if answered := j.extract(func(t *task) bool { return t.Result() != nil }); len(answered) > 0 {
		j.Flights.Finish(flightsOf(answered))
	}
}

func (j *job) has(such func(task) bool) bool { return slices.ContainsFunc(j.tasks, such) }

// mostUrgent returns the task that the job is reported and admitted by.
func (j *job) mostUrgent() *task {
	most := &j.tasks[0]
	for i := range j.tasks {
		if j.tasks[i].Purpose < most.Purpose {
			most = &j.tasks[i]
		}
	}
	return most
}

func flightsOf(tasks []task) []*Flight {
	flights := make([]*Flight, len(tasks))
	for i := range tasks {
		flights[i] = tasks[i].Flight
	}
	return flights
}

// cause says, for observers, why t is fetched.
func (j *job) cause(t *task) string {
	expired := t.Seen.Answers() && t.Seen.Expired(j.Clock.Now())
	switch {
	case t.Purpose == flight.Early && expired:
		return "stale"
	case t.Purpose != flight.Miss:
		return causes[t.Purpose]
	case t.bypass.withoutRedis():
		return "bypass"
	case expired:
		return "expired"
	}
	return "miss"
}

var causes = [...]string{
	flight.Replace: "refresh", flight.Warm: "warm", flight.Scheduled: "scheduled", flight.Hot: "hot", flight.Early: "early",
}
