package notify

import (
	"context"
	"errors"
	"maps"
	"math/rand/v2"
	"slices"
	"strconv"

	"github.com/corralcache/corral/internal/transport"
)

const (
	messageBytes = 8 << 10 // a message ends with the key that takes it past this
	sequelKeys   = 128     // more would not be in one pipeline
	routeTries   = 32
)

// ErrLater says that nothing is wrong that needs reporting, yet the changes are
// still to be announced: PUBLISH is refused, or it went to the wrong server.
var ErrLater = errors.New("cannot publish just now")

// Refused reports whether PUBLISH was refused a moment ago, and is not worth a try.
func (n *Notifier) Refused() bool { return n.refusal.Paused(n.cfg.Clock) }

// Announce tells the other instances of changes. After an error, some may not have been told.
func (n *Notifier) Announce(ctx context.Context, changes []Change) error {
	if len(changes) == 0 {
		return nil
	}
	via := n.route(n.cfg.Prefix+changes[0].Key, nil)
	var cmds []transport.Command
	send := func(channel string, message []byte) {
		publish := n.command(via, channel, string(message))
		publish.OnMaster = true
		cmds = append(cmds, publish)
	}
	messages := map[string][]byte{}
	add := func(channel string, c Change) {
		message := messages[channel]
		if message == nil {
			message = newMessage(n.id)
		}
		if messages[channel] = appendChange(message, c); len(messages[channel]) >= messageBytes {
			send(channel, messages[channel])
			delete(messages, channel)
		}
	}
	for _, c := range changes {
		if c.Holder != 0 {
			add(channelOf(c.Holder), c)
		}
		if c.Kind == Refreshed {
			add(fillsChannel, c)
		} else if c.Kind != Revoked {
			add(changesChannel, c)
		}
	}
	for _, channel := range slices.Sorted(maps.Keys(messages)) {
		send(channel, messages[channel])
	}
	return n.publish(ctx, cmds...)
}

// Sequel returns the announcement of a write of keys, to go in one round trip with it, or nil
// if it cannot. That waits until a PUBLISH has worked: some proxies would hang up on the write too.
func (n *Notifier) Sequel(keys []string) *transport.Sequel {
	if !n.published.Load() || len(keys) > sequelKeys {
		return nil
	}
	message := newMessage(n.id)
	for _, key := range keys {
		if message = appendChange(message, Change{Key: key}); len(message) > messageBytes {
			return nil
		}
	}
	return transport.NewSequel(len(keys), "publish", n.home(), string(message))
}

// home returns the channel by which the shard of every subscription is chosen on a Ring.
func (n *Notifier) home() string { return n.cfg.Prefix + changesChannel }

// route returns a key whose shard can publish to every subscriber. On a Ring that
// is the one that they all listen on. Any node of a cluster will do, so it is
// key's, unless that is in an outage or is the one to avoid.
func (n *Notifier) route(key string, avoid *transport.Shard) string {
	if !n.t.Cluster() {
		return n.home()
	}
	for range routeTries {
		if sh := n.t.Shard(key); sh != avoid && sh.Outage() == nil {
			break
		}
		key = n.anyKey()
	}
	return key
}

func (n *Notifier) anyKey() string { return n.home() + strconv.Itoa(rand.N(1<<16)) }

// command returns a PUBLISH on via's shard. It is a command of its own rather
// than a line of the scripts, because on a Ring the key may be on another shard.
func (n *Notifier) command(via, channel, message string) transport.Command {
	return transport.Command{
		Key: via, Shard: n.t.Shard(via), Lane: transport.Messages, Optional: true,
		Args: []any{"publish", n.cfg.Prefix + channel, message}, Size: len(message),
	}
}

// publish sends messages that have one route.
func (n *Notifier) publish(ctx context.Context, cmds ...transport.Command) (err error) {
	if n.Refused() {
		return ErrLater
	}
	defer func() { n.published.Store(err == nil) }()
	messages := len(cmds)
	if n.t.Cluster() {
		// A node that has left the cluster still takes a PUBLISH, which then
		// reaches nobody. It gives itself away by no longer serving its keys.
		check := transport.Probe(cmds[0].Key, transport.Messages)
		check.Shard, check.Optional = cmds[0].Shard, true
		cmds = append(cmds, check)
	}
	if err := n.t.Do(ctx, cmds); err != nil {
		return err
	}
	for i := range cmds {
		switch err := cmds[i].Err; {
		case transport.Moved(err), transport.ReadOnly(err):
			n.t.Reload()
			return ErrLater
		case i == messages:
		case transport.Refused(err):
			longest := transport.LastPause
			if !transport.Forbidden(err) && !transport.HungUp(err) {
				longest = 2 * transport.FirstPause // it may end at any moment, and others' copies depend on it
			}
			n.refusal.Note(n.cfg.Clock.Now(), transport.FirstPause, longest)
			n.t.Refuse(transport.Publishing)
			return ErrLater
		case err != nil:
			return err
		}
	}
	n.refusal.Clear()
	return nil
}
