package lease

import (
	"math/rand/v2"
	"slices"
	"sync/atomic"
	"time"

	"github.com/corralcache/corral/internal/entry"
	"github.com/corralcache/corral/internal/flight"
)

// One call's malformed id fails a merged query for everybody, so a failed one is split.
// That must not multiply the load on an origin that fails altogether. So first one call's
// ids go alone, as a probe, and only a success lets the rest be split.

// A split is how a task has come out of a failed fetch.
type split uint8

const (
	whole    split = iota
	unproven       // nothing has shown that the origin is serving
	part           // a probe has succeeded
)

const (
	splitWays  = 4
	maxProbes  = 4 // that fail in a row
	probePause = time.Second
)

// A probeLimit allows maxProbes failed probes, and then one for each probePause.
type probeLimit struct{ paidOff atomic.Int64 }

func (p *probeLimit) allows(now entry.Time) bool {
	return entry.Time(p.paidOff.Load()) <= now.Add((maxProbes-1)*probePause)
}

func (p *probeLimit) failed(now entry.Time) {
	p.paidOff.Store(int64(max(entry.Time(p.paidOff.Load()), now).Add(probePause)))
}

// blame works out whose fault the error of the job's fetch may be, and returns the next state.
func (j *job) blame() state {
	switch f := &j.fetched; {
	case f.Outcome == OK:
		j.call.Origin.probes.paidOff.Store(0)
	case f.Outcome != Failed && f.Outcome != Panicked && f.Outcome != Permanent, j.Goroutines.Closed():
	case j.has(func(t task) bool { return t.Starter != j.tasks[0].Starter }):
		return splitting
	default:
		f.suspects = len(j.tasks)
	}
	return storing
}

// split fetches the job's tasks again in parts, each call's together. Those that it
// may not ask for again keep the error.
func (j *job) split() state {
	j.leaveQueue()
	j.Flights.Reopen(&j.running.Fetch)
	var calls [][]task
	for i, t := range j.tasks {
		if i == 0 || t.Starter != j.tasks[i-1].Starter {
			calls = append(calls, nil)
		}
		calls[len(calls)-1] = append(calls[len(calls)-1], t)
	}
	rand.Shuffle(len(calls), func(a, b int) { calls[a], calls[b] = calls[b], calls[a] })

	as, probes := j.tasks[0].split, &j.call.Origin.probes
	for as != part {
		if len(calls) == 0 || !probes.allows(j.Clock.Now()) {
			j.tasks = slices.Concat(calls...)
			return storing
		}
		res := j.probe(calls[0])
		if calls = calls[1:]; res == nil { // it may be waiting for one of the rest
			probes.failed(j.Clock.Now())
			as = unproven
			break
		} else if res.Err != nil {
			probes.failed(j.Clock.Now())
		} else if res.Fetched {
			as = part
		}
	}
	for some := range slices.Chunk(calls, max((len(calls)+splitWays-1)/splitWays, 1)) {
		j.requeue(some, as)
	}
	return done
}

// probe fetches one call's tasks, and returns a result, or nil if that takes far too long.
func (j *job) probe(tasks []task) *flight.Result {
	j.requeue([][]task{tasks}, unproven)
	select {
	case <-tasks[0].Answered():
	case <-time.After(j.call.Budget.Usual.Patience(max(j.running.took, 1), 0)):
	}
	return tasks[0].Result()
}

func (j *job) requeue(calls [][]task, as split) {
	tasks := slices.Concat(calls...)
	for i := range tasks {
		tasks[i].split = as
	}
	j.start(tasks, queued)
}
