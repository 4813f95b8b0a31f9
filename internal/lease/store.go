package lease

import (
	"cmp"
	"context"
	"errors"
	"math/rand/v2"
	"time"

	"github.com/corralcache/corral/internal/entry"
	"github.com/corralcache/corral/internal/flight"
	"github.com/corralcache/corral/internal/local"
	"github.com/corralcache/corral/internal/store"
)

// Why a value was not stored, beside the errors of the origin, the codec and the store.
var (
	ErrPastExpiry = errors.New("the fetch called ExpireAt with a time that has passed")
	errNotFetched = errors.New("the fetch did not take place")
	errNoValue    = errors.New("the origin has no value")
)

// store ends the job with what was fetched, or with why nothing was.
func (j *job) store() state {
	j.leaveQueue()
	writes, writers := make([]store.Write, 0, len(j.tasks)), make([]*task, 0, len(j.tasks))
	var releases []store.Release
	for i := range j.tasks {
		t := &j.tasks[i]
		j.waited(t, "abandoned")
		if w, why := j.prepareWrite(t, i); why == nil {
			writes, writers = append(writes, w), append(writers, t)
		} else if release := j.withhold(t, why); t.Token != 0 {
			releases = append(releases, release)
		}
	}

	ticket := j.Local.WriteTicket()
	writes, writers, releases = j.confirmTags(writes, writers, releases)
	j.entries.Commit(writes)
	for _, t := range j.tasks {
		t.renewal.drop()
	}
	j.entries.Release(releases)
	for i, t := range writers {
		j.committed(t, &writes[i], ticket)
	}
	j.awaitWrites(writers, writes)
	if j.fetched.Failed() && !errors.Is(j.fetched.Err, ErrClosed) && j.failureMayGoUnseen() {
		j.Reporter.FailedUnseen(j.call.Ctx, j.tasks[0].Name, j.fetched.Err)
	}
	j.Flights.Finish(flightsOf(j.tasks))
	return done
}

// prepareWrite gives t, the job's ith task, its result. It returns the write that is to
// end t's lease, or else why there is none.
func (j *job) prepareWrite(t *task, i int) (w store.Write, unstored error) {
	f := &j.fetched
	var res *flight.Result
	if f.Results != nil {
		res = &f.Results[i]
	} else {
		res = &flight.Result{Err: f.Err, Timeout: f.timeout, Deadline: f.deadline, Hurried: f.hurried, Suspects: f.suspects}
		res.Definitive = f.Err != nil && (f.Outcome == NotFound || f.Outcome == Permanent)
	}
	res.Fetched, res.Batch = f.Outcome != "" && f.Outcome != Abandoned, j.call.Batch
	j.tagResult(res)
	w = store.Write{Lease: store.Lease{Key: t.Key, Token: t.Token}, Filling: !t.Seen.Answers() && t.Purpose != flight.Replace, Revoked: &t.Revoked}
	w.IfAbsent = w.Filling && t.Seen.Kind == entry.Absent

	switch gone := res.Definitive || res.Omitted; {
	case gone && t.Seen.Answers(): // the old value must go, and there is no marker to take its place
		if t.Unsettled != 0 {
			w.Entry, w.Keep = blank(), max(t.Unsettled.Sub(j.Clock.Now()), time.Millisecond)
			w.Entry.Unsettled = t.Unsettled
		}
	case gone:
		unstored = errNoValue
	case res.Err != nil:
		unstored = res.Err
	case !res.Fetched:
		unstored = errNotFetched
	case res.Unstorable != nil:
		unstored = res.Unstorable
		j.Reporter.Unstorable(j.call.Ctx, t.Name, unstored)
	default:
		if w.Keep = j.seal(t, &res.Entry); w.Keep < 0 {
			unstored = ErrPastExpiry
		}
	}
	if res.Entry.Answers() {
		w.Entry = &res.Entry
	}
	if unstored == nil {
		j.compare(t, res, &w)
	}
	t.SetResult(res)
	switch {
	case unstored != nil:
	case !t.storable():
		unstored = bypassErrors[t.bypass]
	case t.Revoked.Load():
		unstored = store.ErrRevoked
	case t.bypass == redisLate:
		w.Replaces = t.Seen.ID
	case t.Lockless:
		j.Flights.Supersede(t.Flight)
	}
	return w, unstored
}

// seal completes the header of t's entry, and returns its keep as [Values.Seal] does.
func (j *job) seal(t *task, e *entry.Entry) (keep time.Duration) {
	now, notAfter := j.Clock.Now(), j.running.expireAt()
	e.ID, e.Fetched, e.Delta = t.Token, t.Token != 0, leanSlow(t.Seen.Delta, j.running.took)
	if t.Unsettled != 0 || j.running.derived.Load() {
		end := now.Add(entry.Brief - rand.N(entry.Brief/8))
		notAfter, e.Unsettled = min(cmp.Or(notAfter, end), end), max(t.Unsettled, now.Add(-e.Delta))
	}
	if keep = j.call.Origin.Seal(t.Flight, e, j.running.ttl.Load(), notAfter); keep > 0 && e.Unsettled != 0 {
		keep = max(keep, e.Unsettled.Sub(now))
	}
	if keep >= 0 && t.Key != t.Name {
		keep = limitSide(e, keep, rand.Float64())
	}
	return keep
}

