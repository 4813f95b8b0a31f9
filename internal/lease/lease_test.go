package lease

import (
	"context"
	"errors"
	"fmt"
	"math"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/corralcache/corral/internal/budget"
	"github.com/corralcache/corral/internal/entry"
	"github.com/corralcache/corral/internal/flight"
	"github.com/corralcache/corral/internal/spawn"
	"github.com/corralcache/corral/internal/store"
)

var errDown = errors.New("down")

// A rig is a Runner on a store in memory whose claims can be made to fail. It
// stands in for the reporter and the origin too, as far as a fetch needs them.
type rig struct {
	Runner
	*store.Memory
	Reporter
	Values

	mu       sync.Mutex
	claimErr error
	outage   *store.Outage
	fetches  int
}

func newRig(t *testing.T, places int) *rig {
	clock, goroutines := entry.NewClock(0), spawn.NewGroup(context.Background())
	t.Cleanup(goroutines.Close)
	r := &rig{Memory: store.NewMemory(1<<20, clock, nil)}
	r.Runner = Runner{Clock: clock, Reporter: r, Goroutines: goroutines, LeaseTTL: time.Second}
	r.PanicError = func(p any) error { return fmt.Errorf("panicked: %v", p) }
	r.Queue.Places, r.Queue.OutagePlaces = places, math.MaxInt
	r.Open(r, nil)
	return r
}

func (r *rig) fail(err error, outage *store.Outage) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.claimErr, r.outage = err, outage
}

func (r *rig) Outage(string) *store.Outage {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.outage
}

func (r *rig) Claim(claims []store.Claim, ttl time.Duration) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.claimErr == nil {
		r.Memory.Claim(claims, ttl)
	}
	for i := range claims {
		claims[i].Err = r.claimErr
	}
}

func (*rig) Differs(*entry.Entry, *flight.Result) (string, bool) { return "", false }

func (r *rig) Bind(ids []any, _ []string) func(context.Context) Fetched {
	return func(context.Context) Fetched {
		time.Sleep(20 * time.Millisecond)
		results := make([]flight.Result, len(ids))
		for i := range results {
			results[i].Entry.Kind = entry.Value
		}
		return Fetched{Outcome: OK, Results: results}
	}
}

func (r *rig) FetchStarting(ctx context.Context, _ Report) context.Context {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.fetches++
	return ctx
}

func (*rig) Judge(*entry.Entry, entry.Time) Freshness                             { return Missing }
func (*rig) Seal(*Flight, *entry.Entry, *time.Duration, entry.Time) time.Duration { return 0 }
func (*rig) Stored(context.Context, string, string, *entry.Entry)                 {}
func (*rig) FetchEnded(context.Context, Report, *Fetched, time.Duration)          {}
func (*rig) StoreFailed(context.Context, string, error)                           {}
func (*rig) Waited(context.Context, string, string, time.Duration)                {}

func (r *rig) call(t *testing.T, key string, purpose flight.Purpose) *Call {
	c := &Call{
		Origin: &Origin{Values: r}, Timeout: time.Minute, Ctx: context.Background(), Waiters: []Waiter{{Key: key, Purpose: purpose}},
		Budget: budget.New(time.Now().Add(time.Hour), &budget.Usual{}),
	}
	require.NoError(t, r.Start(c))
	return c
}

func (r *rig) ask(t *testing.T, key string, purpose flight.Purpose) *Flight {
	return r.call(t, key, purpose).Waiters[0].Flight
}

func TestOnlyAMissIsFetchedWithoutALease(t *testing.T) {
	for err, want := range map[error]error{nil: nil, errDown: bypassErrors[redisFailed], store.ErrPending: bypassErrors[deletePending]} {
		synctest.Test(t, func(t *testing.T) {
			r := newRig(t, 0)
			r.fail(err, nil)
			miss, warm := r.ask(t, "miss", flight.Miss), r.ask(t, "warm", flight.Warm)
			<-miss.Done()
			<-warm.Done()
			assert.True(t, miss.Result().Fetched)
			assert.Equal(t, want, miss.Unstored())
			assert.Equal(t, err == nil, warm.Result().Fetched)
			assert.Equal(t, err, warm.Unstored())
			assert.Equal(t, err == nil, r.Read(t.Context(), "miss").Entry.Kind == entry.Value)
		})
	}
}

func TestHolderThatNeverEndsIsGivenUpOn(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r, start := newRig(t, 0), time.Now()
		r.Claim([]store.Claim{{Key: "k"}}, 0)
		f := r.ask(t, "k", flight.Miss)
		<-f.Done()
		assert.Equal(t, bypassErrors[holderTooSlow], f.Unstored())
		assert.InDelta(t, 122, time.Since(start).Seconds(), 1.1)
	})
}

func TestStallIsWaitedOut(t *testing.T) {
	for _, places := range []int{0, 2} {
		synctest.Test(t, func(t *testing.T) {
			r := newRig(t, places)
			silent, answer := context.WithCancel(t.Context())
			r.fail(errDown, &store.Outage{Since: r.Clock.Now(), Ctx: silent})
			var flights []*Flight
			for i := range 2000 {
				flights = append(flights, r.ask(t, string(rune(i)), flight.Miss))
			}
			time.Sleep(90 * time.Millisecond)
			r.fail(nil, nil)
			answer()
			for _, f := range flights {
				<-f.Done()
				require.NoError(t, f.Result().Err, "its callers read again")
			}
			assert.LessOrEqual(t, r.fetches, 4*5)
		})
	}
}

func TestImpatientCallerSkipsTheRamp(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r, start := newRig(t, 0), time.Now()
		r.fail(errDown, &store.Outage{Since: r.Clock.Now(), Ctx: t.Context()})
		for i := range 1000 {
			r.ask(t, string(rune(i)), flight.Miss)
		}
		synctest.Wait()
		impatient := r.call(t, "impatient", flight.Miss)
		time.Sleep(50 * time.Millisecond)
		r.Flights.Hurry(impatient)
		<-impatient.Waiters[0].Flight.Done()
		assert.Equal(t, 70*time.Millisecond, time.Since(start))
		time.Sleep(time.Second)
		assert.Zero(t, r.Flights.Keys())
	})
}

func TestHoldersInCycles(t *testing.T) {
	own := []store.Wait{{From: 1, To: 3}, {From: 1, To: 9}}
	others := []store.Wait{{From: 3, To: 5}, {From: 5, To: 1}, {From: 9, To: 11}, {From: 11, To: 9}}
	assert.Equal(t, map[uint32]bool{1: true, 3: true, 5: true}, waitingFor(1, append(others, own...)))
}
