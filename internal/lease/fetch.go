package lease

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/corralcache/corral/internal/entry"
	"github.com/corralcache/corral/internal/flight"
	"github.com/corralcache/corral/internal/local"
	"github.com/corralcache/corral/internal/request"
	"github.com/corralcache/corral/internal/store"
)

const closeGrace = 100 * time.Millisecond // for a cancelled fetch to return in

// Outcome is how a fetch ended, as observers are told.
type Outcome string

// The outcomes. With the first three, the origin has given its answer.
const (
	OK        Outcome = "ok"
	NotFound  Outcome = "not_found"
	Permanent Outcome = "permanent"
	Failed    Outcome = "error"
	TimedOut  Outcome = "timeout"
	Panicked  Outcome = "panic"
	Abandoned Outcome = "abandoned" // its caller left, and it could not go on, or was overdue
)

// Fetched is what came of a fetch. It has no Outcome if the origin was not asked.
type Fetched struct {
	Outcome Outcome
	Results []flight.Result // one for each id, or none
	Err     error

	timeout  time.Duration // as in flight.Result
	deadline time.Time     // likewise
	hurried  bool          // likewise
	suspects int           // likewise
	overdue  bool          // it was abandoned for taking too long
	tags     entry.Tags    // of all its results
	tagsErr  error         // why they are refused
}

// Failed reports whether the origin was asked and gave no answer.
func (f *Fetched) Failed() bool {
	return f.Outcome == Failed || f.Outcome == TimedOut || f.Outcome == Panicked
}

// running is a fetch under way. As a context it is the parent of the fetch's own:
// it ends at Close, and has the values that the observers passed on.
type running struct {
	context.Context
	request.Kept
	flight.Fetch[*Origin]
	runner   *Runner
	ticket   local.Ticket // from before it began
	moment   store.Moment // likewise
	tags     fetchTags
	report   Report
	began    time.Time
	took     time.Duration
	ttl      atomic.Pointer[time.Duration] // nil unless it has chosen one
	notAfter atomic.Int64
	derived  atomic.Bool // it has read a provisional value
	panicked atomic.Pointer[error]
	returned chan struct{}
}

type (
	runningKey struct{}
	ttlKey     struct{} // which an uncached fetch hides
)

// Value finds the nearest fetch under runningKey and ttlKey, and the nearest of a Runner's under that Runner.
func (r *running) Value(key any) any {
	if key == (runningKey{}) || key == (ttlKey{}) || key == r.runner {
		return r
	}
	if v := r.Values.Value(key); v != nil {
		return v
	}
	return r.Context.Value(key)
}

// runningIn returns the fetch that ctx has under key, or nil. Middleware may have put it in the request.
func runningIn(ctx context.Context, key any) *running {
	run, _ := request.Value(ctx, key).(*running)
	return run
}

// Enclosing returns the fetch of r's that ctx belongs to, if there is one.
func (r *Runner) Enclosing(ctx context.Context) *flight.Fetch[*Origin] {
	if run := runningIn(ctx, r); run != nil {
		return &run.Fetch
	}
	return nil
}

// ExpireAt sets a time after which the value of ctx's fetch must not be served. The earliest wins.
func ExpireAt(ctx context.Context, t time.Time) {
	run := runningIn(ctx, runningKey{})
	if run == nil {
		return
	}
	at := int64(max(run.runner.Clock.Now().Add(time.Until(t)), 1))
	for {
		if old := run.notAfter.Load(); old != 0 && old <= at || run.notAfter.CompareAndSwap(old, at) {
			return
		}
	}
}

// SetTTL chooses the TTL of the values of ctx's fetch. The last wins.
func SetTTL(ctx context.Context, ttl time.Duration) {
	if run := runningIn(ctx, ttlKey{}); run != nil {
		run.ttl.Store(&ttl)
	}
}

// Unsettled reports whether ctx's fetch is of a key that had a mark when it began, or has a tag that has one.
func Unsettled(ctx context.Context) bool {
	run := runningIn(ctx, runningKey{})
	return run != nil && (run.Unsettled || run.tagsUnsettled(ctx))
}

