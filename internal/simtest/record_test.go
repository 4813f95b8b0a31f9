package simtest

import (
	"regexp"
	"slices"
	"time"
)

// A record holds calls and queries in the order they began. Times count from the traffic's start.
type record struct {
	calls   []call
	queries []query
}

type call struct {
	at, took     time.Duration
	instance, id int
	err          error
	late         bool // it returned after its deadline
}

var numbers = regexp.MustCompile(`\d+`)

// failure says how c failed, without the numbers that would set it apart, or is empty.
func (c call) failure() string {
	switch {
	case c.err == nil && c.late:
		return "late"
	case c.err == nil:
		return ""
	case c.late:
		return "late, " + numbers.ReplaceAllString(c.err.Error(), "N")
	default:
		return numbers.ReplaceAllString(c.err.Error(), "N")
	}
}

// since returns what began at or after from.
func (r record) since(from time.Duration) record {
	return record{
		slices.DeleteFunc(slices.Clone(r.calls), func(c call) bool { return c.at < from }),
		slices.DeleteFunc(slices.Clone(r.queries), func(q query) bool { return q.at < from }),
	}
}

func (r record) failed() (n int) {
	for _, c := range r.calls {
		if c.err != nil || c.late {
			n++
		}
	}
	return n
}

// failures counts the failed calls by how they failed.
func (r record) failures() map[string]int {
	counts := map[string]int{}
	for _, c := range r.calls {
		if failure := c.failure(); failure != "" {
			counts[failure]++
		}
	}
	return counts
}

// took returns the time within which a share of the calls returned.
func (r record) took(share float64) time.Duration {
	times := make([]time.Duration, len(r.calls))
	for i, c := range r.calls {
		times[i] = c.took
	}
	slices.Sort(times)
	return times[int(share*float64(len(times)-1))]
}
