package store

import (
	"cmp"
	"strings"
	"time"

	"github.com/corralcache/corral/internal/entry"
	"github.com/corralcache/corral/internal/transport"
)

// This file writes tags' keys in Redis.

var (
	// The time in a token keeps a second copy of a command from bringing the token back.
	// DEL comes first, since a full Redis then takes the rest.
	deleteTagScript = newScript(`
local state, t = tagState(), now()
local was = state and timeAt(state, 16) or 0
local till = math.max(was, t + ARGV[3])
local kept = ARGV[2] == '2' and was > t
state = (kept and state:sub(1, 16) or ARGV[4]:sub(5) .. bytes(t):sub(5) .. bytes(t)) .. bytes(till > t and till or 0)
local ms = math.max(math.ceil((till - t) / 1000) + $KEEP_TAG, kept and redis.call('PTTL', KEYS[1]) or 0)
redis.call('DEL', KEYS[1])
put(state, string.format('%.0f', ms))
return kept and 0 or state`)

	// A time in the future is from a clock that has been set back since. It would keep every value out.
	holdTagScript = newScript(`
local state, t, ms = tagState(), now(), ARGV[3]
if not state then
  state = ARGV[2]:sub(5) .. bytes(t):sub(5) .. bytes(t - $KEEP_TAG * 1000) .. NONE
  put(state, ms)
elseif redis.call('PTTL', KEYS[1]) < tonumber(ms) then
  redis.call('PEXPIRE', KEYS[1], ms)
end
if timeAt(state, 8) > t + $BRIEF then redis.call('SETRANGE', KEYS[1], 8, bytes(t)) end
return {state, t}`)
)

// tagOf returns the tag whose key is key, if it is a tag's.
func tagOf(key string) (tag string, ok bool) { return strings.CutPrefix(key, entry.TagPrefix) }

// isTagKey reports whether a Redis key is a tag's.
func (s *Redis) isTagKey(full string) bool {
	return strings.HasPrefix(full[len(s.Prefix):], entry.TagPrefix)
}

// noteTagDeletes tells the history of the tags among keys, and reports whether there are any.
func (s *Redis) noteTagDeletes(keys []string, action Action) (some bool) {
	for _, key := range keys {
		tag, ok := tagOf(key)
		if some = some || ok; ok && action != Extend {
			s.deleting(tag)
		}
	}
	return some
}

// plainTagDelete is never sent twice: a late copy would bring its token back.
func plainTagDelete(full string, unsettled time.Duration) transport.Command {
	return transport.Command{Key: full, Lane: transport.Writes, Once: true, Build: func(at transport.Sending) []any {
		state := entry.TagState{Token: entry.NewToken(), Deleted: at.Now}
		if unsettled > 0 {
			state.Unsettled = at.Now.Add(unsettled)
		}
		return []any{"set", full, state.Encode(), "px", Millis(entry.Sum(unsettled, keepTag))}
	}}
}

func (s *Redis) holdTags(all []*heldTag) {
	var tags []*heldTag
	for _, t := range all {
		if s.hides(s.ctx, entry.TagPrefix+t.name) {
			t.err = ErrPending
		} else {
			tags = append(tags, t)
		}
	}
	if s.Lockless() {
		s.holdTagsWithoutScripts(tags)
		return
	}
	cmds := make([]transport.Command, len(tags))
	for i, t := range tags {
		key, keep := s.tagKey(t.name), Millis(t.keep)
		cmds[i] = script(holdTagScript, key, func(at transport.Sending) []any {
			return holdTagScript.Args(key, int64(at.Now), field(entry.NewToken()), keep)
		})
	}
	sent := s.Now()
	_ = s.do(s.ctx, cmds) // each has its error
	received := s.Now()
	for i, t := range tags {
		parts, _ := cmds[i].Val.([]any)
		if len(parts) != 2 {
			if !s.Lockless() { // or else the next try goes without scripts
				t.err = cmp.Or(cmds[i].Err, transport.ErrReply)
			}
			continue
		}
		// Only differences are taken from Redis's clock, which was read between sent and received.
		stored, _ := parts[0].(string)
		theirs, _ := parts[1].(int64)
		t.TagState = entry.DecodeTagState(stored, entry.Time(theirs)-received)
		t.earliest = t.Deleted - (received - sent)
	}
}

// holdTagsWithoutScripts can let another instance's shorter TTL win, which costs a miss.
func (s *Redis) holdTagsWithoutScripts(tags []*heldTag) {
	var looks, changes []transport.Command
	for _, t := range tags {
		looks = append(looks, amongWrites(s.tagKey(t.name), "get"), amongWrites(s.tagKey(t.name), "pttl"))
	}
	_ = s.do(s.ctx, looks) // each has its error
	made := map[int]*heldTag{}
	for i, t := range tags {
		get, keep := &looks[2*i], Millis(t.keep+keepTag) // more than it needs, so that most entries change nothing
		t.TagState, t.err = TagStateIn(get.Reply)
		t.earliest = t.Deleted
		switch left, _ := looks[2*i+1].Val.(int64); {
		case t.err != nil:
		case t.Token == 0:
			t.TagState = entry.TagState{Token: entry.NewToken(), Deleted: s.Now().Add(-keepTag)}
			stored := entry.TagState{Token: t.Token, Deleted: t.Deleted + get.Ahead}
			made[len(changes)], changes = t, append(changes, once(amongWrites(get.Key, "set", stored.Encode(), "px", keep, "nx")))
		case left < Millis(t.keep):
			changes = append(changes, amongWrites(get.Key, "pexpire", keep))
		}
	}
	_ = s.do(s.ctx, changes) // if an ACL refuses PEXPIRE, the entry ends with its tag
	for i, t := range made {
		if t.err = changes[i].Err; changes[i].Val == nil {
			t.TagState = entry.TagState{}
		}
	}
}

func (s *Redis) tagKey(tag string) string { return s.Prefix + entry.TagPrefix + tag }

// TagStateIn returns the state in a reply to a read of a tag's key.
func TagStateIn(r transport.Reply) (entry.TagState, error) {
	if r.Err != nil && !WrongType(r.Err) {
		return entry.TagState{}, r.Err
	}
	stored, _ := r.Val.(string)
	return entry.DecodeTagState(stored, r.Ahead), nil
}
