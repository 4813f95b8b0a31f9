// Package store is all of corral's access to Redis. It batches commands, bounds
// them in time whatever the client's options are, and keeps a breaker and a
// clock for each shard.
//
// Keys are given without the prefix, and times are on the Store's own clock:
// both are translated at the edge.
package store

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/corralcache/corral/internal/entry"
)

// Config is what a Store needs beside its client.
type Config struct {
	Prefix  string
	Timeout time.Duration // for one operation
	Scripts bool
	Local   bool          // a local tier needs to hear of every write
	Skew    time.Duration // added to this machine's clock, by tests
	Events  Events
}

// Events receives what no caller is there to be told. Its methods are called
// from any goroutine, with no lock held.
type Events interface {
	Fault(err error)
	Refused(what Feature) // once for each feature
	BreakersChanged()
	PendingChanged(dropped int)
	Changed(key string) // by another instance or program
	Subscribed()        // whatever was published before this may be lost
	Tuned()
}

// unheard stands in for Events that were not given.
type unheard struct{}

func (unheard) Fault(error)        {}
func (unheard) Refused(Feature)    {}
func (unheard) BreakersChanged()   {}
func (unheard) PendingChanged(int) {}
func (unheard) Changed(string)     {}
func (unheard) Subscribed()        {}
func (unheard) Tuned()             {}

// Store is one Cache's access to Redis.
type Store struct {
	Config
	client redis.UniversalClient
	id     uint64 // tells this Store's messages from others'
	start  time.Time
	epoch  entry.Time

	routes
	scripts    atomic.Int64 // scriptsWork, or when to try them next
	refusals   [features]atomic.Bool
	signals    sync.Pool // of drained op.done channels
	bulky      bulkyKeys
	pending    pendingKeys
	outbox     outbox
	subscriber subscriber

	ctx  context.Context // ends at Close
	stop context.CancelFunc
	mu   sync.Mutex // orders wg.Add before Close's wg.Wait
	wg   sync.WaitGroup
}

// New returns a Store. It does not wait for Redis.
func New(client redis.UniversalClient, cfg Config) *Store {
	s := &Store{Config: cfg, client: client, id: entry.NewToken(), start: time.Now()}
	s.epoch = entry.Time(s.start.Add(cfg.Skew).UnixMicro())
	s.ctx, s.stop = context.WithCancel(redis.WithoutCache(context.Background()))
	if s.Events == nil {
		s.Events = unheard{}
	}
	s.subscriber.first = make(chan struct{})
	s.initRoutes()
	return s
}

// Now returns the time by a clock that starts at this machine's and never jumps.
func (s *Store) Now() entry.Time { return s.epoch.Add(time.Since(s.start)) }

// Close makes a last attempt at the pending deletes, returns how many are left,
// and stops the Store's goroutines. One that go-redis holds on a dead socket is
// abandoned after the timeout, and ends with the client's own.
func (s *Store) Close() (undeleted int) {
	s.outbox.sending.Wait()
	ctx, cancel := context.WithTimeout(s.ctx, s.Timeout)
	defer cancel()
	undeleted = s.retryPending(ctx)

	s.mu.Lock()
	s.stop()
	s.mu.Unlock()
	s.retireAll()

	stopped := make(chan struct{})
	go func() { s.wg.Wait(); close(stopped) }()
	select {
	case <-stopped:
	case <-time.After(s.Timeout):
	}
	return undeleted
}

// spawn runs f on a goroutine that Close waits for, unless the Store is closed.
func (s *Store) spawn(f func()) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.ctx.Err() != nil {
		return false
	}
	s.wg.Go(f)
	return true
}

// sleep waits for d and reports whether the Store is still open.
func (s *Store) sleep(d time.Duration) bool {
	select {
	case <-time.After(d):
		return true
	case <-s.ctx.Done():
		return false
	}
}

// name returns the name of one of corral's own keys or channels, before the prefix.
func name(what string) string { return "corral:" + what }

// millis rounds d up to the unit of Redis's TTLs, without overflowing a Duration.
func millis(d time.Duration) int64 {
	const longest = 250 * 365 * 24 * time.Hour
	return int64((min(d, longest) + time.Millisecond - 1) / time.Millisecond)
}

// fromMillis turns a TTL of Redis's into a Duration, which the longest would overflow.
func fromMillis(ms int64) time.Duration {
	return time.Duration(min(ms, millis(1<<63-1))) * time.Millisecond
}
