package corral

import (
	"context"
	"errors"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"time"

	"github.com/corralcache/corral/internal/entry"
	"github.com/corralcache/corral/internal/store"
)

const (
	maxQueued    = 1024
	maxRefreshes = 64 // early ones at once
	censusPeriod = 2 * time.Second

	// A fetch that starts late crowds the ones after it. This much room between
	// turns keeps every second under the rate if none is over 30 ms late.
	turnSlack = 1.03
)

// errDeserted reaches nobody: it ends flights that have no callers and take on none.
var errDeserted = errors.New("corral: every caller has left")

// limits hold fetches back from the origin. The semaphores are channels, which
// are first come, first served, and can be waited for along with other things.
type limits struct {
	places    chan struct{} // WithFetchLimit; nil without it
	refreshes chan struct{}
	queued    atomic.Int32

	// WithFleetRate. Only a few fetches at a time hold a turn that is still to
	// come, so that the turns go to callers who are still there.
	turnstile chan struct{} // nil without it
	interval  time.Duration
	census    poller
	instances atomic.Int64

	mu       sync.Mutex
	nextTurn entry.Time // of this instance's share
}

func (c *Cache) initLimits() {
	l := &c.limits
	l.refreshes = make(chan struct{}, maxRefreshes)
	if c.fetchLimit > 0 {
		l.places = make(chan struct{}, c.fetchLimit)
		l.refreshes = make(chan struct{}, max(c.fetchLimit/2, 1))
	}
	if c.fleetRate > 0 {
		l.interval = time.Duration(min(turnSlack*float64(time.Second)/c.fleetRate, float64(24*time.Hour)))
		l.turnstile = make(chan struct{}, int(min(1+c.fleetRate/200, 64)))
		l.census.start(c, censusPeriod, func(ctx context.Context) error {
			n, err := c.store.Census(ctx, 5*censusPeriod)
			if err == nil {
				l.instances.Store(int64(n))
			}
			return err
		})
	}
}

func tryEnter(semaphore chan<- struct{}) bool {
	select {
	case semaphore <- struct{}{}:
		return true
	default:
		return false
	}
}

// admitEarly takes the places of an early refresh, if they are free this instant.
func (l *limits) admitEarly() bool {
	if !tryEnter(l.refreshes) {
		return false
	}
	if l.places != nil && !tryEnter(l.places) {
		<-l.refreshes
		return false
	}
	return true
}

// admit takes a place among this process's fetches.
func (j *job) admit(key string) (leave func(), err error) {
	l := &j.c.limits
	var held []chan struct{}
	switch {
	case j.purpose == early: // admitted at launch
		held = []chan struct{}{l.refreshes, l.places}
	case l.places == nil || j.nested():
	case j.purpose == ahead:
		held, err = j.enterAll(key, l.refreshes, l.places)
	default:
		held, err = j.enterAll(key, l.places)
	}
	return func() {
		for _, semaphore := range held {
			if semaphore != nil {
				<-semaphore
			}
		}
	}, err
}

// enterAll enters semaphores in order, and returns those that it got into.
func (j *job) enterAll(key string, semaphores ...chan struct{}) ([]chan struct{}, error) {
	for i, semaphore := range semaphores {
		if err := j.enter(semaphore, key); err != nil {
			return semaphores[:i], err
		}
	}
	return semaphores, nil
}

// enter takes a place in semaphore, and queues for it if j may.
func (j *job) enter(semaphore chan<- struct{}, key string) error {
	if tryEnter(semaphore) {
		return nil
	}
	l := &j.c.limits
	full := l.queued.Load() > 0 // an early refresh gives way to anybody
	if j.purpose != early {
		defer l.queued.Add(-1)
		full = l.queued.Add(1) > maxQueued
	}
	if full {
		return j.overloaded(key)
	}
	select {
	case semaphore <- struct{}{}:
		return nil
	case <-time.After(j.patience()):
		return j.overloaded(key)
	case <-j.deserted:
		return errDeserted
	case <-j.c.ctx.Done():
		return ErrClosed
	}
}

// patience returns how long j waits for a place or a turn.
func (j *job) patience() time.Duration {
	if j.purpose == early {
		return max(j.c.limits.interval, time.Second)
	}
	return j.timeout
}

func (j *job) overloaded(key string) error {
	if j.purpose != early { // a later read will try again
		j.c.fault(j.ctx, faultOverloaded, key, ErrOverloaded)
	}
	return ErrOverloaded
}

// takeTurn waits until the fleet's rate allows the fetch that f is first in.
func (j *job) takeTurn(f *flight) error {
	c, l := j.c, &j.c.limits
	if l.turnstile == nil {
		return nil
	}
	if err := j.enter(l.turnstile, f.key); err != nil {
		return err
	}
	defer func() { <-l.turnstile }()
	wait, ok := j.reserveTurn(f)
	if !ok {
		return j.overloaded(f.key)
	}
	return c.sleep(j.ctx, wait)
}

// reserveTurn takes a turn from the fleet's budget, or else from this instance's share.
func (j *job) reserveTurn(f *flight) (wait time.Duration, ok bool) {
	c, l := j.c, &j.c.limits
	if !errors.Is(f.alone, store.ErrTimeout) { // its callers have waited for Redis once already
		wait, ok, err := c.store.Turn(l.interval, j.patience())
		if err == nil {
			return wait, ok
		}
		if !errors.Is(err, store.ErrNoScripts) {
			c.redisFault(j.ctx, f.key, err)
		}
	}
	return l.ownTurn(c.store.Now(), j.patience())
}

// ownTurn is Store.Turn for this instance's share of the rate.
func (l *limits) ownTurn(now entry.Time, patience time.Duration) (wait time.Duration, ok bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	share := l.interval * time.Duration(max(l.instances.Load(), 1))
	if l.nextTurn.Add(share) < now {
		// All instances lose Redis together, and must not all go first.
		l.nextTurn = now.Add(rand.N(share - l.interval + 1))
	}
	if wait = max(l.nextTurn.Sub(now), 0); wait > patience {
		return 0, false
	}
	l.nextTurn = now.Add(wait + share)
	return wait, true
}
