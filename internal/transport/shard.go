package transport

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/corralcache/corral/internal/entry"
)

const (
	firstProbePause = 25 * time.Millisecond // after a probe has failed
	lastProbePause  = 500 * time.Millisecond
	maxProbes       = 16 // that hang at once
	probeKeys       = 24 // enough for one to be on a proxy's live server
)

// Shard is one Redis server: its queues, its health and its clock.
type Shard struct {
	t      *Transport
	node   redis.UniversalClient
	outage atomic.Pointer[Outage]
	clock
	pool

	// pipelined says that even a lone command goes in a pipeline. Otherwise the client
	// might answer it from its own cache, or hold it up with another shard's commands.
	pipelined bool

	mu      sync.Mutex
	lanes   [lanes]lane
	lastKey string // for probes to be routed by
	liveKey string // one that was answered, if the shard may be a proxy for several servers

	answers   uint64             // batches that showed the shard to be serving
	trouble   error              // the last failure since then
	skipped   error              // what commands fail with, in an outage
	endOutage context.CancelFunc // likewise
	watchdog
}

// Outage is one spell in which a shard serves nothing.
type Outage struct {
	Since entry.Time      // when it was declared
	Ctx   context.Context // ends when the shard answers again, or at Close
}

// newShard returns the shard that node leads to. o is nil if its options are not known.
func newShard(t *Transport, node redis.UniversalClient, o *redis.Options) *Shard {
	sh := &Shard{t: t, node: node, lastKey: t.cfg.OwnKey}
	sh.pipelined = t.mixesShards || o == nil || o.ClientSideCacheConfig != nil || o.ClientSideCache != nil
	sh.init(o)
	for name := range lanes {
		l := &sh.lanes[name]
		l.Lane, l.sh, l.work.L, l.gets = name, sh, &sh.mu, map[string]*Command{}
	}
	return sh
}

// Outage returns the shard's outage, or nil. An outage is declared before the
// errors that it causes are returned.
func (sh *Shard) Outage() *Outage { return sh.outage.Load() }

// Outages returns the number of shards that are in an outage.
func (t *Transport) Outages() int { return int(t.outages.Load()) }

// answeredLocked notes that a batch has come back with an answer for key.
func (sh *Shard) answeredLocked(lane Lane, key string) {
	// A server that serves no keys still takes TIME and PUBLISH, and a master's
	// answer says nothing of the replica that has the reads.
	if lane.direct() || sh.t.replicas && !lane.reads() {
		return
	}
	if sh.t.cluster == nil && sh.t.ring == nil {
		sh.liveKey = key
	}
	sh.answers++
	sh.quiet, sh.trouble = 0, nil
	if sh.skipped != nil {
		sh.synced.Store(false) // it may be another machine now
		sh.skipped = nil
		sh.outage.Store(nil)
		sh.t.outages.Add(-1)
		sh.endOutage()
	}
}

// beginOutageLocked declares an outage, unless there is one, and fails whatever waits.
func (sh *Shard) beginOutageLocked(cause error, key string) {
	t := sh.t
	if sh.skipped == nil {
		ctx, end := context.WithCancel(t.ctx)
		sh.endOutage = end
		sh.skipped = fmt.Errorf("%w: %s", ErrOutage, cause.Error()) // not wrapped: it is no reply to these commands
		sh.outage.Store(&Outage{t.cfg.Clock.Now(), ctx})
		t.outages.Add(1)
		t.Go(func() { sh.awaitRecovery(ctx, key) })
	}
	if answered(cause) {
		cause = sh.skipped
	}
	sh.failAllLocked(cause)
}

func (sh *Shard) failAllLocked(err error) {
	for name := range lanes {
		l := &sh.lanes[name]
		for _, w := range l.sending {
			l.abandonLocked(w)
			w.failLocked(err)
		}
		l.sending, l.overdue = nil, 0
		l.failQueueLocked(err)
	}
}

// awaitRecovery probes a shard until its outage is over. A probe that hangs is
// left to hang, since its reply is the first news of a stall's end; another
// follows it in case its connection is dead.
func (sh *Shard) awaitRecovery(outage context.Context, key string) {
	t := sh.t
	t.cfg.Events.OutagesChanged()
	defer t.cfg.Events.OutagesChanged()
	returned, hanging := make(chan struct{}, maxProbes), 0
	for pause := firstProbePause; ; {
		t.Reload() // a replica may have taken over
		if hanging < maxProbes {
			probed := key
			if hanging++; hanging > 1 { // behind a proxy, only some keys may hang
				probed = t.KeyOn(sh)
			}
			t.Go(func() { _ = sh.probe(outage, probed); returned <- struct{}{} })
		}
		select {
		case <-outage.Done():
			return
		case <-time.After(lastProbePause):
		case <-returned:
			hanging--
			if !Sleep(outage, pause) {
				return
			}
			pause = min(2*pause, lastProbePause)
		}
	}
}

// probe reads key past the queues, and returns why the shard serves nothing, if
// it does not. An error in a connection's handshake, such as a bad database
// number, shows up here too: go-redis passes it off as the command's reply.
func (sh *Shard) probe(ctx context.Context, key string) error {
	err := sh.readAny(ctx, key)
	if err == nil || dialFailed(err) || ctx.Err() != nil {
		return err
	}
	// A hook or a proxy may reject that key alone, or a proxy may have lost one of its servers.
	others := []string{sh.t.KeyOn(sh)}
	for !Unavailable(err) && len(others) < probeKeys {
		others = append(others, sh.t.KeyOn(sh))
	}
	if sh.readAny(ctx, others...) == nil {
		return nil
	}
	return err
}

// readAny returns nil if one of keys is served, and otherwise the first one's error.
func (sh *Shard) readAny(ctx context.Context, keys ...string) error {
	cmds, replies := make([]*Command, len(keys)), make([]Reply, len(keys))
	for i, key := range keys {
		cmds[i] = new(Probe(key, Reads))
	}
	(&sender{ctx: ctx, sh: sh}).roundTrip(cmds, replies)
	i := slices.IndexFunc(replies, func(r Reply) bool { return routine(r.Err) || ReplyHas(r.Err, "getrange") })
	if i < 0 {
		return replies[0].Err
	}
	sh.mu.Lock()
	defer sh.mu.Unlock()
	sh.answeredLocked(Reads, keys[i])
	return nil
}

// diagnose follows a command that failed with err. It returns the cause of an
// outage, or nil if the failure was the command's own.
func (sh *Shard) diagnose(ctx context.Context, key string, err error) error {
	if ctx.Err() != nil { // it has been given up on
		return ctx.Err()
	}
	sh.mu.Lock()
	before := sh.answers
	sh.trouble, key = err, cmp.Or(sh.liveKey, key)
	sh.mu.Unlock()

	down := sh.probe(ctx, key)

	sh.mu.Lock()
	defer sh.mu.Unlock()
	if sh.answers != before {
		return nil
	}
	return down
}
