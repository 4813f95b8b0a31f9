package lease

import (
	"math/rand/v2"
	"slices"
	"time"

	"github.com/corralcache/corral/internal/store"
)

const (
	firstCycleCheck = 10 * time.Millisecond
	minWaitTTL      = 250 * time.Millisecond
)

// newNode returns a name for a waiting job among the fleet's waits. Holders are odd, so it is none of them.
func newNode() uint32 { return rand.Uint32() &^ 1 }

// findCycles returns the holders that are waiting, through other instances, for a
// fetch here that in turn waits for them. Both sides would renew their leases
// until the fetch timeout. A holder that is merely slow is not among them.
//
// It tells the fleet which holders here wait for the job, which goes by node, and
// which the job waits for. It is to be called again after about pause.
func (j *job) findCycles(node uint32, pause time.Duration) (inCycle map[uint32]bool) {
	blocked, found := j.Flights.Blocked(flightsOf(j.tasks))
	if j.fleet == nil || !found {
		return nil
	}
	for _, t := range j.Queue.Stuck() { // they may need the place of a fetch that is blocked
		blocked = append(blocked, store.Holder(t.Token))
	}
	var own, all []store.Wait
	for _, holder := range blocked {
		own = append(own, store.Wait{From: holder, To: node})
	}
	for _, t := range j.tasks {
		own = append(own, store.Wait{From: node, To: store.Holder(t.wait.holder)})
	}
	own = slices.DeleteFunc(slices.Compact(own), func(w store.Wait) bool { return w.From == 0 || w.To == 0 })
	var err error
	if len(own) == 0 || !j.ask(func() { all, err = j.fleet.ShareWaits(own, max(4*pause, minWaitTTL)) }, nil) {
		return nil
	}
	if err != nil {
		j.Reporter.StoreFailed(j.call.Ctx, j.tasks[0].Name, err)
	}
	return waitingFor(node, all)
}

// waitingFor returns all that wait for node, at first hand or not.
func waitingFor(node uint32, waits []store.Wait) map[uint32]bool {
	waiters := map[uint32][]uint32{}
	for _, w := range waits {
		waiters[w.To] = append(waiters[w.To], w.From)
	}
	reached := map[uint32]bool{}
	for open := []uint32{node}; len(open) > 0; open = open[1:] {
		if !reached[open[0]] {
			reached[open[0]] = true
			open = append(open, waiters[open[0]]...)
		}
	}
	return reached
}
