package store

import (
	"cmp"
	"context"
	"errors"
	"time"

	"github.com/corralcache/corral/internal/entry"
	"github.com/corralcache/corral/internal/transport"
)

// An Invalidation says what becomes of a key's value. Whichever it is, a mark that
// the key has stays, and is not made shorter.
type Invalidation struct {
	Action Action
	Hold   time.Duration // the key is to be marked for this long, and then for the replica lag
}

// An Action is what an [Invalidation] does.
type Action uint8

// The actions. The script knows them by these numbers.
const (
	Remove  Action = iota // which revokes the key's lease
	Outdate               // see [entry.Entry.Outdate]; without scripts it is Remove
	Extend                // leaves a marked value that is about to end, and removes any other
)

// A full Redis refuses to change a header, but takes what remove does. A new mark changes the
// whole ID, so that no claim is won by an instance that has not seen it.
var invalidateScript = newScript(`
local action, head, t = ARGV[2], anyHeader(), now()
local was = unsettled(head)
local till = math.max(was, t + ARGV[3])
if action == '2' and was > t and timeAt(head, $EXPIRY) > 0 and timeAt(head, $EXPIRY) <= t + $BRIEF then
  if not pcall(function() mark(till) end) then remove(ARGV[4], till) end
  return 0
end
local outdated = action == '1' and head and not (empty(head) and till > t) and pcall(function()
  outdate()
  if till <= t then return end
  mark(till)
  if was <= t then redis.call('SETRANGE', KEYS[1], $ID, ARGV[4]:sub(1, 4)) end
end)
if not outdated then remove(ARGV[4], till > t and till) end
return 1`)

// Invalidate implements [Store].
func (s *Redis) Invalidate(ctx context.Context, keys []string, how Invalidation) error {
	if how.Hold > 0 {
		s.marksInUse.Store(true)
	}
	return s.overwrite(ctx, keys, how == Invalidation{}, func(t *turn) ([]string, error) {
		done, failed, err := s.invalidate(t.keys, how, false, t.announcement)
		s.queueDeletes(failed, t.serial, nil)
		return done, err
	})
}

// RenewMarks implements [Store]. It takes no turn: a late one costs at most a fetch.
func (s *Redis) RenewMarks(keys []string, hold time.Duration) error {
	removed, _, err := s.invalidate(keys, Invalidation{Extend, hold}, false, nil)
	s.changed(removed)
	s.announceSoon(changesOf(removed))
	return err
}

// invalidate returns the keys whose values it has ended, and those that it has failed on.
func (s *Redis) invalidate(keys []string, how Invalidation, insist bool, announcement *transport.Sequel) (done, failed []string, err error) {
	unsettled, tags := entry.Sum(how.Hold, s.Lag), s.noteTagDeletes(keys, how.Action)
	cmds := make([]transport.Command, len(keys))
	// try sends command for the keys that have had none, or one that a serving Redis has refused.
	try := func(command func(full string) transport.Command) {
		var at []int
		var some []transport.Command
		for i, key := range keys {
			if c := &cmds[i]; c.Key == "" || c.Err != nil && !errors.Is(c.Err, ErrTimeout) && s.Outage(key) == nil {
				next := command(s.redisKey(key))
				next.Insist, next.Optional = insist, next.Script != nil
				if next.Sequel = announcement; how.Action != Extend { // renewals are many, and seldom end a lease
					next = peeking(next)
				}
				at, some = append(at, i), append(some, next)
			}
		}
		s.persist(some, func(j int) transport.Command { return command(some[j].Key) })
		for j, i := range at {
			cmds[i].Key, cmds[i].Reply = some[j].Key, some[j].Reply
		}
	}
	// A fleet that has no marks pays nothing for them.
	plain := how.Action == Remove && unsettled == 0 && !s.marksInUse.Load() && !tags
	if !plain && !s.Lockless() {
		try(func(full string) transport.Command {
			sc := invalidateScript
			if s.isTagKey(full) {
				sc = deleteTagScript
			}
			return script(sc, full, func(at transport.Sending) []any {
				return sc.Args(full, int64(at.Now), int(how.Action), unsettled.Microseconds(), field(entry.NewToken()))
			})
		})
	}
	try(func(full string) transport.Command {
		switch {
		case s.isTagKey(full):
			return plainTagDelete(full, unsettled)
		case unsettled > 0:
			return plainMark(full, unsettled)
		}
		return plainDelete(full)
	})
	for i, key := range keys {
		if c := &cmds[i]; c.Err != nil {
			failed, err = append(failed, key), cmp.Or(err, c.Err)
		} else if how.Action != Extend || c.Val != replyNo {
			done = append(done, key)
		}
		if tag, ok := tagOf(key); ok {
			state, _ := TagStateIn(cmds[i].Reply) // the script's reply, if there is one
			s.saw(tag, state)
			if !transport.ReplyHas(cmds[i].Err, "oom command") {
				cmds[i].Err = nil // no DEL follows, which would hide the tag's earlier deletions from a fetch under way
			}
		}
	}
	if unsettled > 0 || tags {
		try(plainDelete) // a full Redis takes no mark, but the value can still go
	}
	s.followUp(keys, cmds, plain)
	return done, failed, err
}

// followUp acts on the headers that cmds have replaced. It wakes the waiters of their leases.
// If they were plain DELs for want of any known mark, it puts back the marks that they took.
func (s *Redis) followUp(keys []string, cmds []transport.Command, plain bool) {
	var marked []string
	var until entry.Time
	for i, key := range keys {
		c := &cmds[i]
		s.wake(key, c.Peeked)
		if e := entry.Decode(c.Peeked, c.Ahead); plain && c.Err == nil && e.MarkAt(s.Now()) != 0 {
			marked, until = append(marked, key), max(until, e.Unsettled)
		}
	}
	if len(marked) > 0 && !s.Lockless() {
		s.marksInUse.Store(true)
		if err := s.RenewMarks(marked, max(until.Sub(s.Now()), time.Millisecond)); err != nil {
			s.Events.Fault(err)
		}
	}
}

func plainDelete(full string) transport.Command {
	return transport.Command{Key: full, Lane: transport.Writes, Args: []any{"del", full}}
}

func plainMark(full string, d time.Duration) transport.Command {
	return transport.Command{Key: full, Lane: transport.Writes, Build: func(at transport.Sending) []any {
		blank := entry.Entry{Kind: entry.Blank, ID: entry.NewToken(), Unsettled: at.Now.Add(d)}
		return []any{"set", full, blank.Encode(0), "px", Millis(d)}
	}}
}