func blank() *entry.Entry { return &entry.Entry{Kind: entry.Blank, ID: entry.NewToken()} }

// leanSlow returns the new estimate of a fetch's cost. It rises at once and
// falls slowly, because a refresh that starts too late makes callers wait.
func leanSlow(estimate, measured time.Duration) time.Duration {
	return max(measured, estimate-(estimate-measured)/4, time.Microsecond)
}

// withhold ends t without storing its result, and returns the release of its lease.
func (j *job) withhold(t *task, why error) store.Release {
	res, now := t.Result(), j.Clock.Now()
	bypassed := why == bypassErrors[t.bypass] //nolint:errorlint // the origin's errors may wrap a nested call's
	switch {
	case bypassed && !res.Entry.Answers():
		// The origin has no value, so the stale one must go. A Delete goes on after its
		// context has ended, so with an ended one it runs in the background.
		ended, cancel := context.WithCancel(context.Background())
		cancel()
		_ = j.entries.Invalidate(ended, []string{t.Key}, store.Invalidation{}) // the store reports a failure
	case bypassed && t.bypass.withoutRedis() && j.Local != nil && t.Key == t.Name:
		kept := j.call.Origin.LocalCopy(t.Name, res)
		kept.Until = min(kept.Until, now.Add(local.UnconfirmedFor))
		kept.Entry.Tags = kept.Entry.Tags.Void() // nothing confirms them, so what is built from the copy is not to be stored
		j.Local.Put(t.Name, j.running.ticket, kept)
	default:
		j.notStored(t, why)
	}
	t.SetUnstored(why)

	// Before the expiry, back off after any fetch that stored nothing. After it, back off
	// only if the origin failed, because during a back-off stale values are served.
	release := store.Release{Lease: store.Lease{Key: t.Key, Token: t.Token}, RetryAfter: t.Seen.RetryAfter, Failures: t.Seen.Failures}
	switch {
	case errors.Is(why, ErrClosed), errors.Is(why, store.ErrRevoked), bypassed:
	case j.fetched.Failed(), res.Fetched && !t.Seen.Expired(now),
		j.fetched.overdue && j.call.Origin.Judge(&t.Seen, now) == Fallback:
		release.Failures, release.RetryAfter = j.Backoffs.fail(&t.Seen, now)
	case j.fetched.overdue:
		release.Failures = min(release.Failures, maxFailures) + 1
	case t.Purpose.Optional(): // or every hit would claim again
		release.RetryAfter = now.Add(BusyPause)
	}
	return release
}

// committed follows up t's write.
func (j *job) committed(t *task, w *store.Write, ticket local.Ticket) {
	w.Err = cmp.Or(t.unconfirmed, w.Err)
	t.SetUnstored(w.Err)
	if w.Replaces != 0 && errors.Is(w.Err, store.ErrRevoked) {
		return // most likely by another instance that was as late
	}
	if w.Err != nil && !errors.Is(w.Err, store.ErrRevoked) {
		j.Reporter.StoreFailed(j.call.Ctx, t.Name, w.Err)
		j.Backoffs.fail(&t.Seen, j.Clock.Now())
	}
	if w.Err != nil || !t.Result().Entry.Answers() {
		j.notStored(t, w.Err)
		return
	}
	// A side key's value is good only while the key's own entry stands, which it takes a read to show.
	if j.Local != nil && t.Key == t.Name && !w.Shortened {
		j.Local.Replace(t.Name, ticket, j.call.Origin.LocalCopy(t.Name, t.Result()))
	} else {
		j.Local.Evict(t.Name)
	}
	j.call.Origin.Stored(t.Starter.Ctx, t.Name, j.cause(t), w.Entry)
}

func (j *job) notStored(t *task, why error) {
	if errors.Is(why, store.ErrRevoked) {
		j.Reporter.Revoked(t.Starter.Ctx, t.Name, j.cause(t))
	}
	if t.Token != 0 || t.Result().Fetched { // the entry, or its back-off, may have changed
		j.Local.Evict(t.Name)
	}
}

// failureMayGoUnseen reports whether the fetch's error may reach no caller.
func (j *job) failureMayGoUnseen() bool {
	t := j.mostUrgent()
	return t.Purpose >= flight.Scheduled || j.Flights.Left(&j.running.Fetch) ||
		t.Purpose == flight.Miss && j.call.Origin.Judge(&t.Seen, j.Clock.Now()) >= Fallback
}
