package simtest

import (
	"context"
	"net"
	"slices"
	"sort"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/redis/go-redis/v9/maintnotifications"
)

const wellRoundTrip = ms

type redisFault struct {
	roundTrip   time.Duration
	away, every time.Duration // nothing arrives for this long, once or repeatedly
	dead        bool          // connections are cut and refused; the data stays
}

// A network carries connections to a server, which it runs on one goroutine.
type network struct {
	start time.Time
	wake  signal

	mu      sync.Mutex // also guards the server and the connections
	fault   redisFault
	faulty  period
	server  *server
	conns   map[*conn]struct{}
	events  []event // in order of time
	stopped bool
}

type event struct {
	at time.Duration
	do func()
}

func newNetwork(t *testing.T) *network {
	n := &network{start: time.Now(), wake: newSignal(), server: newServer(t), conns: map[*conn]struct{}{}}
	go n.serve()
	return n
}

// inject starts a fault in place of any other. What is already on its way keeps its time.
func (n *network) inject(fault redisFault, length time.Duration) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.fault, n.faulty = fault, period{n.now(), n.now() + length}
	if fault.dead {
		n.cut()
	}
}

// arrival returns when something sent to or from Redis gets there.
func (n *network) arrival(sent time.Duration) time.Duration {
	at := sent + wellRoundTrip/2
	if n.fault.roundTrip > 0 && n.faulty.has(sent) {
		at = sent + n.fault.roundTrip/2
	}
	if !n.faulty.has(at) {
		return at
	}
	since := at - n.faulty.from
	if n.fault.every > 0 {
		since %= n.fault.every
	}
	return min(at+max(n.fault.away-since, 0), n.faulty.to)
}

func (n *network) clientOptions(instances int) *redis.Options {
	// go-redis waits for a free connection on a timer from a global pool, which is
	// fatal in a bubble. These pools never run out, and larger ones are slow to make.
	pool := 128 + 2048/instances
	const buffer = 1024
	return &redis.Options{
		Addr: "127.0.0.1:0", Dialer: n.dial, // go-redis would look a host name up
		Protocol: 2, // the handshake of RESP3 waits on a mutex, which stops time
		PoolSize: pool, ReadBufferSize: buffer, WriteBufferSize: buffer,
		PipelinePoolSize: pool, PipelineReadBufferSize: buffer, PipelineWriteBufferSize: buffer,
		MaintNotificationsConfig: &maintnotifications.Config{Mode: maintnotifications.ModeDisabled},
	}
}

func (n *network) now() time.Duration { return time.Since(n.start) }

// dial takes a round trip, as TCP's handshake does.
func (n *network) dial(ctx context.Context, _, _ string) (net.Conn, error) {
	n.mu.Lock()
	handshake := n.arrival(n.arrival(n.now())) - n.now()
	n.mu.Unlock()
	if err := sleep(ctx, handshake); err != nil {
		return nil, &net.OpError{Op: "dial", Net: "tcp", Err: err}
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.stopped || n.fault.dead && n.faulty.has(n.now()) {
		return nil, &net.OpError{Op: "dial", Net: "tcp", Err: syscall.ECONNREFUSED}
	}
	c := &conn{network: n, readable: newSignal()}
	n.conns[c] = struct{}{}
	return c, nil
}

func (n *network) schedule(at time.Duration, do func()) {
	i := sort.Search(len(n.events), func(i int) bool { return n.events[i].at > at })
	n.events = slices.Insert(n.events, i, event{at, do})
	if i == 0 {
		n.wake.send()
	}
}

func (n *network) serve() {
	n.mu.Lock()
	defer n.mu.Unlock()
	for !n.stopped {
		if len(n.events) == 0 {
			n.wake.wait(&n.mu, forever)
		} else if next := n.events[0]; next.at > n.now() {
			n.wake.wait(&n.mu, next.at-n.now())
		} else {
			n.events = n.events[1:]
			next.do()
		}
	}
}

func (n *network) cut() {
	for c := range n.conns {
		c.cut = true
		c.readable.send()
	}
	clear(n.conns)
}

func (n *network) stop() {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.stopped = true
	n.cut()
	n.wake.send()
}

// A signal is a condition variable with a timeout, for one waiter.
type signal struct {
	sent  chan struct{}
	timer *time.Timer
}

func newSignal() signal { return signal{make(chan struct{}, 1), time.NewTimer(forever)} }

func (s signal) send() {
	select {
	case s.sent <- struct{}{}:
	default:
	}
}

func (s signal) wait(mu *sync.Mutex, timeout time.Duration) {
	mu.Unlock()
	defer mu.Lock()
	if timeout == forever { // without a timer, so that synctest reports a deadlock
		<-s.sent
		return
	}
	s.timer.Reset(timeout)
	select {
	case <-s.sent:
	case <-s.timer.C:
	}
}
