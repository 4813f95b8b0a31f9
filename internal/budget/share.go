package budget

import (
	"sync"
	"time"
)

// A Share is the time that some waits may take together, out of that until a deadline. Waits
// that overlap count once. With no deadline, there is no limit. It is safe for concurrent use.
type Share struct {
	deadline time.Time

	mu    sync.Mutex
	left  time.Duration // when nobody waits
	end   time.Time     // of the waits that are under way
	waits int
}

// NewShare returns one nth of the time from now until deadline.
func NewShare(deadline time.Time, n time.Duration) *Share {
	return &Share{deadline: deadline, left: time.Until(deadline) / n}
}

// Begin starts a wait, and returns when that is to be given up. However late it starts,
// half of the time that remains is kept for other work.
func (s *Share) Begin() time.Time {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.waits++
	if s.waits == 1 && !s.deadline.IsZero() {
		s.end = time.Now().Add(min(s.left, time.Until(s.deadline)/2))
	}
	return s.end
}

// End ends a wait.
func (s *Share) End() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.waits--
	s.left = time.Until(s.end)
}

// Earliest returns the earlier of two times, where the zero Time is "never".
func Earliest(a, b time.Time) time.Time {
	if a.IsZero() || !b.IsZero() && b.Before(a) {
		return b
	}
	return a
}
