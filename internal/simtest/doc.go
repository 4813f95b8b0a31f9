// Package simtest sends the same traffic through GetOrFetch, a batch Loader and
// careful hand-written code while Redis and the origin misbehave, in virtual
// time, and checks that corral fails no more calls and makes fewer queries.
//
//	go test ./internal/simtest                 a fixed sample of the scenarios
//	go test ./internal/simtest -v -sim.all -timeout 1h
//	go test ./internal/simtest -v -sim.match 'frozen.*hot' -sim.seed 2 -sim.timeline
//
// The seed fixes the traffic and the origin. It does not fix corral's own random
// choices or the order of goroutines, so figures vary a little between runs.
//
// A test of a single input calls simulate, which gives it a world: a Redis and an
// origin to inject faults into, fleets on them, and traffic to drive.
package simtest
