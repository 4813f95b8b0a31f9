package transport

import (
	"context"
	"maps"
	"sync"
	"sync/atomic"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/corralcache/corral/internal/entry"
)

// Beyond manyShards, those unused for forgetAfter have probably left the topology.
const (
	manyShards  = 256
	forgetAfter = 10 * time.Minute
)

// routes finds the shard of a key. go-redis still routes each command, and
// follows redirections: the shard only decides which queue, health and clock apply.
type routes struct {
	// At most one of these is set: none if a wrapper hides the client too well.
	single  *redis.Client
	cluster *redis.ClusterClient
	ring    *redis.Ring

	mixesShards bool // the client can make a lone command for one shard wait for another shard

	whole    *Shard // the only shard, or that of keys which have none just now
	replicas bool   // reads may go to replicas
	mget     Refusal
	mapped   atomic.Bool   // the cluster client knows its slots
	tried    chan struct{} // closed once it does, or whole is in an outage

	demoted atomic.Int64 // until when connections to a former master may remain

	shardsMu sync.RWMutex
	shards   map[*redis.Client]*Shard
}

func (t *Transport) initRoutes() {
	t.shards = map[*redis.Client]*Shard{}
	var options *redis.Options
	inner, autoPipelined := unwrap(t.client)
	_, single := inner.(*redis.Client)
	t.mixesShards = autoPipelined && !single
	switch client := inner.(type) {
	case *redis.Client:
		t.single, options = client, client.Options()
	case *redis.ClusterClient:
		t.cluster, t.replicas, t.tried = client, client.Options().ReadOnly, make(chan struct{})
		// Before 9.24, lone commands wait until a node that is chosen at random has answered COMMAND.
		t.mixesShards = t.mixesShards || redis.Version() < "9.24"
	case *redis.Ring:
		t.ring = client
		for _, node := range client.GetShardClients() {
			t.shardOf(node) // so that Masters knows of it if it goes down
		}
	}
	t.whole = newShard(t, t.client, options)
	if t.cluster != nil {
		t.Go(t.loadSlots)
	}
}

// Cluster reports whether the shards are the nodes of a Redis Cluster.
func (t *Transport) Cluster() bool { return t.cluster != nil }

// OneAddress reports whether the client has one address, which may yet be a proxy's.
func (t *Transport) OneAddress() bool { return t.single != nil }

// MayLag reports whether a read may come from a replica.
func (t *Transport) MayLag() bool {
	demoted := entry.Time(t.demoted.Load())
	return t.replicas || t.single == nil && t.cluster == nil && t.ring == nil || demoted != 0 && t.cfg.Clock.Now() < demoted
}

// Reload has a cluster's slot map loaded again, in the background.
func (t *Transport) Reload() {
	if t.mapped.Load() {
		t.cluster.ReloadState(t.ctx)
	}
}

// loadSlots has go-redis load the slot map, which it would otherwise do on a
// caller's goroutine and past the caller's deadline.
func (t *Transport) loadSlots() {
	sh, tried := t.whole, sync.OnceFunc(func() { close(t.tried) })
	defer tried()
	fail := func(err error) {
		sh.mu.Lock()
		defer sh.mu.Unlock()
		if !t.mapped.Load() {
			sh.beginOutageLocked(err, t.cfg.OwnKey)
		}
		tried()
	}
	defer time.AfterFunc(t.cfg.Timeout, func() { fail(ErrTimeout) }).Stop()
	defer context.AfterFunc(t.ctx, tried)()

	_, err := t.cluster.MasterForKey(t.ctx, t.cfg.OwnKey) // at once, if the client has been used
	for err != nil {
		// That slot alone may be without a master.
		if err = t.cluster.ForEachMaster(t.ctx, func(context.Context, *redis.Client) error { return nil }); err != nil {
			if fail(err); !Sleep(t.ctx, lastProbePause/2) {
				return
			}
		}
	}
	sh.mu.Lock()
	defer sh.mu.Unlock()
	t.mapped.Store(true)
	sh.answeredLocked(Reads, t.cfg.OwnKey)
}

// awaitSlots holds a new Transport's first commands until they can be routed.
func (t *Transport) awaitSlots(ctx context.Context) error {
	if t.cluster != nil && !t.mapped.Load() {
		select {
		case <-t.tried:
		case <-ctx.Done():
		}
	}
	return ctx.Err()
}

// Shard returns the shard that holds a Redis key. It never blocks.
func (t *Transport) Shard(key string) *Shard {
	var node *redis.Client
	if t.ring != nil {
		node, _ = t.ring.GetShardClientForKey(key) // nil while all are down
	} else if t.mapped.Load() {
		node, _ = t.cluster.MasterForKey(t.ctx, key) // nil while the slot has none
	}
	if node == nil {
		return t.whole
	}
	return t.shardOf(node)
}

// Subscribe opens a connection with a subscription to channel. On a Ring it is to
// key's shard, since the shards pass no messages to each other.
func (t *Transport) Subscribe(ctx context.Context, key, channel string) *redis.PubSub {
	if t.ring != nil {
		return t.Shard(key).node.Subscribe(ctx, channel)
	}
	return t.client.Subscribe(ctx, channel)
}

func (t *Transport) shardOf(node *redis.Client) *Shard {
	t.shardsMu.RLock()
	sh := t.shards[node]
	t.shardsMu.RUnlock()
	if sh != nil {
		return sh
	}
	t.shardsMu.Lock()
	defer t.shardsMu.Unlock()
	if sh = t.shards[node]; sh == nil {
		now := t.cfg.Clock.Now()
		if len(t.shards) >= manyShards {
			maps.DeleteFunc(t.shards, func(_ *redis.Client, old *Shard) bool {
				return old.Outage() == nil && now.Sub(entry.Time(old.read.Load())) > forgetAfter
			})
		}
		sh = newShard(t, node, node.Options())
		sh.read.Store(int64(now))
		t.shards[node] = sh
	}
	return sh
}
