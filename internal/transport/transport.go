// Package transport carries commands to the shards of a Redis. It knows nothing
// of entries, and guarantees that:
//
//   - Every wait ends, whatever the client's options are. Callers never touch a
//     socket, because go-redis may hold a goroutine long past its context.
//   - A command is sent after it was queued, so no read shares an older reply.
//   - A shard that stops answering is in an [Outage], and its commands fail at
//     once. Time in a queue, a busy pool and a long transfer are not failures.
//   - Each reply says how far its shard's clock is from this process's.
package transport

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/corralcache/corral/internal/budget"
	"github.com/corralcache/corral/internal/entry"
	"github.com/corralcache/corral/internal/spawn"
)

// Config is what a Transport needs beside its client.
type Config struct {
	Timeout time.Duration // for which a shard may be silent
	Clock   *entry.Clock
	OwnKey  string // a key that may be read when a probe has no other
	Scripts bool   // one may be run to read the clock
	Events  Events
}

// Events receives what no caller is there to be told. Its methods are called
// from any goroutine, with no lock held.
type Events interface {
	Refused(what Feature) // once for each feature
	OutagesChanged()
	MasterChanged() // behind one address, so that recent reads may have come from a replica
}

// Transport is one Cache's way to Redis. It is safe for concurrent use.
type Transport struct {
	cfg    Config
	client redis.UniversalClient
	routes

	outages  atomic.Int32
	refusals [features]atomic.Bool
	calls    sync.Pool

	goroutines *spawn.Group
	ctx        context.Context // ends at Close
}

// New returns a Transport. It does not wait for Redis.
func New(client redis.UniversalClient, cfg Config) *Transport {
	t := &Transport{cfg: cfg, client: client}
	t.calls.New = func() any {
		c := &call{done: make(chan struct{}, 1), late: time.NewTimer(time.Hour)}
		c.late.Stop()
		return c
	}
	t.goroutines = spawn.NewGroup(context.Background())
	t.ctx = t.goroutines.Context()
	t.initRoutes()
	return t
}

// A call counts down the commands of one Do or One.
type call struct {
	left atomic.Int64
	done chan struct{}
	one  Command     // here, so that a hit need not allocate it
	late *time.Timer // likewise
}

func (c *call) wait(ctx context.Context) error {
	var late <-chan time.Time
	ctx, until := budget.Split(ctx)
	if !until.IsZero() {
		c.late.Reset(max(time.Until(until), 1)) // not 0: see spawn.After
		defer c.late.Stop()
		late = c.late.C
	} else if ctx.Done() == nil {
		<-c.done
		return nil
	}
	for {
		select {
		case <-c.done:
			return nil
		case <-ctx.Done():
			return ctx.Err()
		case <-late:
			if time.Until(until) <= 0 { // under GODEBUG=asynctimerchan=1, the tick may be an earlier call's
				return context.DeadlineExceeded
			}
		}
	}
}

// Do runs cmds, in no particular order, and fills in their replies. It fails only
// if ctx ends. Then cmds may still go out, and must not be touched again.
func (t *Transport) Do(ctx context.Context, cmds []Command) error {
	if err := t.awaitSlots(ctx); err != nil || len(cmds) == 0 {
		return err
	}
	c := t.calls.Get().(*call)
	c.left.Store(int64(len(cmds)))

	// Each lane gets its share as one chain, linked from the back.
	type share struct {
		lane  *lane
		first *Command
	}
	shares := make([]share, 0, 8)
	for i := len(cmds) - 1; i >= 0; i-- {
		cmd, at := &cmds[i], 0
		l := t.laneOf(cmd)
		for at < len(shares) && shares[at].lane != l {
			at++
		}
		if at == len(shares) {
			shares = append(shares, share{lane: l})
		}
		cmd.call, cmd.next, shares[at].first = c, shares[at].first, cmd
	}
	for _, s := range shares {
		s.lane.submit(s.first)
	}
	if err := c.wait(ctx); err != nil {
		return err
	}
	t.calls.Put(c)
	return nil
}

// One is Do for one command.
func (t *Transport) One(ctx context.Context, cmd Command) Reply {
	if err := t.awaitSlots(ctx); err != nil {
		return Reply{Err: err}
	}
	c := t.calls.Get().(*call)
	c.left.Store(1)
	c.one = cmd
	c.one.call = c
	t.laneOf(&c.one).submit(&c.one)
	if err := c.wait(ctx); err != nil {
		return Reply{Err: err}
	}
	reply := c.one.Reply
	if reply.Err == nil && !c.one.resent { // otherwise a worker may still hold it
		c.one = Command{}
		t.calls.Put(c)
	}
	return reply
}

func (t *Transport) laneOf(c *Command) *lane {
	sh := c.Shard
	if sh == nil {
		sh = t.Shard(c.Key)
	}
	return &sh.lanes[c.Lane]
}

// Refuse reports that Redis refuses a feature, unless that has been reported.
func (t *Transport) Refuse(what Feature) {
	if !t.refusals[what].Swap(true) {
		t.cfg.Events.Refused(what)
	}
}

// Context returns a context that ends at Close.
func (t *Transport) Context() context.Context { return t.ctx }

// Go runs f on a goroutine that Close waits for, unless t is closed.
func (t *Transport) Go(f func()) bool { return t.goroutines.Go(f) }

// Close fails the commands that wait, and stops t's goroutines. One that go-redis
// holds on a dead socket is abandoned after the timeout, and ends with the client.
func (t *Transport) Close() {
	stopped := make(chan struct{})
	go func() { t.goroutines.Close(); close(stopped) }()
	select {
	case <-stopped:
	case <-time.After(t.cfg.Timeout):
	}
}

// Sleep waits for d, and reports false if ctx ends first.
func Sleep(ctx context.Context, d time.Duration) bool {
	select {
	case <-spawn.After(d):
		return true
	case <-ctx.Done():
		return false
	}
}
