package notify

import (
	"context"
	"errors"
	"strconv"
	"sync"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/corralcache/corral/internal/spawn"
	"github.com/corralcache/corral/internal/transport"
)

// A waiter subscribes to the channel of its lease's holder, which falls silent when the holder
// is done. It never unsubscribes, which an ACL may forbid. The connection is closed instead, and
// whoever still waits opens another. That also ends one that has gone deaf, with no heartbeat.
const (
	longestLife  = 30 * time.Second
	shortestLife = time.Second // of one that is full
	maxHolders   = 512         // on one connection; the waiters of others poll

	confirmedWithin = 2 * time.Second
)

var (
	errRetired     = errors.New("the subscription has had its time")
	errUnconfirmed = errors.New("no answer to SUBSCRIBE")
)

func channelOf(holder uint32) string { return leaseChannel + strconv.FormatUint(uint64(holder), 16) }

// awaited is the holders that this instance subscribes to, all on one connection.
type awaited struct {
	mu      sync.Mutex
	holders map[string]*holder // by channel; nil unless the connection is open or opening
	unsent  chan string        // channels; it has room for all
	busy    bool               // a goroutine has the connection, or pauses after its failure
	point   Point

	refusal transport.Refusal // of SUBSCRIBE
}

type holder struct {
	asked time.Time
	keys  map[string]struct{} // that wait for the confirmation
	since Point               // 0 until then
}

// A Point is a place in the order in which subscriptions are confirmed.
type Point uint64

// Point returns the present point, which is to be taken before a look at a lease.
func (n *Notifier) Point() Point {
	n.awaited.mu.Lock()
	defer n.awaited.mu.Unlock()
	return n.awaited.point
}

// Await has Events.Changed called when key's lease ends, which a look that began at
// looked has found with that holder. It reports whether that can be expected. If the subscription
// comes after the look, or ends, a change is reported as well, and the waiter looks again.
//
// A holder of 0 stands for one of an earlier release, which has no channel.
func (n *Notifier) Await(key string, of uint32, looked Point) bool {
	if n.cfg.Local {
		return n.live.Load() && !n.refusal.Stands()
	} else if of == 0 {
		return false
	}
	since := n.await(key, n.cfg.Prefix+channelOf(of))
	if since > looked {
		n.cfg.Events.Changed(key)
	}
	return since != 0 && !n.refusal.Stands()
}

// await returns since when channel has been heard, or 0.
func (n *Notifier) await(key, channel string) Point {
	a := &n.awaited
	a.mu.Lock()
	defer a.mu.Unlock()
	if !a.busy {
		unsent := make(chan string, maxHolders)
		a.holders, a.unsent = map[string]*holder{}, unsent
		a.busy = n.t.Go(func() { n.keepAwaiting(unsent) })
	}
	h := a.holders[channel]
	if h == nil {
		if a.holders == nil || len(a.holders) == maxHolders {
			return 0
		}
		h = &holder{asked: time.Now(), keys: map[string]struct{}{}}
		a.unsent <- channel
		if a.holders[channel] = h; len(a.holders) == maxHolders {
			close(a.unsent)
		}
	}
	if h.since == 0 {
		h.keys[key] = struct{}{}
	}
	return h.since
}

// keepAwaiting is the life of one connection.
func (n *Notifier) keepAwaiting(unsent <-chan string) {
	a, before := &n.awaited, n.Point()
	err := n.hearHolders(unsent)
	retired, confirmed := errors.Is(err, errRetired), n.Point() > before
	if confirmed {
		a.refusal.Clear()
	}
	a.mu.Lock()
	a.holders, a.busy = nil, !retired
	a.mu.Unlock()
	if confirmed {
		n.cfg.Events.PrefixChanged("")
	}
	if !retired {
		n.pauseAfter(n.t.Context(), err, confirmed, &a.refusal)
		a.mu.Lock()
		defer a.mu.Unlock()
		a.busy = false
	}
}

// hearHolders passes on messages until the subscription fails or is retired.
func (n *Notifier) hearHolders(unsent <-chan string) error {
	ctx, cancel := context.WithCancelCause(n.t.Context())
	defer cancel(nil)
	ps := n.t.Subscribe(ctx, n.home(), <-unsent)
	if !n.t.Go(func() { cancel(n.addHolders(ctx, ps, unsent)); _ = ps.Close() }) {
		return ps.Close()
	}
	if !n.published.Load() { // where this instance may not publish, holders may not either
		n.t.Go(func() { _ = n.publish(n.t.Context(), n.command(n.route(n.home(), nil), channelOf(0), "")) })
	}
	for {
		received, err := ps.Receive(ctx)
		if ctx.Err() != nil {
			return context.Cause(ctx)
		} else if err != nil {
			return err
		}
		switch m := received.(type) {
		case *redis.Subscription:
			for key := range n.awaited.confirm(m.Channel) {
				n.cfg.Events.Changed(key)
			}
		case *redis.Message:
			n.passOn(m.Payload)
		}
	}
}

// addHolders subscribes to the channels that are asked for, until the connection is to be closed.
func (n *Notifier) addHolders(ctx context.Context, ps *redis.PubSub, unsent <-chan string) error {
	began := time.Now()
	retire, check := time.After(longestLife), time.NewTicker(confirmedWithin/2)
	defer check.Stop()
	for {
		select {
		case channel, open := <-unsent:
			if !open { // it is full
				unsent, retire = nil, spawn.After(shortestLife-time.Since(began))
			} else if err := ps.Subscribe(ctx, channel); err != nil {
				return err
			}
		case <-check.C:
			if n.awaited.overdue() {
				return errUnconfirmed
			}
		case <-retire:
			return errRetired
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

// confirm takes in that channel is being heard, and returns the keys that have waited for that.
func (a *awaited) confirm(channel string) (keys map[string]struct{}) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if h := a.holders[channel]; h != nil {
		a.point++
		keys, h.keys, h.since = h.keys, nil, a.point
	}
	return keys
}

func (a *awaited) overdue() bool {
	a.mu.Lock()
	defer a.mu.Unlock()
	for _, h := range a.holders {
		if h.since == 0 && time.Since(h.asked) > confirmedWithin {
			return true
		}
	}
	return false
}
