package recipes

import (
	"context"
	"errors"
	"time"

	"github.com/redis/go-redis/v9"
)

// A Cache is what the service calls. The old code and [Untyped] both implement it.
type Cache interface {
	Take(ctx context.Context, key string, ttl time.Duration, dst any, fill func(context.Context) error) error
	Set(ctx context.Context, key string, value any, ttl time.Duration) error
	Delete(ctx context.Context, key string) error
}

// AtStage returns the cache for one stage of docs/migrating.md. Instances at neighbouring
// stages may run together, because each removes a changed key from the cache that the other reads.
//
// Choose the stage at start-up. A process that changed it while running would come back to
// local copies that the other stages had not kept up to date.
func AtStage(stage int, old, next Cache) Cache {
	switch stage {
	case 0:
		return old
	case 1:
		return both{Cache: old, old: old, next: next}
	case 2:
		return both{Cache: next, old: old, next: next}
	}
	return next
}

// both reads from one cache, and deletes from the two.
//
// Neither cache is filled from the other. That would copy the old cache's stale values
// into corral, and give them a new TTL.
type both struct {
	Cache
	old, next Cache
}

// The old cache goes first, so it has all of the caller's time, as it had before. corral
// deletes the key even if ctx has ended by then, and tries again if Redis is away.
// Nothing repeats the old cache's delete, so its error matters as much as it ever did.

// Delete tries the second cache even if the first has failed.
func (b both) Delete(ctx context.Context, key string) error {
	return errors.Join(b.old.Delete(ctx, key), b.next.Delete(ctx, key))
}

// Set only deletes. Two writers that stored could leave a different value in each cache.
func (b both) Set(ctx context.Context, key string, _ any, _ time.Duration) error {
	return b.Delete(ctx, key)
}

// Purge deletes the keys that match a SCAN pattern. It is for a cache that has missed some
// writes: run it when every instance deletes from that cache again, and none reads it yet.
// Check that the pattern matches nothing but that cache. After an error, run it again.
func Purge(ctx context.Context, client redis.UniversalClient, pattern string) error {
	purge := func(ctx context.Context, server *redis.Client) error {
		for cursor := uint64(0); ; {
			keys, next, err := server.Scan(ctx, cursor, pattern, 1000).Result()
			if err != nil {
				return err
			}
			pipe := server.Pipeline()
			for _, key := range keys {
				pipe.Unlink(ctx, key) // one by one, since a Cluster refuses keys of different slots
			}
			if _, err := pipe.Exec(ctx); err != nil || next == 0 {
				return err
			}
			cursor = next
		}
	}
	switch client := client.(type) {
	case *redis.Client:
		return purge(ctx, client)
	case *redis.ClusterClient:
		return client.ForEachMaster(ctx, purge)
	case *redis.Ring:
		return client.ForEachShard(ctx, purge) // which skips a shard that is down
	}
	return errors.New("cannot scan through a wrapped client")
}
