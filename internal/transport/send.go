package transport

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/corralcache/corral/internal/entry"
)

// poolPause is how long a command waits before it asks a full pool again.
const poolPause = time.Millisecond

// A sender turns a batch into round trips. It belongs to one goroutine.
type sender struct {
	ctx      context.Context
	sh       *Shard
	lane     Lane
	deadline entry.Time // of the batch
	replies  []Reply
}

// unrepeated is a command that go-redis must not retry, nor the rest of its
// pipeline. See Command.Once.
type unrepeated struct{ *redis.Cmd }

func (unrepeated) NoRetry() bool { return true }

// A form says how commands are given to go-redis.
type form uint8

const (
	withSource form = 1 << iota // scripts go in full
	unretried                   // go-redis tries one connection
)

// send returns a reply for each of cmds, valid until the next call, and the
// cause of an outage if it has found one.
func (s *sender) send(cmds []*Command) (replies []Reply, down error) {
	s.replies = slices.Grow(s.replies[:0], len(cmds))[:len(cmds)]
	if !s.sh.synced.Load() && s.lane != Messages {
		down = s.sh.syncClock(s.ctx, cmds[0].Key)
	}
	if down == nil {
		return s.replies, s.exchange(cmds, s.replies, false)
	}
	for i := range s.replies {
		s.replies[i] = Reply{Err: down}
	}
	return s.replies, down
}

// exchange sends cmds. If any fails in a way that is not routine, it finds out
// whether the shard is serving. If so, the command is sent once more if it may be,
// and is taken to be refused if it fails in the same way again.
func (s *sender) exchange(cmds []*Command, replies []Reply, last bool) (down error) {
	s.roundTrip(cmds, replies)
	first := slices.IndexFunc(replies, func(r Reply) bool { return !routine(r.Err) })
	if first < 0 {
		return nil
	}
	// Behind a proxy, some keys may be on a server that is dead. The others are not to wait for them.
	partial := answered(replies[first].Err) && !Unavailable(replies[first].Err) && !s.lane.direct() && firstServed(replies) >= 0
	if !partial {
		if down = s.sh.diagnose(s.ctx, cmds[first].Key, replies[first].Err); down != nil {
			return down
		}
	}
	again(cmds, replies, func(_ *Command, r *Reply) bool {
		if Forbidden(r.Err) || last && MayRefuse(r.Err) {
			r.Err = refusedError{r.Err}
			return false
		}
		return !last && r.Doubt == nil && !routine(r.Err) && (!partial || MayRefuse(r.Err))
	}, func(cmds []*Command, replies []Reply) { down = s.exchange(cmds, replies, true) })
	return down
}

// firstServed returns the index of the first reply that a serving shard gives, or -1.
func firstServed(replies []Reply) int {
	return slices.IndexFunc(replies, func(r Reply) bool { return routine(r.Err) })
}

// again calls send with the commands that pick chooses, and takes its replies.
func again(cmds []*Command, replies []Reply, pick func(*Command, *Reply) bool, send func([]*Command, []Reply)) {
	var picked []*Command
	var at []int
	for i := range replies {
		if replies[i].Err != nil && pick(cmds[i], &replies[i]) {
			picked, at = append(picked, cmds[i]), append(at, i)
		}
	}
	if len(picked) > 0 {
		second := make([]Reply, len(picked))
		send(picked, second)
		for j, i := range at {
			second[j].Peeked = cmp.Or(second[j].Peeked, replies[i].Peeked)
			replies[i] = second[j]
		}
	}
}

// roundTrip sends cmds until each has reached a connection and has its script.
func (s *sender) roundTrip(cmds []*Command, replies []Reply) {
	// With MaxActiveConns, go-redis fails rather than waits, and busy workers
	// would keep the connections from the others.
	if places := s.sh.places; places != nil {
		select {
		case places <- struct{}{}:
			defer func() { <-places }()
		case <-s.ctx.Done():
		}
	}
	usable, err := s.mget(cmds, replies)
	if usable {
		return
	}
	s.pipeline(cmds, replies, 0)
	s.tryOtherConnections(cmds, replies, 0)
	if t := s.sh.t; err != nil && MayRefuse(err) && !slices.ContainsFunc(replies, func(r Reply) bool { return !routine(r.Err) }) {
		shortest := LastPause
		if HungUp(err) { // perhaps it was only that connection
			shortest = FirstPause
		}
		t.mget.Note(t.cfg.Clock.Now(), shortest, LastPause)
	}
	again(cmds, replies, func(c *Command, r *Reply) bool { return c.Script != nil && ReplyHas(r.Err, "noscript") },
		func(cmds []*Command, replies []Reply) {
			s.pipeline(cmds, replies, withSource)
			s.tryOtherConnections(cmds, replies, withSource)
		})
}

// mget sends a batch of GETs as one command, and reports whether that settled
// them. If not, they are to be asked key by key, so that one key's error stays its own.
func (s *sender) mget(cmds []*Command, replies []Reply) (bool, error) {
	t := s.sh.t
	if len(cmds) == 1 || t.single == nil || t.mget.Paused(t.cfg.Clock) || slices.ContainsFunc(cmds, func(c *Command) bool { return !c.isGet() }) {
		return false, nil
	}
	args := make([]any, 1, 1+len(cmds))
	args[0] = "mget"
	for _, c := range cmds {
		args = append(args, c.Key)
	}
	cmd := redis.NewCmd(s.ctx, args...)
	err := s.alone(t.client, cmd)
	values, _ := cmd.Val().([]any)
	switch {
	case Unavailable(err) && !poolFull(err) && !HungUp(err):
		for i := range replies {
			replies[i] = Reply{Err: err}
		}
	case err != nil || len(values) != len(cmds):
		return false, err
	default:
		t.mget.Clear()
		for i, v := range values {
			replies[i] = Reply{Val: v, Ahead: s.sh.ahead()}
			if err, ok := v.(error); ok { // a proxy's error for one key
				replies[i] = Reply{Err: Scrub(err)}
			}
		}
	}
	return true, nil
}

