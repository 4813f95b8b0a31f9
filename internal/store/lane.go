package store

import (
	"context"
	"runtime"
	"slices"
	"sync"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/corralcache/corral/internal/entry"
)

const (
	readBatch  = 1024 // commands
	writeBatch = 128  // fewer, because they are scripts
	batchBytes = 256 << 10
	maxQueued  = 1 << 17
	maxWorkers = 8  // batches on the wire
	maxStuck   = 32 // workers given up on that go-redis has not yet let go of

	stallTimeouts = 2

	// With crowd commands on the wire, the next batch waits for them, or until
	// it is half as large, or for maxHold if they are slow.
	crowd   = 8
	maxHold = 2 * time.Millisecond
)

// A lane is a queue of commands for one shard, and the workers that send them.
// A worker takes whatever has arrived as its batch. So every command is sent
// after it was queued, and no read shares an older reply.
//
// Callers never touch the socket, because go-redis may hold a goroutine long
// past its context. One watchdog timer ends the waits instead.
type lane struct {
	sh       *shard
	client   redis.UniversalClient
	maxBatch int

	mu       sync.Mutex
	work     sync.Cond
	queue    []*op
	sending  []*worker
	workers  int  // alive and not stuck
	idle     int  // of workers, those waiting for work
	stuck    int  // given up on
	timeouts int  // of batches, since one was last answered
	waking   bool // a worker is on its way to the queue
	crowded  bool // the last batch served several callers
	watchdog *time.Timer
	watching bool
	holding  bool // a timer will end the wait for the crowd
}

type worker struct {
	ctx    context.Context
	cancel context.CancelFunc // stops go-redis from retrying
	sender

	// Guarded by lane.mu.
	batch    []*op
	trial    trial
	deadline entry.Time
	stuck    bool
}

func newLane(sh *shard, client redis.UniversalClient, maxBatch int) *lane {
	l := &lane{sh: sh, client: client, maxBatch: maxBatch}
	l.work.L = &l.mu
	return l
}

// submit queues ops. Each sends once on its done channel, within the timeout.
func (l *lane) submit(ops ...*op) {
	s := l.sh.s
	l.mu.Lock()
	defer l.mu.Unlock()
	deadline := s.Now().Add(s.Timeout)
	// Writes can hang while reads keep the breaker closed, as in a failover.
	// Then one caller at a time finds out whether they still do.
	stalled := l.timeouts >= stallTimeouts && len(l.queue)+len(l.sending) > 0
	for _, o := range ops {
		switch {
		case l.sh.down.Load() && !o.probe, stalled && o.spare:
			o.finishLocked(nil, ErrOpen)
		case len(l.queue) >= maxQueued:
			o.finishLocked(nil, errBacklog)
		default:
			o.deadline = deadline
			l.queue = append(l.queue, o)
		}
	}
	if len(l.queue) > 0 {
		l.watchLocked(s.Timeout)
		l.wakeLocked()
	}
}

// readyLocked reports whether a batch should go now. With few callers a round
// trip of its own saves each of them time; with many it only costs CPU.
func (l *lane) readyLocked() bool {
	onWire := 0
	for _, w := range l.sending {
		onWire += len(w.batch)
	}
	if len(l.queue) == 0 || onWire < crowd || len(l.queue) >= min(onWire/2, l.maxBatch) {
		return len(l.queue) > 0
	}
	if !l.holding {
		l.holding = true
		time.AfterFunc(maxHold, func() {
			l.mu.Lock()
			defer l.mu.Unlock()
			l.holding = false
			l.summonLocked()
		})
	}
	return false
}

func (l *lane) wakeLocked() {
	if !l.waking && l.readyLocked() {
		l.summonLocked()
	}
}

// summonLocked sends one worker to the queue, unless one is on its way.
func (l *lane) summonLocked() {
	switch {
	case l.waking || len(l.queue) == 0:
	case l.idle > 0:
		l.idle--
		l.waking = true
		l.work.Signal()
	case l.workers < maxWorkers && l.stuck < maxStuck:
		if l.waking = l.sh.s.spawn(l.run); l.waking {
			l.workers++
			return
		}
		for _, o := range l.queue {
			o.finishLocked(nil, errClosed)
		}
		l.queue = nil
	}
}

