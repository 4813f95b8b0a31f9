// Package budget owns a call's time. Every limit that depends on a caller's
// deadline, or on how long a fetch takes, is worked out here. It guarantees that:
//
//   - a call that Redis holds up keeps time for a fetch, if one can end in time;
//   - a Redis that answers promptly is always waited for;
//   - a call with no deadline has no limits.
package budget

import (
	"time"
)

const (
	// Redis is slow, for a call, if it takes this long and a sixteenth of the call's time.
	minGrace = 25 * time.Millisecond

	// A read may be a hit, so it gets this long, or half of the call's time, whatever a fetch needs.
	minRead = 100 * time.Millisecond
)

// A Budget is the time of one call. Its methods return the zero Time for "never".
type Budget struct {
	Usual    *Usual
	Deadline time.Time
	ReadBy   time.Time // when reads are given up at the latest

	total      time.Duration // from the call's start to its deadline
	spare      time.Duration // of that, how much may be spent before a fetch
	leastSpare time.Duration
	quickest   time.Duration
	grace      time.Duration
}

// New returns the budget of a call that begins now, and may have to fetch.
func New(deadline time.Time, usual *Usual) Budget {
	b := Budget{Usual: usual, Deadline: deadline}
	if !deadline.IsZero() {
		now := time.Now()
		b.total = deadline.Sub(now)
		b.spare, b.grace = b.total, max(minGrace, b.total/16)
		b.Allow(time.Duration(usual.longest.Load()))
		b.quickest = usual.quickest(b.total/2, now)
	}
	return b
}

// Allow keeps time for a fetch that takes d or a little more, and three tenths of the rest as a margin.
func (b *Budget) Allow(d time.Duration) {
	b.spare = min(b.spare, max((b.total-d-d/10)/10*7, b.leastSpare))
}

// WithoutFetch is for a call that may not fetch if Redis fails it, and so keeps no time for that.
func (b *Budget) WithoutFetch() {
	b.leastSpare = b.total - b.total/8
	b.spare, b.quickest = b.leastSpare, 0
}

// after returns the time at which the call will have used d, if a fetch could still end in time then.
func (b *Budget) after(d time.Duration) time.Time {
	if d = max(d, 0); b.Deadline.IsZero() || b.total-d <= b.quickest {
		return time.Time{}
	}
	return b.Deadline.Add(d - b.total)
}

// LastMoment returns when the call stops waiting for anything but the origin.
func (b *Budget) LastMoment() time.Time { return b.after(b.spare) }

// Hurried reports whether the last moment has come.
func (b *Budget) Hurried() bool {
	last := b.LastMoment()
	return !last.IsZero() && time.Until(last) <= 0
}

// StartBy returns the time after which a fetch would end too late for the call.
func (b *Budget) StartBy() time.Time { return b.Deadline.Add(-b.quickest) }

// Grace returns how long Redis has for a command, even past the last moment.
func (b *Budget) Grace() time.Duration { return b.grace }

// Total returns the time from the call's start to its deadline, or 0 if it has none.
func (b *Budget) Total() time.Duration { return b.total }

func (b *Budget) used() time.Duration { return b.total - time.Until(b.Deadline) }

// ReadEnd returns when a read that begins now is given up.
func (b *Budget) ReadEnd() time.Time {
	if b.Deadline.IsZero() {
		return b.ReadBy
	}
	return Earliest(b.ReadBy, b.after(max(b.spare, b.used()+b.grace, min(minRead, b.total/2))))
}

// ReadTook takes in how long a read has taken. If that was slow, the grace shrinks. And if
// another command like it would not end by the last moment, then that moment is now.
func (b *Budget) ReadTook(d time.Duration) {
	if b.Deadline.IsZero() || d < b.grace {
		return
	}
	left := max(b.spare-b.used(), 0)
	if b.grace = min(b.grace, left/4); d > left {
		b.spare = max(b.spare-left, b.leastSpare)
	}
}

// HoldEnd returns until when a call at its last moment may still wait for others to share its
// fetch. It allows for no queue at the origin, because merging is what ends such a queue.
func (b *Budget) HoldEnd() time.Time {
	fetch := time.Duration(min(b.Usual.longest.Load(), 2*b.Usual.healthy.Load()))
	return time.Now().Add((time.Until(b.Deadline) - fetch - fetch/10) / 3)
}

// CommitEnd returns when a call that is past its last moment stops waiting for its value to be stored.
func (b *Budget) CommitEnd() time.Time {
	if b.Deadline.IsZero() {
		return time.Time{}
	}
	return b.Deadline.Add(min(b.grace-time.Until(b.Deadline), -b.total/16))
}

// RefreshEnd returns when a call that has a cached value stops waiting for a newer one.
func (b *Budget) RefreshEnd() time.Time {
	if b.Deadline.IsZero() {
		return time.Time{}
	}
	return b.Deadline.Add(-b.total / 16)
}
