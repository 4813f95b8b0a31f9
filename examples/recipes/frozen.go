package recipes

import (
	"context"

	"github.com/redis/go-redis/v9"

	"github.com/corralcache/corral"
)

// NewFrozenCache is for a process that gets no CPU between requests. Its refreshes, a
// loader's too, end before the call that began them returns.
//
// A freeze does not bring a deleted value back, and is not taken for an outage of Redis.
// But whatever corral does outside a call waits for the next request:
//
//   - A fetch that goes on after its call: under WithSoftTimeout, or when its caller has
//     given up. Its lease is not renewed, so other instances take over within WithLock's
//     TTL. If none has, it may store its value when the process wakes.
//   - The schedules of WithHotRefresh and KeepFresh, the counts of WithAdaptiveTTL, and
//     the polls of WithTunedTTL.
//   - The count of instances for WithFleetRate. The rate holds while Redis answers, but in an
//     outage each instance may take too large a share.
//   - Telling other instances' local tiers of a fetch or a Refresh. Set and Delete tell
//     them before they return.
//   - A Delete or Set that has failed, or whose context has ended.
//
// WithLocal does not trust its copies after a freeze of over a second, so it gains little.
// That needs a monotonic clock that runs during the freeze, as a stopped process's does.
// A paused virtual machine's may not, and then it can serve a deleted value as it wakes.
func NewFrozenCache(client *redis.Client, opts ...corral.Option) (*corral.Cache, error) {
	return corral.New(client, append(opts, corral.WithInlineRefresh(true))...)
}

// DeleteBeforeFreezing waits for Redis even if the client has hung up. If it fails, fail
// the request or the job, so that it is repeated: this process may never run again.
func DeleteBeforeFreezing(ctx context.Context, cache *corral.Cache, key string) error {
	return cache.Delete(context.WithoutCancel(ctx), key)
}