// pipeline sends cmds, and waits for a full pool.
func (s *sender) pipeline(cmds []*Command, replies []Reply, how form) {
	s.process(cmds, replies, how)
	for slices.ContainsFunc(replies, func(r Reply) bool { return poolFull(r.Err) }) && Sleep(s.ctx, poolPause) {
		again(cmds, replies, func(_ *Command, r *Reply) bool { return poolFull(r.Err) },
			func(cmds []*Command, replies []Reply) { s.process(cmds, replies, how) })
	}
}

func (s *sender) process(cmds []*Command, replies []Reply, how form) {
	client := s.sh.t.client
	if s.lane.direct() {
		client = s.sh.node
	}
	at := Sending{Ahead: s.sh.ahead()}
	if !s.lane.reads() {
		at.Now, at.Deadline = s.sh.t.cfg.Clock.Now()+at.Ahead, s.deadline+at.Ahead
	}
	// A cluster's client follows its masters by itself.
	checked := s.sh.t.cluster == nil && slices.ContainsFunc(cmds, func(c *Command) bool { return c.OnMaster })
	if c := cmds[0]; len(cmds) == 1 && !checked && c.Peek == 0 && c.Sequel == nil {
		cmd, wire := s.build(c, at, how)
		replies[0] = s.reply(c, cmd, at, s.alone(client, wire))
		return
	}
	// go-redis drops a connection to a replica only if a pipeline's first command fails there.
	pipe, peeking := client.Pipeline(), how&unretried == 0 && !s.sh.triedInVain()
	var check *redis.Cmd
	if checked {
		check = pipe.Do(s.ctx, s.sh.t.MasterCheck()...)
	}
	built := make([]struct{ peek, cmd, sequel *redis.Cmd }, len(cmds))
	for i, c := range cmds {
		if c.Peek > 0 && peeking {
			built[i].peek = pipe.Do(s.ctx, "getrange", c.Key, 0, int(c.Peek)-1)
		}
		var wire redis.Cmder
		built[i].cmd, wire = s.build(c, at, how)
		_ = pipe.Process(s.ctx, wire) // it only queues
		if c.Sequel.due(cmds[:i+1]) {
			built[i].sequel = pipe.Do(s.ctx, c.Sequel.args...)
		}
	}
	_, err := pipe.Exec(s.ctx)
	for i, c := range cmds {
		b := built[i]
		if replies[i] = s.reply(c, b.cmd, at, err); checked && c.OnMaster && ReadOnly(check.Err()) {
			replies[i] = Reply{Err: check.Err()}
		}
		if b.peek != nil {
			replies[i].Peeked, _ = b.peek.Val().(string)
		}
		if b.sequel != nil && b.sequel.Err() == nil && b.sequel.Val() != nil {
			c.Sequel.ran.Store(true)
		}
	}
}

// alone sends one command.
func (s *sender) alone(client redis.UniversalClient, cmd redis.Cmder) error {
	if !s.sh.pipelined {
		return client.Process(s.ctx, cmd)
	}
	pipe := client.Pipeline()
	_ = pipe.Process(s.ctx, cmd) // it only queues
	_, err := pipe.Exec(s.ctx)
	return err
}

// build gives go-redis arguments of its own each time, because hooks rewrite them.
func (s *sender) build(c *Command, at Sending, how form) (*redis.Cmd, redis.Cmder) {
	var args []any
	switch {
	case c.Build != nil:
		args = c.Build(at)
	case c.Args != nil:
		args = slices.Clone(c.Args)
	default:
		args = []any{"get", c.Key}
	}
	if how&withSource != 0 {
		args[0], args[1] = "eval", c.Script.source
	}
	cmd := redis.NewCmd(s.ctx, args...)
	// Proxies hang up on direct commands, and go-redis's pauses between its tries would make callers late.
	if c.Once || how&unretried != 0 || s.lane.direct() {
		return cmd, unrepeated{cmd}
	}
	return cmd, cmd
}

// reply returns the result of c, whose whole round trip ended with tripErr.
func (s *sender) reply(c *Command, cmd *redis.Cmd, at Sending, tripErr error) Reply {
	val, err := cmd.Result()
	switch {
	case err == nil && val != nil:
		return Reply{Val: val, Ahead: at.Ahead}
	case errors.Is(err, redis.Nil):
		return Reply{Ahead: at.Ahead}
	case err == nil: // never sent, as when a hook refuses
		err = errors.Join(ErrReply, tripErr)
	}
	r := Reply{Err: Scrub(err)}
	if c.Once && mayHaveRun(err) {
		if r.Doubt = (&Doubt{Until: s.deadline, Retries: 1}); HungUp(err) {
			s.sh.unchecked.Store(true)
			r.Doubt.Retries = max(s.sh.retries(), 1)
		}
	}
	return r
}
