package main

import (
	"context"
	"fmt"
	"time"

	"github.com/corralcache/corral"
)

type workload struct {
	name  string
	title string
	run   func(context.Context, *bench) (section, error)
}

// With one tier, no key is given a TTL that ends within the run.
var countReads = corral.WithAdaptiveTTL(true, corral.Tier{TTL: ttl})

// workloads returns those that have a target, and then the others.
func workloads(keys int) []workload {
	var (
		redis64 = load{path: redisHits, callers: 64, keys: keys, length: 1}
		local64 = load{path: localHits, callers: 64, keys: keys, length: 1}
	)
	all := []workload{
		race("redis-64", "Redis hits, 64 callers", redis64, products, overRedis[product](), atLeast(2)),
		race("redis-1", "Redis hits, 1 caller", load{path: redisHits, callers: 1, keys: keys, length: 1},
			products, overRedis[product](), atLeast(0.8)),
		race("redis-delay", "Redis hits, 8 callers, 1 ms added to each round trip",
			load{path: redisHits, callers: 8, keys: keys, length: 1, delay: time.Millisecond},
			products, append(overRedis[product](), handWritten[product](plainGET, false)), tailAtMost(1.5)),
		race("local-64", "Local hits, flat struct, 64 callers", local64, products,
			append(inMemory[product](keys), bareOtter[product](keys)), atLeast(10)),
		{"allocs", "Allocations of a local hit, flat struct", allocations},
		race("miss-64", "Misses on distinct keys, 64 callers", load{path: misses, callers: 64, length: 1},
			products, overRedis[product](), atLeast(1)),
		// Counts are exchanged every two seconds, which a turn must include.
		race("counting", "Redis hits with read counting, 64 callers", load{path: redisHits, callers: 64, keys: keys, length: 8},
			products, []contender[product]{withCorral[product]("corral, WithAdaptiveTTL", countReads), withCorral[product]("corral")}, costAtMost(10)),
		{"herd", fmt.Sprintf("A cold key, %d instances of %d callers", herdInstances, herdCallers), herd},
		{"memory-flat", fmt.Sprintf("Heap after %d and %d distinct keys", fewKeys*keys, manyKeys*keys), flatMemory},
		{"memory-local", "Heap of a full local tier", tierMemory},
	}

	redis64.length, local64.length = 0.5, 0.5
	for _, size := range []struct {
		name                 string
		bytes, keys, callers int
	}{
		{"100B", 100, keys, 64},
		{"10KB", 10_000, keys / 10, 64},
		{"1MB", 1_000_000, keys / 100, 8},
	} {
		remote, local := redis64, local64
		remote.keys, remote.callers, local.keys, local.callers = size.keys, size.callers, size.keys, size.callers
		what := fmt.Sprintf("%s strings, %d keys, %d callers", size.name, size.keys, size.callers)
		all = append(all,
			race("redis-"+size.name, "Redis hits, "+what, remote, texts(size.bytes), overRedis[string](), noTarget),
			race("local-"+size.name, "Local hits, "+what, local, texts(size.bytes), inMemory[string](size.keys), noTarget))
	}
	shared := withCorral[order]("corral, WithSharedValues", corral.WithLocal(roomForAll), corral.WithSharedValues(true))
	all = append(all,
		race("redis-slices", "Redis hits, struct with slices, 64 callers", redis64, orders, overRedis[order](), noTarget),
		race("local-slices", "Local hits, struct with slices, 64 callers", local64, orders, append(inMemory[order](keys), shared), noTarget))

	redis64.zipf, local64.zipf = true, true
	return append(all,
		race("redis-zipf", "Redis hits, Zipf keys (s = 1.1), 64 callers", redis64, products, overRedis[product](), noTarget),
		race("local-zipf", "Local hits, Zipf keys (s = 1.1), 64 callers", local64, products, inMemory[product](keys), noTarget))
}
