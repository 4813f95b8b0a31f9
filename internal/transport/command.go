package transport

import (
	"sync/atomic"

	"github.com/redis/go-redis/v9"

	"github.com/corralcache/corral/internal/entry"
)

// Lane names one of a shard's queues. They are separate so that paused writes,
// large values and refused commands hold up nothing else.
type Lane uint8

// The lanes. Those from Direct on bypass the client's routing, and its redirections.
const (
	Reads Lane = iota
	BulkReads
	Writes
	BulkWrites
	Direct
	Messages
	lanes
)

func (l Lane) reads() bool  { return l <= BulkReads }
func (l Lane) direct() bool { return l >= Direct }

// Command is one command on its way to Redis. With only a Key, it is a GET.
type Command struct {
	Key   string // the Redis key that decides the shard
	Shard *Shard // if not nil, the shard of a direct command
	Size  int    // the bytes expected to travel either way, if they are many

	// Args is the whole command. Build gives it instead when it is sent, and may
	// be called more than once, even after the command has failed.
	Args   []any
	Build  func(Sending) []any
	Script *Script // if the command is an EVALSHA
	Sequel *Sequel // may be nil

	// Peek, if not 0, asks for so many bytes of what the key holds just before a write,
	// in the same round trip. It is not atomic, and a write that is sent again may go without.
	Peek uint8

	Lane     Lane
	Optional bool // it gives way to other writes, and fails at once while they hang
	Insist   bool // it is tried even in an outage
	OnMaster bool // a direct command that a replica would take, to no effect: it is to fail there

	// Once marks a write that must not be sent twice. If it were:
	//
	//  1. The connection breaks with the first copy still in the network.
	//  2. The second copy runs and is confirmed.
	//  3. Delete removes the key, and returns.
	//  4. The first copy arrives, and brings the lease or the value back.
	Once bool

	// From here on, guarded by Shard.mu until the call is done.
	finished bool
	resent   bool
	call     *call
	next     *Command // of the same call, in the same lane
	sharer   *Command // another GET of the key, which takes this one's reply
	Reply
}

// Sending is the moment at which a command is sent, on its shard's clock.
type Sending struct {
	Now      entry.Time
	Deadline entry.Time // the Doubt.Until that a failure would have
	Ahead    entry.Time // how far that clock is ahead of this process's
}

// Reply is a command's result. Redis's nil is no error.
type Reply struct {
	Val    any
	Err    error
	Ahead  entry.Time // as in Sending
	Doubt  *Doubt     // if a command marked Once failed, yet may have run or may still
	Peeked string     // see Command.Peek
}

// Doubt is how long a failed write may still take effect, as far as can be known.
type Doubt struct {
	Until   entry.Time   // on this process's clock
	Retries int          // how many other writes are worth trying in its place
	held    *atomic.Bool // go-redis still has the command
}

// Over reports whether the write can no longer be expected to land. A nil Doubt is over.
func (d *Doubt) Over(now entry.Time) bool {
	return d == nil || now >= d.Until && (d.held == nil || !d.held.Load())
}

// Script is a Lua script. It is loaded when Redis does not know it.
type Script struct {
	source string
	sha    any // a string, boxed once
}

// NewScript returns a Script.
func NewScript(source string) *Script { return &Script{source, redis.NewScript(source).Hash()} }

// Start returns the start of a command that runs s, with room for so many keys and arguments.
func (s *Script) Start(keys, args int) []any {
	return append(make([]any, 0, 3+keys+args), "evalsha", s.sha, keys)
}

// Args returns the command that runs s on key.
func (s *Script) Args(key string, args ...any) []any {
	return append(append(s.Start(1, len(args)), key), args...)
}

// Probe returns the cheapest read of key. A shard that is serving answers it.
func Probe(key string, lane Lane) Command {
	return Command{Key: key, Lane: lane, Args: []any{"getrange", key, 0, 0}}
}

func (c *Command) isGet() bool { return c.Args == nil && c.Build == nil }

// finishLocked gives c and its sharers their reply, unless they have one.
func (c *Command) finishLocked(r Reply) {
	for c != nil && !c.finished {
		call, sharer := c.call, c.sharer // c may be reused once its call is done
		c.finished, c.Reply = true, r
		if call.left.Add(-1) == 0 {
			call.done <- struct{}{}
		}
		c = sharer
	}
}
