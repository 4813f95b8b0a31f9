package transport

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strconv"
	"sync"

	"github.com/redis/go-redis/v9"
)

var errHidden = errors.New("the client is a wrapper whose shards cannot be found; embed the go-redis client in it")

// Masters returns every shard, for direct commands. With an error, some are missing.
func (t *Transport) Masters(ctx context.Context) ([]*Shard, error) {
	switch {
	case t.single != nil:
		return []*Shard{t.whole}, nil
	case t.ring != nil:
		return t.ringShards()
	case t.cluster == nil:
		return nil, errHidden
	}
	var mu sync.Mutex
	var shards []*Shard
	if err := t.Bounded(ctx, func(ctx context.Context) error {
		return t.cluster.ForEachMaster(ctx, func(_ context.Context, node *redis.Client) error {
			mu.Lock()
			defer mu.Unlock()
			shards = append(shards, t.shardOf(node))
			return nil
		})
	}); err != nil { // one silent node can hold the list up, and the others are still of use
		t.shardsMu.RLock()
		defer t.shardsMu.RUnlock()
		return slices.Collect(maps.Values(t.shards)), err
	}
	return shards, nil
}

// KeyOn returns a key for a command that has none, by which sh can be probed.
// It is another each time, so that behind a proxy they are not all on one server.
func (t *Transport) KeyOn(sh *Shard) string {
	for range 16 * manyShards {
		if key := t.cfg.OwnKey + strconv.FormatUint(rand.Uint64(), 36); t.Shard(key) == sh {
			return key
		}
	}
	return t.cfg.OwnKey // a hash tag in the prefix keeps every key elsewhere
}

// ringShards must work out which shards are down, since a Ring lists only those
// that are up. One that SetAddrs has removed is told apart by its closed client.
func (t *Transport) ringShards() (shards []*Shard, err error) {
	up := t.ring.GetShardClients()
	down := map[string]bool{}
	for _, addr := range t.ring.Options().Addrs {
		down[addr] = true
	}
	ended, cancel := context.WithCancel(t.ctx)
	cancel() // so that nothing is sent
	t.shardsMu.RLock()
	for node := range t.shards {
		if !slices.Contains(up, node) {
			down[node.Options().Addr] = !errors.Is(node.Ping(ended).Err(), redis.ErrClosed)
		}
	}
	t.shardsMu.RUnlock()
	for _, node := range up {
		shards = append(shards, t.shardOf(node))
		delete(down, node.Options().Addr)
	}
	if len(up) == 0 {
		return nil, errors.New("the ring has no shard that is up")
	}
	for addr, isDown := range down {
		if isDown {
			err = fmt.Errorf("the ring's shard at %s is down", addr)
		}
	}
	return shards, err
}

// Bounded runs f, which uses go-redis directly, and waits no longer than the
// timeout: go-redis may not heed f's context. After an error f may still be running.
func (t *Transport) Bounded(ctx context.Context, f func(context.Context) error) error {
	own, cancel := context.WithTimeoutCause(t.ctx, t.cfg.Timeout, ErrTimeout) // f may outlive ctx's request
	defer cancel()
	done := make(chan error, 1)
	if !t.Go(func() { done <- f(own) }) {
		return ErrClosed
	}
	select {
	case err := <-done:
		return err
	case <-own.Done():
		return context.Cause(own)
	case <-ctx.Done():
		return ctx.Err()
	}
}
