package simtest

import "time"

const (
	step  = 250 * ms
	steps = int((trafficEnd - faultStart) / step)
)

// A tally is what is kept of a scenario's records, from the fault's start.
type tally struct {
	calls, queries series
	failures       map[string]*series
	failed         int
	median, p99    time.Duration // of the latest
}

func (t *tally) add(r record) {
	r = r.since(faultStart)
	t.failed, t.median, t.p99 = t.failed+r.failed(), r.took(0.5).Round(ms), r.took(0.99).Round(ms)
	for _, c := range r.calls {
		t.calls.add(c.at)
		if failure := c.failure(); failure != "" {
			if t.failures[failure] == nil {
				t.failures[failure] = &series{}
			}
			t.failures[failure].add(c.at)
		}
	}
	for _, q := range r.queries {
		t.queries.add(q.at)
	}
}

func (t *tally) failedPercent() float64 { return 100 * float64(t.failed) / float64(t.calls.sum()) }

// A series counts things by the step in which they began.
type series [steps]int

// add puts what comes after the traffic's end in the last step.
func (s *series) add(at time.Duration) { s[min(int((at-faultStart)/step), steps-1)]++ }

func (s *series) sum() (n int) {
	for _, count := range s {
		n += count
	}
	return n
}
