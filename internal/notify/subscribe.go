package notify

import (
	"context"
	"math/rand/v2"
	"strconv"
	"strings"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/corralcache/corral/internal/entry"
	"github.com/corralcache/corral/internal/spawn"
	"github.com/corralcache/corral/internal/transport"
)

const resubscribe = 250 * time.Millisecond

// Listen starts the lasting subscription, if it has not been started. It hears
// of tuned TTLs, and for a local tier of every write.
func (n *Notifier) Listen() {
	if !n.listening.Load() && !n.listening.Swap(true) {
		n.t.Go(n.keepSubscribed)
	}
}

// Heard returns a time up to which every announcement has been passed on.
func (n *Notifier) Heard() entry.Time { return entry.Time(n.heard.Load()) }

// AwaitSubscription waits for the outcome of the first attempt to subscribe, at
// most until the Notifier is half a timeout old: it throws earlier copies away.
func (n *Notifier) AwaitSubscription(ctx context.Context) {
	if n.Heard() != 0 {
		return
	}
	if left := n.cfg.Timeout/2 - time.Since(n.born); left > 0 {
		select {
		case <-n.first:
		case <-ctx.Done():
		case <-time.After(left):
		}
	}
}

func (n *Notifier) tried() { n.firstOnce.Do(func() { close(n.first) }) }

func (n *Notifier) keepSubscribed() {
	ctx := n.t.Context()
	var refusal transport.Refusal
	for {
		err := n.subscribe(ctx)
		confirmed := n.live.Swap(false)
		n.tried()
		if !n.pauseAfter(ctx, err, confirmed, &refusal) {
			return
		}
	}
}

// pauseAfter reports the failure of a subscription, and waits until another is worth a try, or ctx ends.
func (n *Notifier) pauseAfter(ctx context.Context, err error, confirmed bool, refusal *transport.Refusal) bool {
	pause := resubscribe
	switch {
	case ctx.Err() != nil:
		return false
	case (transport.Forbidden(err) || !confirmed && transport.MayRefuse(err)) && n.served(ctx):
		if transport.Forbidden(err) || refusal.Stands() { // one broken connection is no refusal
			n.t.Refuse(transport.Subscribing)
		}
		pause = refusal.Note(n.cfg.Clock.Now(), resubscribe, transport.LastPause)
	default:
		refusal.Clear()
		n.cfg.Events.Fault(transport.Scrub(err))
		n.t.Reload() // go-redis picks the node only when it dials
	}
	return transport.Sleep(ctx, pause/2+rand.N(pause))
}

// served reports whether Redis takes other commands. A refused handshake reads
// just like a refused SUBSCRIBE.
func (n *Notifier) served(ctx context.Context) bool {
	n.t.One(ctx, transport.Probe(n.home(), transport.Reads))
	return n.t.Shard(n.home()).Outage() == nil
}

// subscribe passes on messages until the subscription fails.
func (n *Notifier) subscribe(ctx context.Context) error {
	// Each instance has its own channel for heartbeats, or a fleet of N would
	// deliver N² of them.
	beats := beatChannel + strconv.FormatUint(n.id, 36)
	channels := []string{TunedChannel, beats}
	if n.cfg.Local {
		channels = []string{changesChannel, TunedChannel, beats, fillsChannel, invalidateChannel}
	}
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	began, arrived := n.cfg.Clock.Now(), make(chan struct{}, 1)
	ps := n.t.Subscribe(ctx, n.home(), n.cfg.Prefix+channels[0])
	if !n.t.Go(func() { cancel(n.heartbeat(ctx, beats, arrived)); _ = ps.Close() }) {
		return ps.Close()
	}
	// One at a time: a server that shards its channels takes only one slot's at once.
	for _, channel := range channels[1:] {
		if err := ps.Subscribe(ctx, n.cfg.Prefix+channel); err != nil {
			return err
		}
	}
	for {
		received, err := ps.Receive(ctx)
		if ctx.Err() != nil {
			return context.Cause(ctx)
		} else if err != nil {
			return err
		}
		switch m := received.(type) {
		case *redis.Subscription: // also after go-redis has reconnected by itself
			if m.Count == len(channels) {
				n.live.Store(true)
				n.cfg.Events.Subscribed()
				n.heard.Store(int64(max(began, n.Heard())))
				n.tried()
			}
		case *redis.Message:
			switch strings.TrimPrefix(m.Channel, n.cfg.Prefix) {
			case beats:
				n.hearBeat(m.Payload)
				spawn.Signal(arrived)
			case TunedChannel:
				n.cfg.Events.Tuned()
			case invalidateChannel:
				n.cfg.Events.Changed(strings.TrimPrefix(m.Payload, n.cfg.Prefix))
			default:
				n.passOn(m.Payload)
			}
		}
	}
}
