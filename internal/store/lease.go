package store

import (
	"cmp"
	"time"

	"github.com/corralcache/corral/internal/entry"
	"github.com/corralcache/corral/internal/notify"
	"github.com/corralcache/corral/internal/transport"
)

// Claim implements [Store].
func (s *Redis) Claim(claims []Claim, ttl time.Duration) {
	open := make([]*Claim, 0, len(claims))
	for i := range claims {
		if c := &claims[i]; s.hides(s.ctx, c.Key) {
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
		s.claimLeases(open, ttl)
	}
}

// claimLeases asks for the leases. A claim whose connection broke may or may not have run.
// The next try has a new token (see transport.Command.Once), and takes over from it.
func (s *Redis) claimLeases(claims []*Claim, ttl time.Duration) {
	holder, cmds := Holder(entry.NewToken()), make([]transport.Command, len(claims))
	next := func(c *Claim) transport.Command {
		first := c.Token == 0
		c.Read = c.Read && first && !s.noSetGet.Load()
		c.Token = newToken(holder)
		cmd := s.claimCommand(c, first, ttl)
		cmd.Once, cmd.Optional = true, true
		return cmd
	}
	var unconfirmed []pendingRelease
	giveUp := func(i int) {
		unconfirmed = append(unconfirmed, pendingRelease{Release: claims[i].Release(), doubt: cmds[i].Doubt})
	}
	for i, c := range claims {
		cmds[i] = next(c)
	}
	s.persist(cmds, func(i int) transport.Command {
		if giveUp(i); claims[i].Read && transport.ReplyHas(cmds[i].Err, "") {
			s.noSetGet.Store(true)
		}
		return next(claims[i])
	})

	var refused []*Claim
	for i, c := range claims {
		r := &cmds[i]
		if c.Won, c.Err = r.Val == "OK" || r.Val == replyDone, r.Err; r.Err != nil && r.Doubt != nil {
			giveUp(i)
		}
		if c.Read {
			s.readByClaim(c, r.Reply)
		}
		if r.Script != nil && transport.Forbidden(r.Err) {
			refused = append(refused, c)
		}
		if !c.Won {
			c.Token = 0
		}
	}
	s.duties.queueReleases(unconfirmed)
	s.claimWithoutLease(refused)
}

// readByClaim takes in the reply to a SET with NX and GET, which is what the key held.
func (s *Redis) readByClaim(c *Claim, r transport.Reply) {
	switch {
	case r.Val == "OK", transport.Forbidden(r.Err): // GET was not understood
		s.noSetGet.Store(true)
	case r.Val == nil:
		c.Won = r.Err == nil
	default:
		if got := s.reading(c.Key, r, false); !got.Entry.Tagged() { // whose tags are still to be read
			c.Found = &got.Entry
		}
	}
}

func (s *Redis) claimCommand(c *Claim, first bool, ttl time.Duration) transport.Command {
	key, token := s.redisKey(c.Key), c.Token
	if c.Seen.Kind == entry.Absent && first && !c.RefreshOnly {
		read := c.Read
		return transport.Command{Key: key, Lane: transport.Writes, Build: func(at transport.Sending) []any {
			if read {
				return []any{"set", key, emptyLease(token, ttl, at), "nx", "px", Millis(ttl), "get"}
			}
			return []any{"set", key, emptyLease(token, ttl, at), "nx", "px", Millis(ttl)}
		}}
	}
	seen, refreshOnly, heedBackoff := c.seenID(), c.RefreshOnly, c.HeedBackoff
	return script(claimScript, key, func(at transport.Sending) []any {
		blank := ""
		if !refreshOnly {
			blank = emptyLease(token, ttl, at)
		}
		return claimScript.Args(key, int64(at.Now), field(token), !first, Millis(ttl), seen, blank, heedBackoff)
	})
}

// emptyLease returns what a key holds while it has a lease and no value.
func emptyLease(token uint64, ttl time.Duration, at transport.Sending) string {
	e := entry.Entry{Kind: entry.Claimed, ID: entry.NewToken(), Written: at.Now, Token: token, Deadline: at.Now.Add(ttl)}
	return e.Encode(0)
}

func (s *Redis) claimWithoutLease(claims []*Claim) {
	cmds := make([]transport.Command, len(claims))
	for i, c := range claims {
		key := s.redisKey(c.Key)
		cmds[i] = transport.Command{Key: key, Args: []any{"getrange", key, 0, entry.HeaderSize - 1}}
	}
	_ = s.do(s.ctx, cmds) // each has its error
	for i, c := range claims {
		head, _ := cmds[i].Val.(string)
		id, err := entry.Decode(head, 0).ID, cmds[i].Err
		c.Won, c.Err = err == nil && (id == c.Seen.ID || id == 0 && !c.RefreshOnly), err
	}
}

// Watch implements [Store].
func (s *Redis) Watch(watches []Watch) {
	if len(watches) == 0 {
		return
	}
	looked := s.notify.Point()
	scripted, err := s.scripted(watches[0].Key)
	var unread []*Watch
	for i := range watches {
		if watches[i].Err = err; err == nil {
			unread = append(unread, &watches[i])
		}
	}
	if scripted {
		unread = s.watchLeases(unread)
	}
	keys := make([]string, len(unread))
	for i, w := range unread {
		keys[i] = w.Key
	}
	for i, r := range s.ReadMany(s.ctx, keys) {
		unread[i].Reading = r
	}
	for i := range watches {
		if w := &watches[i]; w.Held > 0 && w.Err == nil {
			w.MustPoll = !s.notify.Await(w.Key, announcer(w.Entry.Token), looked)
		}
	}
}

// watchLeases returns the watches whose entries are still to be read: large
// values do not travel among the writes.
func (s *Redis) watchLeases(watches []*Watch) (unread []*Watch) {
	cmds, hidden := make([]transport.Command, len(watches)), make([]bool, len(watches))
	for i, w := range watches {
		key, seen := s.redisKey(w.Key), w.Seen.ID
		cmds[i] = script(watchScript, key, func(at transport.Sending) []any {
			return watchScript.Args(key, int64(at.Now), field(seen))
		})
		cmds[i].Optional, hidden[i] = true, s.hides(s.ctx, w.Key)
	}
	_ = s.do(s.ctx, cmds) // each has its error
	var tagged []*Reading
	for i, w := range watches {
		r := cmds[i].Reply
		parts, _ := r.Val.([]any)
		if transport.Refused(r.Err) {
			unread = append(unread, w)
			continue
		} else if len(parts) != 2 {
			w.Err = cmp.Or(r.Err, transport.ErrReply)
			continue
		}
		ms, _ := parts[0].(int64)
		w.Held, r.Val = min(FromMillis(ms), time.Hour), parts[1]
		if stored, _ := r.Val.(string); len(stored) == watchBytes {
			unread = append(unread, w)
			continue
		}
		w.Reading = s.reading(w.Key, r, hidden[i])
		if e, seen := &w.Entry, w.Seen; e.ID != 0 && e.ID == seen.ID {
			e.Kind, e.Codec, e.Shaped, e.Tags, e.Payload = seen.Kind, seen.Codec, seen.Shaped, seen.Tags, seen.Payload
		}
		if w.Entry.Tags != "" { // even a Blank's: the fetch of a takeover must have the same tokens
			tagged = append(tagged, &w.Reading)
		}
	}
	s.checkTags(s.ctx, tagged, transport.Reads)
	return unread
}

// Renew implements [Store].
func (s *Redis) Renew(leases []Lease, ttl time.Duration) error {
	cmds := make([]transport.Command, len(leases))
	for i, l := range leases {
		key := s.redisKey(l.Key)
		cmds[i] = script(renewScript, key, func(at transport.Sending) []any {
			return renewScript.Args(key, int64(at.Now), field(l.Token), Millis(ttl))
		})
	}
	return s.do(s.ctx, cmds)
}

// Release implements [Store].
func (s *Redis) Release(releases []Release) {
	all := make([]pendingRelease, len(releases))
	for i, r := range releases {
		all[i].Release = r
	}
	if err := s.release(all); err != nil {
		s.Events.Fault(err)
	}
}

// release makes one attempt, and queues the releases that need another.
func (s *Redis) release(releases []pendingRelease) error {
	cmds, began := make([]transport.Command, len(releases)), s.Now()
	for i, r := range releases {
		cmds[i] = releaseCommand(s.redisKey(r.Key), r.Release)
		if r.doubt.Over(began) {
			releases[i].doubt = nil
		}
	}
	err := s.do(s.ctx, cmds)
	var again []pendingRelease
	var changes []notify.Change
	for i, r := range releases {
		switch c := &cmds[i]; {
		case transport.Forbidden(c.Err), WrongType(c.Err): // it will run out, or is gone
		case c.Err != nil && s.Outage(r.Key) == nil:
			if r.tries++; r.tries < maxReleaseTries {
				again = append(again, r)
			}
		case c.Err != nil, c.Val == replyNo && r.doubt != nil:
			again = append(again, r)
		case c.Val == replyAwaited, r.changed:
			s.Events.Changed(r.Key) // this instance does not hear its own announcements
			changes = append(changes, notify.Change{Key: r.Key, Holder: Holder(r.Token)})
		}
	}
	s.duties.queueReleases(again)
	s.announceSoon(changes)
	return err
}

func releaseCommand(key string, r Release) transport.Command {
	c := script(releaseScript, key, func(at transport.Sending) []any {
		unleased := entry.Entry{RetryAfter: r.RetryAfter, Failures: r.Failures}
		return releaseScript.Args(key, int64(at.Now), field(r.Token), unleased.Encode(at.Ahead)[entry.AtRetryAfter:], r.keepsHeader())
	})
	c.Optional = true
	return c
}
