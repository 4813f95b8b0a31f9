package store

import (
	"cmp"
	"errors"
	"time"

	"github.com/corralcache/corral/internal/entry"
)

// Claim asks for the lease of a key, if the key is still as it was seen.
type Claim struct {
	Key         string
	Seen        *entry.Entry
	RefreshOnly bool // do not bring back a key that is gone
	Polite      bool // yield to the entry's back-off

	// The outcome. Without scripts there are no leases, and a claim is won,
	// with no token, if the key has not changed. A token that comes with an
	// error may yet land: it is good for Release and nothing else.
	Won   bool
	Token uint64
	Err   error
}

// Claim makes the claims, for leases that last ttl.
func (s *Store) Claim(claims []Claim, ttl time.Duration) {
	var open []*Claim
	for i := range claims {
		if c := &claims[i]; s.pending.hides(c.Key) {
			c.Err = ErrPending
		} else {
			open = append(open, c)
		}
	}
	if len(open) == 0 {
		return
	}
	switch scripted, err := s.scripted(open[0].Key); {
	case err != nil:
		for _, c := range open {
			c.Err = err
		}
	case !scripted:
		s.claimWithoutLease(open)
	default:
		// A claim whose connection broke may or may not have run. The second try
		// has a new token (see op.once) and takes over from the first.
		s.claimLeases(s.claimLeases(open, ttl), ttl)
	}
}

// claimLeases tries each claim once, and returns those worth another try.
func (s *Store) claimLeases(claims []*Claim, ttl time.Duration) (broken []*Claim) {
	keys := keysOf(claims, func(c **Claim) string { return (*c).Key })
	results := s.each(s.ctx, keys, writeBatch, func(i int, key string, sh *shard) step {
		c := claims[i]
		earlier := c.Token
		c.Token = entry.NewToken()
		blank := ""
		if !c.RefreshOnly {
			lease := entry.Entry{Kind: entry.Claimed, Written: s.Now(), Token: c.Token, Deadline: s.Now().Add(ttl)}
			blank = lease.Encode(sh.offset())
		}
		o := op{args: []any{"set", key, blank, "nx", "px", millis(ttl)}}
		if c.Seen.Kind != entry.Absent || earlier != 0 || c.RefreshOnly {
			o = claimScript.call(sh, key, field(c.Token), field(earlier), millis(ttl), field(c.Seen.ID), blank, c.Polite)
		}
		o.once, o.spare = true, true
		return sh.write(o)
	})
	for i, r := range results {
		c := claims[i]
		c.Won, c.Err = r.val == "OK" || r.val == int64(replyDone), r.err
		if r.err != nil && !answered(r.err) && !errors.Is(r.err, ErrTimeout) && !errors.Is(r.err, ErrOpen) {
			broken = append(broken, c)
		} else if !c.Won && !errors.Is(r.err, ErrTimeout) {
			c.Token = 0 // it cannot land later, so there is nothing to release
		}
	}
	return broken
}

func (s *Store) claimWithoutLease(claims []*Claim) {
	keys := keysOf(claims, func(c **Claim) string { return (*c).Key })
	results := s.each(s.ctx, keys, readBatch, func(_ int, key string, sh *shard) step {
		return step{&op{args: []any{"getrange", key, 0, entry.HeaderSize - 1}}, sh.reads}
	})
	for i, r := range results {
		c := claims[i]
		head, _ := r.val.(string)
		id := entry.Decode(head, 0).ID
		c.Won, c.Err = r.err == nil && (id == c.Seen.ID || id == 0 && !c.RefreshOnly), r.err
	}
}

// Watch is a waiter's look at a key.
type Watch struct {
	Key  string
	Seen *entry.Entry // its payload is not sent again

	// The outcome.
	Reading
	Held time.Duration // what is left of the lease, by Redis's clock
}