// ReadProvisional notes that ctx's fetch, if it has one, has been given a provisional value.
func ReadProvisional(ctx context.Context) {
	if run := runningIn(ctx, runningKey{}); run != nil {
		run.derived.Store(true)
	}
}

func (r *running) expireAt() entry.Time { return entry.Time(r.notAfter.Load()) }

// fetch calls the function of a caller who is still there, on this goroutine. If
// the fetch's context ends first, another goroutine takes the job over, because
// this one may never come back.
func (j *job) fetch() state {
	if j.Goroutines.Closed() {
		return j.fail(ErrClosed)
	}
	growStack(0)
	run := &running{Context: j.Goroutines.Context(), runner: j.Runner, returned: make(chan struct{})}
	j.Flights.Choose(&run.Fetch, flightsOf(j.tasks))
	chosen := run.Flights
	j.start(j.extract(func(t *task) bool {
		stays := len(chosen) > 0 && chosen[0] == t.Flight
		if stays {
			chosen = chosen[1:]
		}
		return !stays
	}), storing)
	if len(j.tasks) == 0 {
		return done
	}
	j.call, j.running = run.Call, run
	keys := make([]string, len(j.tasks))
	for i := range j.tasks {
		keys[i] = j.tasks[i].Name
	}
	function := j.call.Origin.Bind(run.IDs, keys)
	j.reportStart()

	// The function is asked to stop by the end of ctx. The job stops waiting for it at the end of awaited.
	timeout := j.call.FetchTimeout()
	awaited, abandon := context.WithTimeout(run, timeout)
	defer abandon()
	ctx, cancel := context.WithCancelCause(awaited)
	defer cancel(nil)
	limited := j.ticket != nil && j.Queue.Counts(j.ticket)
	run.Cancel = func(cause error) {
		// A function that ignores its context still loads the origin, so it keeps its place in a limit.
		if cancel(cause); !limited {
			abandon()
		}
	}
	run.Outlived = j.whenOverdue(awaited, func() { j.Flights.Cancel(&run.Fetch) })
	if !j.Flights.Begin(&run.Fetch, j.Clock.Now()) {
		j.reportEnd(Fetched{Outcome: Abandoned})
		return fetching // the chosen caller has left, so try another's function
	}
	stillOurs := context.AfterFunc(awaited, func() { j.run(j.ended(ctx, j.interrupted(awaited, timeout))) })
	fetched := run.call(ctx, function, abandon)
	if awaited.Err() != nil || !stillOurs() {
		return handedOver
	}
	return j.ended(ctx, j.discardIfCallerLeft(fetched))
}

// ended takes in what came of the fetch whose context is ctx.
func (j *job) ended(ctx context.Context, f Fetched) state {
	cause := context.Cause(ctx)
	left := errors.Is(cause, flight.ErrCallerLeft)
	if left || errors.Is(cause, flight.ErrOverdue) { // even a value may have been cut short
		f = Fetched{Outcome: Abandoned, overdue: !left || j.pastPatience()}
	} else if lost := Lost(j.call); lost != nil { // even a panic may come of a missing value
		if f = (Fetched{Outcome: Abandoned}); !errors.Is(lost, request.ErrReturned) {
			j.Reporter.FailedUnseen(j.call.Ctx, j.tasks[0].Name, lost)
		}
	} else if f.Outcome == Failed && j.call.Confined && j.nearDeadline(f.Err) {
		f.deadline = j.call.Deadline
	}
	j.reportEnd(f)
	j.recordTime()
	if left && j.mayTryAnother() {
		return j.tryAnother()
	}
	return j.blame()
}

// growStack gives a new goroutine the stack that a fetch and its encoding need. That
// is cheap while the stack is shallow; left to grow by itself, it is a tenth of a miss's CPU.
//
//go:noinline
func growStack(i int) byte {
	var frame [8 << 10]byte
	return frame[i]
}

