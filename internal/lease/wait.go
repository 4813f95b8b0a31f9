package lease

import (
	"math/rand/v2"
	"time"

	"github.com/corralcache/corral/internal/entry"
	"github.com/corralcache/corral/internal/flight"
	"github.com/corralcache/corral/internal/spawn"
	"github.com/corralcache/corral/internal/store"
)

const (
	firstPoll   = 25 * time.Millisecond
	hurriedPoll = 50 * time.Millisecond // finds out in time whether Redis has stalled
	idlePoll    = time.Second           // while announcements arrive, polls are only for a plain DEL

	// BusyPause is how long to leave a key alone that somebody else is busy with.
	BusyPause = 200 * time.Millisecond

	unknownHolder = 2 // a claim was lost to somebody; tokens are odd
)

// A waitRecord is a task's account of the holders that it has waited for.
type waitRecord struct {
	since     entry.Time // 0 until a holder has been seen
	holder    uint64     // the token of the present one, or 0
	heldUntil entry.Time // unless it is renewed
	mustPoll  bool       // its end will not be announced to this instance
	ended     int        // holders that came and went
}

// saw takes in that t's key holds e, under the lease of holder if that is not 0.
func (t *task) saw(e *entry.Entry, holder uint64, now entry.Time) {
	w := &t.wait
	// A holder that ran out of patience has not failed: the origin is slow, and needs no more fetches.
	overdue := e.Failures > t.Seen.Failures && e.RetryAfter == t.Seen.RetryAfter
	if w.holder != 0 && holder != w.holder && (holder == 0 || w.holder != unknownHolder) && !overdue {
		w.ended++
	}
	if t.Seen, w.holder = *e, holder; w.since == 0 && holder != 0 {
		w.since = now
	}
}

// waitForHolders watches keys whose leases are held elsewhere, until each has a
// value or is ready for another claim. Announcements wake it, and it polls in
// case they do not.
func (j *job) waitForHolders() state {
	began, node := time.Now(), newNode()
	var polled time.Time
	for polling := true; ; {
		d := j.demand()
		if !d.Wanted {
			return j.fail(nil)
		}
		if polling = polling || d.Hurried(); polling {
			polled = time.Now()
		}
		soonest, age := j.look(polling), polled.Sub(began)
		var inCycle map[uint32]bool
		if polling && d.Nested && age >= firstCycleCheck/2 {
			inCycle = j.findCycles(node, min(age, idlePoll))
		}
		j.start(j.extract(func(t *task) bool { return j.stopsWaiting(t, inCycle) }), claiming)
		if len(j.tasks) == 0 {
			return done
		}
		// A dead holder's lease is taken over when it ends, not a poll later.
		pause := j.pollPause(&d, age) + time.Duration(len(j.tasks))*50*time.Microsecond
		polling = j.sleep(spawn.After(min(time.Until(polled.Add(pause/2+rand.N(pause))), soonest)), nil)
	}
}

// pollPause returns the mean time from a poll that was made at age to the next.
func (j *job) pollPause(d *flight.Demand, age time.Duration) time.Duration {
	pause := min(max(age, firstPoll), BusyPause)
	if !j.has(func(t task) bool { return t.wait.mustPoll }) {
		pause = idlePoll
	}
	if d.Nested {
		pause = min(pause, max(age, firstCycleCheck))
	}
	if d.Hurried() {
		pause = min(pause, hurriedPoll)
	}
	return pause
}

// look reads the keys that have changed, or all of them, and ends the tasks that
// have their value. It returns how soon the first of the others' leases ends.
func (j *job) look(all bool) time.Duration {
	var tasks []*task
	var watches []store.Watch
	for i, changed := range j.Flights.TakeChanged(flightsOf(j.tasks)) {
		if t := &j.tasks[i]; all || changed {
			tasks, watches = append(tasks, t), append(watches, store.Watch{Key: t.Key, Seen: &t.Seen})
		}
	}
	stamp := j.Flights.NextStamp()
	answered := len(watches) == 0 || j.ask(func() { j.entries.Watch(watches) }, nil)
	now := j.Clock.Now()
	for i, t := range tasks {
		switch w := &watches[i]; {
		case !answered:
			j.tooLate(t)
		case w.Err != nil:
			j.storeFailed(t, w.Err)
		case j.answerFrom(t, &w.Entry, stamp):
		case w.Held > 0:
			t.saw(&w.Entry, w.Entry.Lease(), now)
			t.wait.heldUntil, t.wait.mustPoll = now.Add(w.Held), w.MustPoll
		default:
			t.saw(&w.Entry, 0, now)
		}
	}
	j.finishAnswered()
	soonest := time.Hour
	for _, t := range j.tasks {
		if t.wait.holder != 0 {
			soonest = min(soonest, t.wait.heldUntil.Sub(now))
		}
	}
	return soonest
}

// answerFrom ends t with an entry that was read from Redis, if it will do.
func (j *job) answerFrom(t *task, e *entry.Entry, readAt flight.Stamp) bool {
	if !t.Accepts(e) {
		return false
	}
	switch freshness := t.Starter.Origin.Judge(e, j.Clock.Now()); {
	case freshness == Fresh:
		t.SetResult(&flight.Result{Entry: *e, ReadAt: readAt})
	case t.Purpose == flight.Miss && (freshness == Stale || freshness == Foreign):
		t.SetResult(&flight.Result{}) // each caller reads it, and judges it by its own options
	default:
		return false
	}
	j.waited(t, "value")
	return true
}

// waited reports the end of t's wait, if it had one.
func (j *job) waited(t *task, outcome string) {
	if t.wait.since != 0 {
		j.Reporter.Waited(t.Starter.Ctx, t.Name, outcome, j.Clock.Now().Sub(t.wait.since))
		t.wait.since = 0
	}
}
