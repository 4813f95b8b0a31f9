package simtest

import (
	"context"
	"math/rand/v2"
	"reflect"
	"sync"
	"time"
)

const (
	hotKeys  = 5
	coldKeys = 1 << 30

	// A call with no deadline is cancelled in the end, so that every test stops.
	lastResort = 2 * time.Minute
)

// A load is Poisson arrivals, which do not wait for earlier calls to end.
type load struct {
	rate     float64 // calls a second, to the whole fleet
	keys     int     // ids are drawn evenly from 0 to keys-1
	deadline time.Duration
	length   time.Duration
}

// drive sends l to instances of f at random, and returns when every call has.
// The calls depend only on the seed and on how many drives came before.
func (w *world) drive(f fleet, l load) record {
	random := rand.New(rand.NewPCG(w.drives.Add(1)-1, w.seed))
	gap := func() time.Duration { return time.Duration(random.ExpFloat64() / l.rate * float64(time.Second)) }
	var calls []call
	for at := gap(); at < l.length; at += gap() {
		calls = append(calls, call{at: at, instance: random.IntN(len(f)), id: random.IntN(l.keys)})
	}

	start := time.Now()
	var callers sync.WaitGroup
	for i := range calls {
		time.Sleep(calls[i].at - time.Since(start))
		callers.Go(func() { w.send(f, &calls[i], l.deadline) })
	}
	callers.Wait()
	return record{calls, w.origin.queriesSince(start)}
}

func (w *world) send(f fleet, c *call, deadline time.Duration) {
	ctx, cancel := request(deadline)
	defer cancel()
	began := time.Now()
	got, err := f[c.instance](ctx, c.id)
	c.took, c.err = time.Since(began), err
	c.late = deadline > 0 && c.took > deadline
	if err == nil && !reflect.DeepEqual(got, rowOf(c.id)) {
		w.t.Errorf("got %+v for id %d", got, c.id)
	}
}

// request returns a caller's context, which has no deadline if that is 0.
func request(deadline time.Duration) (context.Context, context.CancelFunc) {
	if deadline > 0 {
		return context.WithTimeout(context.Background(), deadline)
	}
	ctx, cancel := context.WithCancel(context.Background())
	timer := time.AfterFunc(lastResort, cancel)
	return ctx, func() {
		timer.Stop()
		cancel()
	}
}
