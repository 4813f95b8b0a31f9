package notify

import (
	"context"
	"errors"
	"strconv"
	"time"

	"github.com/corralcache/corral/internal/entry"
	"github.com/corralcache/corral/internal/transport"
)

const (
	// A local tier needs its subscription confirmed several times a second.
	// A cluster passes each beat to every node. It has no checks in place of
	// beats, so at half the rate its longest gap between two is the same.
	// Tuned TTLs are polled as well, and can do with less.
	localHeartbeat   = 250 * time.Millisecond
	clusterHeartbeat = 2 * localHeartbeat
	tunedHeartbeat   = time.Minute

	beatLostAfter = 2 * time.Second // from when Redis took it

	// In place of one beat in so many, a local tier makes sure that its address still leads to the master.
	// A client that has only ever had a replica asks seldom, since that costs it a connection.
	masterCheck, replicaCheck = 3, 39
)

var errBeatLost = errors.New("announcements have stopped arriving on the subscription")

func (n *Notifier) period() time.Duration {
	switch {
	case !n.cfg.Local:
		return tunedHeartbeat
	case n.t.Cluster():
		return clusterHeartbeat
	}
	return localHeartbeat
}

// hearBeat takes in a heartbeat, which holds the time at which it was sent, and
// so comes after whatever was published before that.
func (n *Notifier) hearBeat(payload string) {
	micros, err := strconv.ParseInt(payload, 10, 64)
	sent := entry.Time(micros)
	if err != nil || sent <= n.Heard() || sent > n.cfg.Clock.Now() {
		return
	}
	if sent.Sub(n.Heard()) > n.period()+beatLostAfter {
		n.cfg.Events.Subscribed() // nothing shows that messages were arriving meanwhile
	}
	n.heard.Store(micros)
}

// heartbeat publishes to this instance as others do, until a beat is lost. A PING
// would not do: a node answers it long after it has stopped getting announcements.
// For the same reason, on a cluster each beat starts from another node if it can.
func (n *Notifier) heartbeat(ctx context.Context, channel string, arrived <-chan struct{}) error {
	for beat := 0; transport.Sleep(ctx, n.period()); beat++ {
		if n.cfg.Local && !n.t.Cluster() && (beat%replicaCheck == 1 || n.hadMaster.Load() && beat%masterCheck == 1) {
			n.t.Go(func() { n.checkMaster(ctx) })
			continue
		}
		via, sent := n.route(n.anyKey(), n.t.Shard(n.home())), n.cfg.Clock.Now()
		if n.publish(ctx, n.command(via, channel, strconv.FormatInt(int64(sent), 10))) != nil {
			continue // Heard stands still, and the subscription may be sound
		}
		for lost := time.After(beatLostAfter); n.Heard() < sent; {
			select {
			case <-arrived:
			case <-lost:
				return errBeatLost
			case <-ctx.Done():
				return ctx.Err()
			}
		}
	}
	return ctx.Err()
}

// checkMaster sends a write by the connections that reads and beats take. A former
// master goes on serving both, and misses announcements while it catches up with the new one.
func (n *Notifier) checkMaster(ctx context.Context) {
	check := transport.Command{Key: n.home(), Lane: transport.Messages, Optional: true, Args: n.t.MasterCheck()}
	if err := n.t.One(ctx, check).Err; err == nil {
		n.hadMaster.Store(true)
	} else if transport.ReadOnly(err) && n.hadMaster.Load() {
		n.cfg.Events.Subscribed()
	}
}
