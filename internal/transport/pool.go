package transport

import (
	"reflect"
	"runtime"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/corralcache/corral/internal/entry"
)

const (
	retryPause = time.Second // after every connection has been tried in vain
	demotedFor = time.Minute // for which connections to a former master may remain
)

// pool is what a shard knows of go-redis's connections to it. Any of the idle ones
// may be of no use: the server has closed it, or is no longer the master. go-redis
// finds that out by sending a command, and gives up after a few connections, or one.
type pool struct {
	places    chan struct{} // if the client will not wait for a connection itself
	unchecked atomic.Bool   // see Unchecked
	noRetries atomic.Int64  // until when
}

func (p *pool) init(o *redis.Options) {
	if o != nil && o.MaxActiveConns > 0 {
		p.places = make(chan struct{}, o.MaxActiveConns)
	}
	p.unchecked.Store(o == nil || o.TLSConfig != nil ||
		!strings.HasPrefix(runtime.FuncForPC(reflect.ValueOf(o.Dialer).Pointer()).Name(), "github.com/redis/go-redis/"))
}

// Unchecked reports whether a command may well be sent on a connection that is
// closed. go-redis checks only a bare socket first, which its own dialer gives it
// without TLS. And no check sees that a firewall has forgotten a connection.
func (p *pool) Unchecked() bool { return p.unchecked.Load() }

// triedInVain reports whether every connection has failed a command a moment ago.
func (sh *Shard) triedInVain() bool {
	until := entry.Time(sh.noRetries.Load())
	return until != 0 && sh.t.cfg.Clock.Now() < until
}

// retries returns how many more tries it takes to be sure of a new connection.
func (sh *Shard) retries() int {
	if sh.triedInVain() {
		return 0
	}
	n := 1
	if stats := sh.node.PoolStats(); stats != nil {
		if n += int(stats.TotalConns); stats.PipelineStats != nil {
			n += int(stats.PipelineStats.TotalConns)
		}
	}
	return n
}

// MasterCheck returns a write that changes nothing, since its key is never there.
// A replica fails it, and go-redis then drops the connection.
func (t *Transport) MasterCheck() []any { return []any{"pexpire", t.cfg.OwnKey, 1} }

// wrongConnection reports whether r's command can be sent again, and might work on another connection.
func wrongConnection(r Reply) bool { return r.Doubt == nil && (HungUp(r.Err) || ReadOnly(r.Err)) }

// tryOtherConnections sends again what failed for its connection. go-redis drops one with each try.
func (s *sender) tryOtherConnections(cmds []*Command, replies []Reply, how form) {
	first := slices.IndexFunc(replies, wrongConnection)
	if first < 0 {
		return
	}
	sh, readOnly, retries := s.sh, ReadOnly(replies[first].Err), s.sh.retries()
	for left := retries; left > 0 && slices.ContainsFunc(replies, wrongConnection); left-- {
		again(cmds, replies, func(_ *Command, r *Reply) bool { return wrongConnection(*r) },
			func(cmds []*Command, replies []Reply) { s.pipeline(cmds, replies, how|unretried) })
	}
	switch now := sh.t.cfg.Clock.Now(); {
	case retries > 0 && slices.ContainsFunc(replies, wrongConnection): // it was the command or the server
		sh.noRetries.Store(int64(now.Add(retryPause)))
	case readOnly && replies[first].Err == nil && entry.Time(sh.t.demoted.Swap(int64(now.Add(demotedFor)))) < now:
		sh.t.cfg.Events.MasterChanged()
	}
}
