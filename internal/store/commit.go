package store

import (
	"time"

	"github.com/corralcache/corral/internal/entry"
	"github.com/corralcache/corral/internal/notify"
	"github.com/corralcache/corral/internal/transport"
)

// Commit implements [Store].
func (s *Redis) Commit(writes []Write) {
	// Without a lease, only the order keeps a write from undoing a later one.
	var unleased []string
	for i := range writes {
		if w := &writes[i]; !w.guarded() {
			unleased = append(unleased, w.Key)
		}
	}
	var t *turn
	if len(unleased) > 0 {
		t = s.order.enter(unleased, false)
		t.await()
		defer s.leave(t)
	}

	sent := make([]*Write, 0, len(writes))
	for i := range writes {
		if w := &writes[i]; w.Token == 0 && w.Revoked != nil && w.Revoked.Load() {
			w.Err = ErrRevoked
		} else if sent = append(sent, w); w.Entry != nil {
			s.large.note(w.Key, w.Entry.Size())
			s.known.set(w.Key, w.Entry.Tags)
		}
	}
	sent, changes := s.commitTogether(sent)
	cmds := make([]transport.Command, len(sent))
	for i, w := range sent {
		cmds[i] = s.writeCommand(w)
	}
	s.persist(cmds, func(i int) transport.Command { return s.writeCommand(sent[i]) })

	var stuck []pendingRelease
	for i, w := range sent {
		r := &cmds[i]
		if w.Err = r.Err; r.Err == nil && (r.Val == nil || r.Val == replyNo && w.guarded()) {
			w.Err = ErrRevoked
		}
		if r.Err == nil && !w.guarded() {
			t.doubts(r.Doubt)
		}
		if s.wake(w.Key, r.Peeked); w.Token != 0 && r.Val == replyNo { // whoever revoked it may have woken nobody
			changes = append(changes, notify.Change{Key: w.Key, Kind: notify.Revoked, Holder: Holder(w.Token)})
		}
		switch {
		case r.Err != nil && w.Token != 0:
			stuck = append(stuck, pendingRelease{Release: Release{Lease: w.Lease}, changed: true})
		case r.Err != nil && !w.guarded() && (r.Doubt != nil || w.Entry == nil):
			s.queueDeletes([]string{w.Key}, t.serial, r.Doubt)
		case r.Val == replyAwaited, r.Val == replyShortened:
			w.Shortened = r.Val == replyShortened
			changes = append(changes, notify.Change{Key: w.Key, Holder: Holder(w.Token)})
		case r.Err == nil && !w.Filling && (w.Err == nil || w.Entry == nil): // a repeated delete finds no lease
			changes = append(changes, notify.Change{Key: w.Key, Kind: notify.Refreshed})
		}
	}
	s.duties.queueReleases(stuck)
	s.announceSoon(changes)
}

func (s *Redis) writeCommand(w *Write) transport.Command {
	key, e := s.redisKey(w.Key), w.Entry
	switch {
	case w.Token != 0:
		return commitCommand(commitScript, key, w.Token, e, w.Keep)
	case w.Replaces != 0:
		return peeking(commitCommand(replaceScript, key, w.Replaces, e, w.Keep))
	case e == nil:
		return plainDelete(key)
	}
	return plainSet(key, e, w.Keep, w.IfAbsent)
}

// guarded reports whether Redis itself checks that w undoes no later write.
func (w *Write) guarded() bool { return w.Token != 0 || w.Replaces != 0 }

// commitCommand stores e, or deletes the key if e is nil, provided that sc finds guard in the key's header.
func commitCommand(sc *transport.Script, key string, guard uint64, e *entry.Entry, keep time.Duration) transport.Command {
	size := 0
	if e != nil {
		size = e.Size()
	}
	return sized(size, script(sc, key, func(at transport.Sending) []any {
		value := ""
		if e != nil {
			value = e.Encode(at.Ahead)
		}
		return sc.Args(key, int64(at.Now), field(guard), value, Millis(keep))
	}))
}
