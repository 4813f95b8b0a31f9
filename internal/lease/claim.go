package lease

import (
	"errors"
	"sync"
	"time"

	"github.com/corralcache/corral/internal/entry"
	"github.com/corralcache/corral/internal/flight"
	"github.com/corralcache/corral/internal/store"
)

// follow waits for the fetches that the job's callers came too late to join.
// Meanwhile later callers join this job, so they too cost the origin nothing.
func (j *job) follow() state {
	behind, budget := j.tasks[0].Behind, &j.call.Budget
	var guess <-chan time.Time
	if !budget.Deadline.IsZero() && budget.Usual.Median() == 0 {
		guess = time.After(budget.Grace()) // nothing says how much time to keep
	}
	for _, ahead := range behind {
		for !ahead.Finished() {
			switch d := j.demand(); {
			case !d.Wanted:
				return j.fail(nil)
			// A wait behind other keys could close a cycle that package flight does not see.
			case d.Hurried(), d.Nested && len(behind) > 1, j.sleep(guess, ahead.Done()):
				return claiming
			}
		}
	}
	return claiming
}

// claim tries once for each task's lease. The job goes on with those that are to
// be fetched. If there is time, it tries even if the caller's read failed: what
// decides is how Redis answers now.
func (j *job) claim() state {
	tasks := make([]*task, 0, len(j.tasks))
	claims := make([]store.Claim, 0, len(j.tasks))
	for i := range j.tasks {
		switch t := &j.tasks[i]; {
		case t.bypass != noBypass:
			j.endUnlessMiss(t, bypassErrors[t.bypass])
		case t.ReadFailed && t.Purpose == flight.Miss && (t.Starter.Round >= maxRounds || j.hurried(t)):
			t.bypass = redisFailed
		default:
			tasks = append(tasks, t)
			claims = append(claims, store.Claim{Key: t.Key, Seen: &t.Seen, RefreshOnly: t.refreshOnly(), HeedBackoff: j.heedsBackoff(t.Flight), Read: t.Unread})
		}
	}
	ttl := j.leaseFor(len(claims))
	answered := len(claims) == 0 || j.ask(func() {
		j.claims <- struct{}{}
		defer func() { <-j.claims }()
		j.entries.Claim(claims, ttl)
	}, func() { j.releaseLate(claims) })
	for i, t := range tasks {
		if answered {
			j.claimed(t, &claims[i])
		} else {
			j.tooLate(t)
		}
	}
	j.start(j.extract(func(t *task) bool { return t.bypass == noBypass && t.wait.holder == unknownHolder }), waiting)
	j.finishAnswered()
	j.renew(ttl)
	return queued
}

// refreshOnly reports whether t is to replace the entry that it has seen, or else do nothing.
func (t *task) refreshOnly() bool {
	return t.Purpose.Optional() || t.Purpose == flight.Scheduled && t.Seen.Answers()
}

func (j *job) hurried(t *task) bool {
	d := j.Flights.Demand([]*Flight{t.Flight})
	return d.Hurried()
}

// releaseLate gives up the leases that came after their fetch had begun without them.
// Their headers stay, so that the next fetch can be stored however slow Redis is.
func (r *Runner) releaseLate(claims []store.Claim) {
	var releases []store.Release
	for _, c := range claims {
		if release := c.Release(); c.Token != 0 {
			release.KeepID = true
			releases = append(releases, release)
		}
	}
	r.entries.Release(releases)
}

// claimed takes in the outcome of t's claim.
func (j *job) claimed(t *task, c *store.Claim) {
	switch {
	case c.Won:
		t.Token, t.Lockless = c.Token, c.Token == 0
		t.Claimed.Store(true)
	case t.Unread && !errors.Is(c.Err, store.ErrTimeout): // the key may be a hit, which is for its caller to judge
		if c.Found != nil {
			t.Seen = *c.Found
		}
		t.SetResult(&flight.Result{})
	case c.Err != nil:
		j.storeFailed(t, c.Err)
	case t.Purpose.Waits():
		t.wait.holder = unknownHolder
	default:
		j.Local.Evict(t.Name) // a copy would not show the winner's lease
		t.SetResult(&flight.Result{})
	}
}

// heedsBackoff reports whether f can do without a fetch while the fleet backs off from a failed one.
func (j *job) heedsBackoff(f *Flight) bool {
	return !f.Purpose.Waits() ||
		f.Purpose == flight.Miss && f.Seen.Answers() && f.Starter.Origin.Judge(&f.Seen, j.Clock.Now()) == Fallback
}

// leaseFor returns the TTL of n leases taken together: renewing many takes time too.
func (r *Runner) leaseFor(n int) time.Duration {
	return entry.Sum(r.LeaseTTL, time.Duration(max(n-1, 0))*100*time.Microsecond)
}

// A renewal keeps the leases of one claim alive, until the last has ended. It
// costs one timer if that is within a third of their TTL.
type renewal struct {
	mu    sync.Mutex
	timer *time.Timer
	held  int
}

func (j *job) renew(ttl time.Duration) {
	leases := make([]store.Lease, 0, len(j.tasks))
	r, runner, call := &renewal{}, j.Runner, j.call
	for i := range j.tasks {
		if t := &j.tasks[i]; t.Token != 0 {
			leases, t.renewal = append(leases, store.Lease{Key: t.Key, Token: t.Token}), r
		}
	}
	if r.held = len(leases); r.held == 0 {
		return
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	r.timer = time.AfterFunc(ttl/3, func() {
		runner.Goroutines.Go(func() {
			began := time.Now()
			if err := runner.entries.Renew(leases, ttl); err != nil {
				runner.Reporter.StoreFailed(call.Ctx, leases[0].Key, err)
			}
			r.mu.Lock()
			defer r.mu.Unlock()
			if r.held > 0 {
				r.timer.Reset(max(ttl/3-time.Since(began), 1)) // not 0: see spawn.After
			}
		})
	})
}

// drop notes that one of the leases has ended. r may be nil.
func (r *renewal) drop() {
	if r == nil {
		return
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.held--; r.held == 0 {
		r.timer.Stop()
	}
}
