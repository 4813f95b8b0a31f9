// Package admin is what the corral command asks of a Redis. The library does not import it.
package admin

import (
	"context"
	"encoding/json"
	"errors"
	"strings"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/corralcache/corral/internal/entry"
	"github.com/corralcache/corral/internal/notify"
	"github.com/corralcache/corral/internal/store"
	"github.com/corralcache/corral/internal/transport"
)

// ErrClusterNode says that a plain client was given one node of a cluster.
var ErrClusterNode = errors.New("the server is one node of a cluster")

// Redis is the keys under one prefix, on a standalone server or a Cluster.
type Redis struct {
	client redis.UniversalClient
	t      *transport.Transport
	clock  *entry.Clock
	prefix string
}

// Open returns a Redis that may be silent for timeout. It does not wait for it.
func Open(client redis.UniversalClient, prefix string, timeout time.Duration) *Redis {
	clock := entry.NewClock(0)
	t := transport.New(client, transport.Config{Timeout: timeout, Clock: clock, OwnKey: prefix + "corral:probe", Events: noEvents{}})
	return &Redis{client, t, clock, prefix}
}

type noEvents struct{}

func (noEvents) Refused(transport.Feature) {}
func (noEvents) OutagesChanged()           {}
func (noEvents) MasterChanged()            {}

// Close stops s's goroutines, and leaves the client open.
func (s *Redis) Close() { s.t.Close() }

// Now returns the time on the clock that s gives entries' times in.
func (s *Redis) Now() entry.Time { return s.clock.Now() }

// Check reports why Redis cannot be used, in the server's own words.
func (s *Redis) Check(ctx context.Context) error {
	return s.t.Bounded(ctx, func(ctx context.Context) error {
		if cluster, ok := s.client.(*redis.ClusterClient); ok {
			_, err := cluster.MasterForKey(ctx, s.prefix+store.TunedKey)
			return err
		}
		info, err := s.client.Info(ctx, "cluster").Result()
		switch {
		case transport.Unavailable(err):
			return err
		case strings.Contains(info, "cluster_enabled:1"):
			return ErrClusterNode
		}
		return nil // INFO itself may be refused
	})
}

// PublishTuned replaces the tuned TTLs with ttls for lapse, and tells the caches.
func (s *Redis) PublishTuned(ctx context.Context, ttls map[string]time.Duration, lapse time.Duration) error {
	byGroup := make(map[string]int64, len(ttls))
	for group, ttl := range ttls {
		byGroup[group] = store.Millis(ttl)
	}
	data, err := json.Marshal(byGroup)
	if err != nil {
		return err
	}
	key := s.prefix + store.TunedKey
	set := transport.Command{Key: key, Lane: transport.Writes, Args: []any{"set", key, data, "px", store.Millis(lapse)}}
	if err := s.t.One(ctx, set).Err; err != nil {
		return err
	}
	return s.t.One(ctx, transport.Command{
		Key: key, Shard: s.t.Shard(key), Lane: transport.Messages, Optional: true,
		Args: []any{"publish", s.prefix + notify.TunedChannel, ""},
	}).Err
}
