package simtest

import (
	"math/rand/v2"
	"strings"
	"time"
)

// The timeline of a scenario's traffic. Hot keys first expire early in the fault.
const (
	faultStart  = 1500 * ms
	faultLength = 3 * time.Second
	trafficEnd  = faultStart + faultLength + 3*time.Second
	shortTTL    = 2 * time.Second
)

type scenario struct {
	load
	name      string
	redis     redisFault
	origin    originFault
	queryTime time.Duration
	instances int
	limits    bool
	stale     bool
}

// A choice is one value of an axis.
type choice struct {
	name  string
	apply func(*scenario)
}

var axes = [][]choice{
	{
		{"redis-well", func(*scenario) {}},
		{"redis-60ms", func(s *scenario) { s.redis.roundTrip = 60 * ms }},
		{"redis-120ms", func(s *scenario) { s.redis.roundTrip = 120 * ms }},
		{"redis-400ms", func(s *scenario) { s.redis.roundTrip = 400 * ms }},
		{"redis-stall", func(s *scenario) { s.redis.away = 600 * ms }},
		{"redis-frozen", func(s *scenario) { s.redis.away = forever }},
		{"redis-flapping", func(s *scenario) { s.redis.away, s.redis.every = 300*ms, 600*ms }},
		{"redis-dead", func(s *scenario) { s.redis.dead = true }},
	},
	{
		{"origin-well", func(*scenario) {}},
		{"origin-4x", func(s *scenario) { s.origin.slowdown = 4 }},
		{"origin-stall", func(s *scenario) { s.origin.stall = 2 * time.Second }},
		{"origin-hangs", func(s *scenario) { s.origin.hangs = 0.2 }},
	},
	{
		{"deadline-200ms", func(s *scenario) { s.deadline = 200 * ms }},
		{"deadline-1s", func(s *scenario) { s.deadline = time.Second }},
		{"deadline-none", func(*scenario) {}},
	},
	{
		{"quick", func(s *scenario) { s.queryTime, s.rate = 5*ms, 200 }},
		{"slow", func(s *scenario) { s.queryTime, s.rate = 50*ms, 100 }},
	},
	{
		{"hot", func(s *scenario) { s.keys = hotKeys }},
		{"cold", func(s *scenario) { s.keys = coldKeys }},
	},
	{
		{"fleet-3", func(s *scenario) { s.instances = 3 }},
		{"fleet-100", func(s *scenario) { s.instances = 100 }},
	},
	{
		{"default", func(*scenario) {}},
		{"limits", func(s *scenario) { s.limits = true }},
		{"stale", func(s *scenario) { s.stale = true }},
	},
}

func (s scenario) with(c choice) scenario {
	s.name = strings.TrimPrefix(s.name+"_"+c.name, "_")
	c.apply(&s)
	return s
}

// grid returns every combination of the axes.
func grid() []scenario {
	all := []scenario{{}}
	for _, axis := range axes {
		var next []scenario
		for _, s := range all {
			for _, c := range axis {
				next = append(next, s.with(c))
			}
		}
		all = next
	}
	return all
}

const sampleSize = 24

// sample returns a fixed few, in which the values of an axis are equally common.
func sample() []scenario {
	few, random := make([]scenario, sampleSize), rand.New(rand.NewPCG(1, 1))
	for _, axis := range axes {
		for i, n := range random.Perm(len(few)) {
			few[i] = few[i].with(axis[n%len(axis)])
		}
	}
	return few
}