// run is a worker's life.
func (l *lane) run() {
	w := &worker{sender: sender{s: l.sh.s, client: l.client}}
	w.ctx, w.cancel = context.WithCancel(l.sh.s.ctx)
	defer w.cancel()
	l.mu.Lock()
	defer l.mu.Unlock()
	for {
		if l.crowded || len(l.sending) > 0 {
			// Let callers that are ready to run join this batch. On an idle
			// machine this returns at once; on a busy one it fills the batch.
			l.mu.Unlock()
			runtime.Gosched()
			l.mu.Lock()
		}
		l.waking = false
		if l.takeLocked(w) {
			l.sendLocked(w)
		}
		if w.stuck {
			l.stuck--
			l.wakeLocked()
			return
		}
		if !l.waking && l.readyLocked() {
			l.waking = true
			continue
		}
		if l.sh.retired.Load() {
			l.workers--
			return
		}
		l.idle++
		l.work.Wait()
	}
}

// takeLocked moves a batch from the queue to w, and reports whether there is one.
func (l *lane) takeLocked(w *worker) bool {
	n, bytes := 0, 0
	for n < min(len(l.queue), l.maxBatch) && (n == 0 || bytes+l.queue[n].size <= batchBytes) {
		bytes += l.queue[n].size
		n++
	}
	w.batch = append(w.batch[:0], l.queue[:n]...)
	l.queue = slices.Delete(l.queue, 0, n)
	l.crowded = n > 1
	l.wakeLocked()
	return n > 0
}

// sendLocked sends w's batch and hands out the replies. It unlocks meanwhile.
func (l *lane) sendLocked(w *worker) {
	defer clear(w.batch)
	var err error
	if w.trial, err = l.sh.beginTrial(); err != nil {
		for _, o := range w.batch {
			o.finishLocked(nil, err)
		}
		return
	}
	w.deadline = l.sh.s.Now().Add(l.sh.s.Timeout)
	l.sending = append(l.sending, w)

	l.mu.Unlock()
	replies := w.send(w.ctx, w.batch)
	l.mu.Lock()

	defer clear(replies)
	failure := verdict(replies)
	if failure == nil {
		l.timeouts = 0
	}
	if w.stuck {
		return
	}
	l.sending = slices.DeleteFunc(l.sending, func(other *worker) bool { return other == w })
	l.sh.endTrial(w.trial, w.batch[0].key, failure)
	for i, o := range w.batch {
		o.finishLocked(replies[i].val, replies[i].err)
	}
}

// verdict returns an error if no reply shows a working server.
func verdict(replies []reply) error {
	if slices.ContainsFunc(replies, func(r reply) bool { return !unavailable(r.err) }) {
		return nil
	}
	return replies[0].err
}

// watchLocked makes the watchdog run within d. Deadlines are all equally far
// away when they are set, so a watchdog that is already due is early enough.
func (l *lane) watchLocked(d time.Duration) {
	switch {
	case l.watching:
	case l.watchdog == nil:
		l.watchdog = time.AfterFunc(d, l.expire)
	default:
		l.watchdog.Reset(d)
	}
	l.watching = true
}

// expire is the watchdog. It fails the commands that are overdue, and replaces
// the workers that are.
func (l *lane) expire() {
	l.mu.Lock()
	defer l.mu.Unlock()
	now := l.sh.s.Now()
	next := now.Add(l.sh.s.Timeout)
	overdue := func(deadline entry.Time) bool {
		if deadline > now {
			next = min(next, deadline)
		}
		return deadline <= now
	}
	failIfOverdue := func(o *op) bool {
		if overdue(o.deadline) {
			o.finishLocked(nil, ErrTimeout)
		}
		return o.finished
	}
	l.queue = slices.DeleteFunc(l.queue, failIfOverdue)
	l.sending = slices.DeleteFunc(l.sending, func(w *worker) bool {
		if w.stuck = overdue(w.deadline); w.stuck {
			w.cancel()
			l.workers--
			l.stuck++
			l.timeouts++
			l.sh.endTrial(w.trial, w.batch[0].key, ErrTimeout)
		}
		for _, o := range w.batch {
			failIfOverdue(o)
		}
		return w.stuck
	})
	l.watching = false
	if len(l.queue)+len(l.sending) > 0 {
		l.watchLocked(next.Sub(now))
		l.wakeLocked()
	}
}

// dismiss lets the idle workers of a retired shard go.
func (l *lane) dismiss() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.idle = 0
	l.work.Broadcast()
}
