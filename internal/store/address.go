package store

import (
	"sync/atomic"
	"time"

	"github.com/corralcache/corral/internal/transport"
)

// This file finds out whether a client's one address has several servers behind it. They would
// run a pipeline in any order, so a local tier could hear of a write and still read the old value.

// Such a service refuses a script whose keys are of different slots. With a hash tag, which
// the prefix or a hook may have given them, they are of one, and the reply proves nothing.
const twoSlotsScript = `return KEYS[1]:find('{', 1, true) and 0 or 1`

const askAgainAfter = time.Minute // a database can be split while it is in use

type address struct {
	due       atomic.Int64 // when to ask next
	oneServer atomic.Bool  // the last answer
}

// sequel returns the announcement of keys, if it can go in the pipeline of their write.
func (s *Redis) sequel(keys []string) *transport.Sequel {
	q := s.notify.Sequel(keys)
	if q == nil || !s.t.OneAddress() || s.Lockless() {
		return nil
	}
	a, now := &s.address, s.Now()
	if due := a.due.Load(); int64(now) >= due && a.due.CompareAndSwap(due, int64(now.Add(askAgainAfter))) {
		a.oneServer.Store(false)
		defer s.t.Go(func() { // a failure says nothing of other commands, and is not reported
			key := s.ownKey("probe")
			ask := transport.Command{Key: key, Lane: transport.Direct, Args: []any{"eval", twoSlotsScript, 2, key, key + "2"}}
			a.oneServer.Store(s.t.One(s.t.Context(), ask).Val == replyDone)
		})
	}
	if !a.oneServer.Load() {
		return nil
	}
	return q
}
