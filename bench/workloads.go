package main

import (
	"context"
	"fmt"
	"time"

	"github.com/corralcache/corral"
)

type workload struct {
	name    string
	title   string
	heading string // of the table that it has a row in, or is the whole of
	run     func(context.Context, *bench) (result, error)
}

const (
	fromMemory = "Local hits"
	fromRedis  = "Redis hits and misses"
	fromAfar   = "Redis 1 ms away"
)

// With one tier, no key is given a TTL that ends within the run.
var countReads = corral.WithAdaptiveTTL(true, corral.Tier{TTL: ttl})

func workloads(keys int) []workload {
	var (
		local  = load{path: localHits, callers: 64, keys: keys}
		remote = load{path: redisHits, callers: 64, keys: keys}
		mix    = load{path: mixed, callers: 64, keys: keys, zipf: true, delay: time.Millisecond, turnTimes: 2}
	)
	all := []workload{
		race("local-flat", "flat struct", local, products, append(inMemory[product](keys), bareOtter[product](keys))),
		race("local-pointer", "pointer to it", local, productPointers, inMemory[*product](keys)),
		race("local-order", "order", local, orders, inMemory[*order](keys)),
		race("local-shared", "order, `WithSharedValues`", local, orders, inMemory[*order](keys, corral.WithSharedValues(true))),
		race("local-observed", "flat struct, `corralprom` and an option", local, products, append(observed[product](), localPeers[product](keys)...)),
		race("local-zipf", "flat struct, Zipf keys", local.withZipf(), products, inMemory[product](keys)),

		race("redis-flat", "hits, flat struct", remote, products, overRedis[product]()),
		race("redis-order", "hits, order", remote, orders, overRedis[*order]()),
		race("redis-1", "hits, flat struct, 1 caller", load{path: redisHits, callers: 1, keys: keys}, products, overRedis[product]()),
		race("redis-zipf", "hits, flat struct, Zipf keys", remote.withZipf(), products, overRedis[product]()),
	}
	for _, size := range []struct {
		name, title          string
		bytes, keys, callers int
	}{
		{"100B", "100 B strings", 100, keys, 64},
		{"10KB", fmt.Sprintf("10 KB strings, %s keys", whole(keys/10)), 10_000, keys / 10, 64},
		{"1MB", fmt.Sprintf("1 MB strings, %s keys, 8 callers", whole(keys/100)), 1_000_000, keys / 100, 8},
	} {
		values := texts(size.bytes)
		all = append(all,
			race("local-"+size.name, size.title, load{path: localHits, callers: size.callers, keys: size.keys},
				values, append(localPeers[string](size.keys), withCorral[string](direct, corral.WithLocal(roomForAll)))),
			race("redis-"+size.name, "hits, "+size.title, load{path: redisHits, callers: size.callers, keys: size.keys},
				values, append(redisPeers[string](), withCorral[string](direct))))
	}
	return append(all,
		race("miss", "misses, flat struct", load{path: misses, callers: 64}, products, overRedis[product]()),

		race("far-hits", "hits, 8 callers", load{path: redisHits, callers: 8, keys: keys, delay: time.Millisecond}, products, overRedis[product]()),
		// Callers meet on a key here, and rueidisaside wakes those who wait through its local cache.
		race("mix", "the mix", mix, products, append(ours[product](), handWritten[product](), autoPipelined[product](), goRedisCache[product](0))),
		race("mix-local", "the mix, with local copies", mix, products, inMemory[product](keys)),

		workload{name: "herd", heading: "A herd on a cold key", run: herd},
		workload{name: "batch", heading: "Large batches", run: batches},
		workload{name: "tags", heading: "Tags", run: tagCosts},
		workload{name: "tags-delete", heading: "Deleting a tag", run: tagDeletes},
		workload{name: "counting", heading: "The cost of counting reads", run: counting},
		workload{name: "allocs", heading: "Allocations of a local hit", run: allocations},
		workload{name: "memory-flat", heading: "Heap and the number of keys", run: flatMemory},
		workload{name: "memory-local", heading: "Heap of a full local tier", run: tierMemory},
		// Last, because its heap is freed slowly, and would spoil the figures for memory.
		workload{name: "fleet", heading: "Large fleets", run: fleets},
	)
}