// call runs the user's function. A panic or runtime.Goexit in it cancels ctx.
func (r *running) call(ctx context.Context, function func(context.Context) Fetched, cancel func()) (f Fetched) {
	defer close(r.returned)
	defer func() {
		if p := recover(); f.Outcome == "" {
			err := r.runner.PanicError(p)
			if r.panicked.Store(&err); ctx.Err() != nil && Lost(r.Call) == nil {
				r.runner.Reporter.FailedUnseen(r.Call.Ctx, r.report.Key, err)
			}
			cancel()
		}
	}()
	return function(ctx)
}

// interrupted returns what came of a fetch whose context has ended.
func (j *job) interrupted(ctx context.Context, timeout time.Duration) Fetched {
	switch panicked := j.running.panicked.Load(); {
	case errors.Is(ctx.Err(), context.DeadlineExceeded):
		return Fetched{Outcome: TimedOut, timeout: timeout, Err: fmt.Errorf("corral: the fetch took over %v (WithFetchTimeout): %w", timeout, ctx.Err())}
	case panicked != nil:
		return Fetched{Outcome: Panicked, Err: *panicked}
	case !j.Goroutines.Closed():
		return Fetched{Outcome: Abandoned}
	}
	select {
	case <-j.running.returned:
	case <-time.After(closeGrace):
	}
	return Fetched{Outcome: Failed, Err: ErrClosed}
}

// Lost returns why c's function can no longer count on its request's values, or nil if it can.
func Lost(c *Call) error {
	if c.Origin.Loader {
		return nil
	}
	return request.Lost(c.Ctx)
}

// discardIfCallerLeft drops an error that came of the caller's having left: that of its context or transaction.
func (j *job) discardIfCallerLeft(f Fetched) Fetched {
	c := j.call
	switch {
	case !f.Failed() || j.running.report.Background:
		return f
	case errors.Is(f.Err, context.DeadlineExceeded) && !c.Deadline.IsZero() && time.Until(c.Deadline) <= 0:
	case (errors.Is(f.Err, context.Canceled) || errors.Is(f.Err, sql.ErrTxDone)) && j.Flights.Left(&j.running.Fetch):
	default:
		return f
	}
	return Fetched{Outcome: Abandoned}
}

func (j *job) reportStart() {
	run, origin := j.running, j.call.Origin
	for i := range j.tasks {
		t := &j.tasks[i]
		if t.bypass == noBypass {
			j.waited(t, "takeover")
		} else {
			j.waited(t, "timeout")
		}
		if holder := store.Holder(t.Token); holder != 0 && (i == 0 || holder != store.Holder(j.tasks[i-1].Token)) {
			run.Holders = append(run.Holders, holder)
		}
		run.Outage = run.Outage || t.bypass.withoutRedis()
		run.Fills = run.Fills || t.storable() || j.Local != nil
	}
	t := j.mostUrgent()
	run.report = Report{
		Key: t.Name, Keys: len(j.tasks), Cause: j.cause(t), Refresh: t.Purpose != flight.Miss,
		Background: origin.Loader || t.Purpose == flight.Scheduled || t.Purpose == flight.Hot || t.Purpose == flight.Early && origin.Background,
		Callers:    func() []context.Context { return run.runner.Flights.Contexts(&run.Fetch) },
	}
	if origin.Loader {
		// The observers may link to the request. The function sees only what they add.
		shown, end := request.Show(j.call.Ctx)
		run.Values = j.Reporter.FetchStarting(shown, run.report)
		end()
	} else {
		run.Values = j.Reporter.FetchStarting(j.call.Ctx, run.report)
	}
	run.ticket, run.moment, run.began = j.Local.Ticket(), j.entries.Moment(), time.Now()
}

func (j *job) reportEnd(f Fetched) {
	run := j.running
	f.tags, f.tagsErr = run.tags.get()
	j.fetched, run.took = f, time.Since(run.began)
	j.Reporter.FetchEnded(run.Values, run.report, &j.fetched, run.took)
}