// Watch reads the keys, and asks their holders to announce when they are done.
func (s *Store) Watch(watches []Watch) {
	keys := keysOf(watches, func(w *Watch) string { return w.Key })
	if len(keys) == 0 {
		return
	}
	if scripted, err := s.scripted(keys[0]); err != nil {
		for i := range watches {
			watches[i].Err = err
		}
		return
	} else if !scripted {
		for i, r := range s.ReadMany(s.ctx, keys) {
			watches[i].Reading = r
		}
		return
	}
	hidden := s.pending.hidden(keys)
	results := s.each(s.ctx, keys, writeBatch, func(i int, key string, sh *shard) step {
		o := watchScript.call(sh, key, field(watches[i].Seen.ID))
		o.spare = true
		return sh.write(o)
	})
	for i, r := range results {
		w := &watches[i]
		parts, _ := r.val.([]any)
		if r.err != nil || len(parts) != 2 {
			w.Err = cmp.Or(r.err, errReply)
			continue
		}
		ms, _ := parts[0].(int64)
		w.Held = time.Duration(min(ms, millis(time.Hour))) * time.Millisecond
		r.val = parts[1]
		w.Reading = s.reading(w.Key, r, hidden[w.Key])
		if w.Entry.ID != 0 && w.Entry.ID == w.Seen.ID {
			w.Entry.Kind, w.Entry.Payload = w.Seen.Kind, w.Seen.Payload
		}
	}
}

// Lease is a claim that was won.
type Lease struct {
	Key   string
	Token uint64
}

// Renew makes the leases that are still held last for ttl from now.
func (s *Store) Renew(leases []Lease, ttl time.Duration) error {
	keys := keysOf(leases, func(l *Lease) string { return l.Key })
	return firstError(s.each(s.ctx, keys, writeBatch, func(i int, key string, sh *shard) step {
		return sh.write(renewScript.call(sh, key, field(leases[i].Token), millis(ttl)))
	}))
}

// Write ends a lease. Commit stores Entry; Release leaves the key as it was,
// but for Entry's RetryAfter and Failures.
type Write struct {
	Lease
	Entry    *entry.Entry
	Keep     time.Duration // the key's TTL; 0 is for ever
	IfAbsent bool          // without a token: do not overwrite

	// The outcome.
	Err     error
	Awaited bool // somebody may be waiting for the key
}

// Commit stores the entries whose leases are still held. The rest get ErrRevoked.
func (s *Store) Commit(writes []*Write) {
	s.endLeases(writes, func(w *Write, key string, sh *shard) op {
		value := w.Entry.Encode(sh.offset())
		s.bulky.note(w.Key, len(value))
		var o op
		if w.Token != 0 {
			o = commitScript.call(sh, key, field(w.Token), value, millis(w.Keep))
		} else {
			o = plainSet(key, value, w.Keep, w.IfAbsent)
		}
		o.size = len(value)
		return o
	})
	for _, w := range writes {
		if w.Token == 0 && mayLand(w.Err) {
			s.postpone([]string{w.Key}, debt{hide: true, settled: s.Now().Add(s.Timeout)})
		}
	}
}

// Release gives the leases up.
func (s *Store) Release(writes []*Write) {
	s.endLeases(writes, func(w *Write, key string, sh *shard) op {
		unleased := entry.Entry{RetryAfter: w.Entry.RetryAfter, Failures: w.Entry.Failures}
		return releaseScript.call(sh, key, field(w.Token), unleased.Encode(sh.offset())[entry.AtRetryAfter:])
	})
}

func (s *Store) endLeases(writes []*Write, build func(w *Write, key string, sh *shard) op) {
	keys := keysOf(writes, func(w **Write) string { return (*w).Key })
	results := s.each(s.ctx, keys, writeBatch, func(i int, key string, sh *shard) step {
		return sh.write(build(writes[i], key, sh))
	})
	for i, r := range results {
		w := writes[i]
		w.Err, w.Awaited = r.err, r.val != "OK" && r.val != int64(replyDone)
		if r.err == nil && (r.val == nil || r.val == int64(replyNo)) {
			w.Err = ErrRevoked
		}
	}
}

func plainSet(key, value string, keep time.Duration, ifAbsent bool) op {
	args := []any{"set", key, value}
	if keep > 0 {
		args = append(args, "px", millis(keep))
	}
	if ifAbsent {
		args = append(args, "nx")
	}
	return op{args: args, once: true}
}

func firstError(results []result) error {
	for _, r := range results {
		if r.err != nil {
			return r.err
		}
	}
	return nil
}
