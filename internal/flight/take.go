package flight

import (
	"slices"

	"github.com/corralcache/corral/internal/entry"
)

// This file decides, for every path, whether a caller may take what a flight gets.

// current reports whether a value is newer than every Delete that w must honour. The
// value was got after the stamp since, and after marks had been seen in the key's entry.
//
// x/sync's singleflight does not ask, and so brings deleted values back:
//
//  1. A fetch reads the row.
//  2. Another instance changes the row, and its Delete returns.
//  3. A new caller misses, joins the fetch, and is given the old row.
func (w *Waiter[O]) current(since Stamp, marks ...uint64) bool {
	// A mark is an ID or a token. If w saw it too, no Delete had removed it.
	return since > w.Began || slices.ContainsFunc(marks, func(mark uint64) bool {
		return mark != 0 && (mark == w.Seen.Token || mark == w.Seen.ID)
	})
}

// suitsLocked reports whether f is getting the kind of thing that w wants.
func (w *Waiter[O]) suitsLocked(f *Flight[O]) bool {
	c, res := w.call, f.Result()
	if c.Round > 0 && (res != nil || f.Starter.Batch != c.Batch) {
		return false // it may be the flight, or the kind of flight, that has just given w nothing
	}
	cameToNothing := res != nil && !res.Fetched && res.ReadAt == 0 || f.fetch != nil && f.fetch.cancelled
	return !cameToNothing && !f.Revoked.Load() && f.Starter.Kind == c.Kind
}

// mayJoinLocked reports whether w may wait for f, which suits it.
func (w *Waiter[O]) mayJoinLocked(f *Flight[O]) bool {
	if f.fetch == nil {
		return f.Purpose == Miss && !f.Cyclic // any other may end without a fetch
	}
	if w.Unsettled != 0 && f.Unsettled == 0 {
		return false // it may be asking a replica for what w's caller has just written
	}
	// Without leases only this process's writes can be detected, and they set Revoked.
	return f.Lockless || w.current(f.fetch.began, f.Token, f.Seen.ID)
}

// Accepts reports whether another holder's entry may end f. A Refresh needs one whose fetch began after its call.
func (f *Flight[O]) Accepts(e *entry.Entry) bool {
	return f.Purpose != Replace || e.Fetched && !slices.Contains(f.prior[:], e.ID)
}

// doubtsTags reports whether a tag of res may have been deleted before w began. That leaves the key's ID and token as they are.
func (w *Waiter[O]) doubtsTags(res *Result) bool {
	return res.Entry.Tags != "" && !w.current(max(res.TagsAt, res.ReadAt))
}

// AwaitTags waits until the tags of the result of w's flight have been checked, if w needs that to take it.
func (w *Waiter[O]) AwaitTags() {
	if f := w.Flight; f != nil && w.Purpose == Miss && f.Result() != nil && w.doubtsTags(f.Result()) {
		select {
		case <-f.checked.channel():
		case <-w.call.Done:
		}
	}
}

// Take returns the result of w's flight, or nil if there is none that w's caller may take.
func (t *Table[O]) Take(w *Waiter[O]) *Result {
	c, res := w.call, w.Flight.Result()
	switch {
	case res == nil:
	case w.doubtsTags(res):
	case res.Err != nil:
		if !t.errsForAnother(w, res) {
			return res
		}
	case res.ReadAt != 0 && !w.current(res.ReadAt, res.Entry.ID):
	case res.Value != nil, res.Entry.Answers(), res.Omitted && c.Batch:
		return res
	}
	return nil
}

// errsForAnother reports whether res's error may be due to another call's function, options or ids.
func (t *Table[O]) errsForAnother(w *Waiter[O], res *Result) bool {
	switch c := w.call; {
	case c.Batch != res.Batch && (res.Definitive || c.Batch && !c.Kind.NotFound):
		// A single fetch says "no such row" with an error. A batch says it by leaving
		// the id out, and its error does not say which id it is about.
		return true
	case res.Hurried && !c.Budget.Hurried():
		return true
	case !res.Deadline.IsZero(): // if it goes on failing so, the origin has a deadline of its own
		return c.Round < 2 && (c.Deadline.IsZero() || c.Deadline.After(res.Deadline))
	case res.Timeout > 0:
		return c.FetchTimeout() > res.Timeout
	default:
		return res.Suspects > 1 && c.Round < 2 && t.keysAsked(w) < res.Suspects
	}
}

// keysAsked returns how many keys of the fetch of w's flight were asked for by w's call.
func (t *Table[O]) keysAsked(w *Waiter[O]) int {
	t.mu.Lock()
	defer t.mu.Unlock()
	c := w.call
	if c.asked == nil {
		c.asked = map[*Fetch[O]]int{}
		for i := range c.Waiters {
			if f := c.Waiters[i].Flight; f != nil {
				c.asked[f.fetch]++
			}
		}
	}
	return c.asked[w.Flight.fetch]
}
