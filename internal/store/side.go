package store

import (
	"cmp"
	"time"

	"github.com/corralcache/corral/internal/entry"
	"github.com/corralcache/corral/internal/notify"
	"github.com/corralcache/corral/internal/transport"
)

// Sides is what a [Store] does to an entry for the side keys that are found through it.
//
// Without scripts, another instance's write can come between the look at an ID and the
// change. If that look may be at a replica too, it shows nothing, and nothing is changed.
type Sides interface {
	// Prolong makes the keys that still have their ID last for at least Keep. Their entries expire as before.
	Prolong(keys []Prolonged)

	// Replace is Commit for writes that have an Entry and Replaces. It needs no scripts.
	Replace(writes []Write)
}

// Prolonged is a key to be kept.
type Prolonged struct {
	Key  string
	ID   uint64
	Keep time.Duration

	// The outcome.
	Header entry.Entry // that the key has, whatever its ID; its Kind is of no use
	Err    error
}

var prolongScript = newScript(`
local head = header()
if not head then return '' end
local left = redis.call('PTTL', KEYS[1])
if field(head, $ID) == ARGV[2] and left >= 0 and left < tonumber(ARGV[3]) then redis.call('PEXPIRE', KEYS[1], ARGV[3]) end
return head`)

// Prolong implements [Sides].
func (s *Redis) Prolong(keys []Prolonged) {
	if s.Lockless() {
		s.prolongWithoutScripts(keys)
		return
	}
	cmds := make([]transport.Command, len(keys))
	for i, p := range keys {
		key := s.redisKey(p.Key)
		cmds[i] = script(prolongScript, key, func(transport.Sending) []any { return prolongScript.Args(key, 0, field(p.ID), Millis(p.Keep)) })
		cmds[i].Optional = true
	}
	_ = s.do(s.ctx, cmds) // each has its error
	for i := range keys {
		keys[i].Header, keys[i].Err = headerIn(cmds[i].Reply)
	}
}

func (s *Redis) prolongWithoutScripts(keys []Prolonged) {
	names := make([]string, len(keys))
	var looks, changes []transport.Command
	for i, p := range keys {
		names[i], looks = p.Key, append(looks, s.readHeader(p.Key), amongWrites(s.redisKey(p.Key), "pttl"))
	}
	t := s.order.enter(names, false)
	t.await()
	defer s.order.leave(t)
	_ = s.do(s.ctx, looks) // each has its error
	for i := range keys {
		p := &keys[i]
		p.Header, p.Err = headerIn(looks[2*i].Reply)
		if left, ok := looks[2*i+1].Val.(int64); ok && p.Header.ID == p.ID && left >= 0 && left < Millis(p.Keep) && !s.t.MayLag() {
			changes = append(changes, once(amongWrites(s.redisKey(p.Key), "pexpire", Millis(p.Keep))))
		}
	}
	_ = s.do(s.ctx, changes) // an ACL without scripts may well refuse this too, and the key then goes as it would have
}

// Replace implements [Sides].
func (s *Redis) Replace(writes []Write) {
	if !s.Lockless() {
		s.Commit(writes)
		return
	}
	names, looks := make([]string, len(writes)), make([]transport.Command, len(writes))
	for i, w := range writes {
		names[i], looks[i] = w.Key, s.readHeader(w.Key)
	}
	t := s.order.enter(names, false)
	t.await()
	defer s.order.leave(t)
	_ = s.do(s.ctx, looks) // each has its error
	var sent []*Write
	var cmds []transport.Command
	for i := range writes {
		w := &writes[i]
		if header, err := headerIn(looks[i].Reply); header.ID != w.Replaces || s.t.MayLag() {
			w.Err = cmp.Or(err, ErrRevoked)
			continue
		}
		c := plainSet(s.redisKey(w.Key), w.Entry, w.Keep, false)
		set := c.Build
		c.Build = func(at transport.Sending) []any { return append(set(at), "xx") } // which a Delete still stops
		sent, cmds = append(sent, w), append(cmds, c)
	}
	_ = s.do(s.ctx, cmds) // each has its error
	var changes []notify.Change
	for i, w := range sent {
		if w.Err = cmds[i].Err; cmds[i].Doubt != nil {
			s.queueDeletes([]string{w.Key}, t.serial, cmds[i].Doubt)
		} else if w.Err == nil {
			changes = append(changes, notify.Change{Key: w.Key, Kind: notify.Refreshed})
		}
	}
	s.announceSoon(changes)
}

// amongWrites is query in the lane of the small writes.
func amongWrites(key, verb string, args ...any) transport.Command {
	c := Query(key, verb, args...)
	c.Lane = transport.Writes
	return c
}

func (s *Redis) readHeader(key string) transport.Command {
	return amongWrites(s.redisKey(key), "getrange", 0, entry.HeaderSize-1)
}

func headerIn(r transport.Reply) (entry.Entry, error) {
	head, _ := r.Val.(string)
	return entry.Decode(head, r.Ahead), r.Err
}
