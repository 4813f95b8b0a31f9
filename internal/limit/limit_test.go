package limit

import (
	"context"
	"errors"
	"math"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/corralcache/corral/internal/spawn"
)

const ms = time.Millisecond

// A rig is a queue whose items are numbers, from 0 up.
type rig struct {
	Queue[int]
	items int
}

func inBubble(t *testing.T, test func(*testing.T, *rig)) {
	synctest.Test(t, func(t *testing.T) {
		r := &rig{Queue: Queue[int]{OutagePlaces: math.MaxInt, Goroutines: spawn.NewGroup(context.Background())}}
		defer r.Goroutines.Close()
		test(t, r)
	})
}

func (r *rig) add(t Ticket[int], request Request) *Ticket[int] {
	t.Items, t.Patience = []int{r.items}, time.Minute
	r.items++
	r.Poll(&t, request, false)
	return &t
}

func (r *rig) states(tickets ...*Ticket[int]) (states []State) {
	synctest.Wait()
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, t := range tickets {
		states = append(states, t.state)
	}
	return states
}

func TestRefreshesLeaveHalfOfThePlaces(t *testing.T) {
	inBubble(t, func(t *testing.T, r *rig) {
		r.Places = 2
		var tickets []*Ticket[int]
		for _, urgency := range []Urgency{Optional, Optional, Ahead, Needed, Needed} {
			tickets = append(tickets, r.add(Ticket[int]{Urgency: urgency}, Request{}))
		}
		assert.Equal(t, []State{Started, Refused, Waiting, Started, Waiting}, r.states(tickets...))
		r.Leave(tickets[0])
		r.Leave(tickets[0])
		assert.Equal(t, []State{Started, Waiting}, r.states(tickets[2], tickets[4]))
		assert.Equal(t, Started, r.Poll(tickets[4], Request{Nested: true}, false), "it shares a place")
	})
}

func TestQueueIsBounded(t *testing.T) {
	inBubble(t, func(t *testing.T, r *rig) {
		r.Places = 1
		var last *Ticket[int]
		for range 1 + maxQueued {
			last = r.add(Ticket[int]{}, Request{})
		}
		assert.Equal(t, []State{Waiting, Refused}, r.states(last, r.add(Ticket[int]{}, Request{})))
		assert.Equal(t, Withdrawn, r.Poll(last, Request{}, true))
		assert.Equal(t, []State{Waiting}, r.states(r.add(Ticket[int]{}, Request{})))
	})
}

func TestBatchGrowsUntilItStarts(t *testing.T) {
	inBubble(t, func(t *testing.T, r *rig) {
		r.Places = 1
		miss := Ticket[int]{Merger: &Merger[int]{MaxItems: 3}}
		var tickets []*Ticket[int]
		for range 5 {
			tickets = append(tickets, r.add(miss, Request{}))
			time.Sleep(time.Second)
		}
		r.Leave(tickets[0])
		assert.Equal(t, []State{Started, Merged, Merged, Waiting}, r.states(tickets[1:]...))
		assert.Equal(t, []int{1, 2, 3}, tickets[1].Items)
	})
}

func TestMissWaitsLongerTheMoreFetchesRun(t *testing.T) {
	inBubble(t, func(t *testing.T, r *rig) {
		wake := make(chan struct{}, 1)
		miss := Ticket[int]{Merger: &Merger[int]{MaxItems: 10}, Wake: wake}
		for _, want := range []time.Duration{0, 25 * ms, 100 * ms, 400 * ms} {
			start := time.Now()
			r.add(miss, Request{})
			<-wake
			assert.Equal(t, want, time.Since(start))
		}
		holdEnd := time.Now().Add(5 * ms)
		r.add(miss, Request{Hurried: true, HoldEnd: holdEnd})
		<-wake
		assert.Equal(t, holdEnd, time.Now())
	})
}

func TestOutageLimit(t *testing.T) {
	inBubble(t, func(t *testing.T, r *rig) {
		r.OutagePlaces = 1
		outage := Ticket[int]{Outage: true}
		assert.Equal(t, []State{Started, Waiting, Refused, Started, Started}, r.states(
			r.add(outage, Request{}), r.add(outage, Request{}), r.add(outage, Request{Hurried: true}),
			r.add(outage, Request{Nested: true, InOutage: true}), r.add(Ticket[int]{}, Request{})))
	})
}

func TestTurnsFallBackOnAShare(t *testing.T) {
	inBubble(t, func(t *testing.T, r *rig) {
		r.Turns = NewTurns(103)
		r.Turns.SetInstances(5)
		took := func(fleet Reserve) time.Duration {
			r.Turns.Fleet = fleet
			start, wake := time.Now(), make(chan struct{}, 1)
			ticket := r.add(Ticket[int]{Wake: wake}, Request{})
			<-wake
			assert.Equal(t, []State{Started}, r.states(ticket))
			return time.Since(start)
		}
		assert.Equal(t, 20*ms, took(func(interval, _ time.Duration) (time.Duration, bool, error) { return 2 * interval, true, nil }))
		assert.LessOrEqual(t, took(nil), 40*ms)
		assert.Equal(t, 50*ms, took(func(_, _ time.Duration) (time.Duration, bool, error) { return 0, false, errors.New("away") }))
	})
}

func TestRampDoubles(t *testing.T) {
	inBubble(t, func(t *testing.T, r *rig) {
		for range 600 {
			r.add(Ticket[int]{Outage: true, Stalled: time.Now()}, Request{})
		}
		for _, want := range []int{4, 8, 16, 32, 64, 128, 256, 512, 600} {
			synctest.Wait()
			r.mu.Lock()
			assert.Equal(t, want, r.running.outage)
			r.mu.Unlock()
			time.Sleep(rampStep)
		}
	})
}
