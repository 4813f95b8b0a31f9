package store

import (
	"context"
	"strings"
	"sync/atomic"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/corralcache/corral/internal/entry"
	"github.com/corralcache/corral/internal/notify"
	"github.com/corralcache/corral/internal/spawn"
	"github.com/corralcache/corral/internal/transport"
)

// Config is what a Store needs beside its client.
type Config struct {
	Prefix  string
	Timeout time.Duration // for which Redis may be silent
	Lag     time.Duration // for which a write marks its key
	Scripts bool
	Local   bool         // a local tier needs to hear of every write
	Clock   *entry.Clock // nil for one of its own
	Events  Events       // may be nil
}

type noEvents struct{}

func (noEvents) Fault(error)          {}
func (noEvents) Refused(Feature)      {}
func (noEvents) BreakersChanged()     {}
func (noEvents) PendingChanged(int)   {}
func (noEvents) Changed(string)       {}
func (noEvents) PrefixChanged(string) {}
func (noEvents) Subscribed()          {}
func (noEvents) Tuned()               {}

var _ Store = (*Redis)(nil)

// Redis is a Store in Redis.
type Redis struct {
	Config
	t      *transport.Transport
	notify *notify.Notifier
	ctx    context.Context // for commands that no caller can leave
	id     uint64          // in the census

	scripts       atomic.Int64      // scriptsWork, scriptsUnsure, or when to try them next
	scriptsWorked atomic.Bool       // at any time
	guessed       transport.Refusal // of scripts, in words that corral does not know
	probing       atomic.Bool
	probed        chan struct{} // closed when the first probe of scripts has set probeErr
	probeErr      error

	manyKeys   transport.Refusal // of scripts with several keys, or they have been of little use
	noSetGet   atomic.Bool       // the server cannot combine NX and GET, as before Redis 7
	marksInUse atomic.Bool       // this Store has made a mark, or read one

	tagHistory
	address address
	known   knownTags
	large   largeKeys
	order   writeOrder
	duties  duties
}

// NewRedis returns a Store in the Redis that client leads to. It does not wait for Redis.
func NewRedis(client redis.UniversalClient, cfg Config) *Redis {
	if cfg.Clock == nil {
		cfg.Clock = entry.NewClock(0)
	}
	if cfg.Events == nil {
		cfg.Events = noEvents{}
	}
	s := &Redis{Config: cfg, ctx: context.Background(), id: entry.NewToken(), probed: make(chan struct{})}
	s.clock, s.events, s.hold = cfg.Clock, cfg.Events, s.holdTags
	s.order.init()
	s.duties.init()
	started := make(chan struct{})
	defer close(started)
	s.t = transport.New(client, transport.Config{
		Timeout: cfg.Timeout, Clock: cfg.Clock, OwnKey: s.ownKey("probe"), Scripts: cfg.Scripts, Events: transportEvents{s, started},
	})
	s.notify = notify.New(s.t, notify.Config{
		Prefix: cfg.Prefix, Local: cfg.Local, Timeout: cfg.Timeout, Clock: cfg.Clock, Events: cfg.Events,
	})
	go s.doDuties()
	return s
}

type transportEvents struct {
	s       *Redis
	started chan struct{} // a cluster may be found to be down before NewRedis has returned
}

func (e transportEvents) Refused(what Feature) { e.s.Events.Refused(what) }

func (e transportEvents) MasterChanged() { e.s.Events.Subscribed() }

func (e transportEvents) OutagesChanged() {
	<-e.started
	spawn.Signal(e.s.duties.retry)
	e.s.Events.BreakersChanged()
}

// Now returns the time on the Store's clock.
func (s *Redis) Now() entry.Time { return s.Clock.Now() }

// Outage implements [Store].
func (s *Redis) Outage(key string) *Outage {
	if s.t.Outages() == 0 {
		return nil
	}
	return s.t.Shard(s.redisKey(key)).Outage()
}

// OpenBreakers implements [Store].
func (s *Redis) OpenBreakers() int { return s.t.Outages() }

// Listen subscribes to tuned TTLs, and for a local tier to every write, unless it has done so.
func (s *Redis) Listen() { s.notify.Listen() }

// AwaitSubscription gives a new Store's subscription a moment to start.
func (s *Redis) AwaitSubscription(ctx context.Context) { s.notify.AwaitSubscription(ctx) }

// Heard returns a time up to which every announcement has been passed on.
func (s *Redis) Heard() entry.Time { return s.notify.Heard() }

// Close implements [Store].
func (s *Redis) Close() (undeleted int) {
	s.order.close()
	undeleted = s.finishDuties()
	s.t.Close()
	return undeleted
}

// redisKey returns key with its prefix, always as a copy: a command may go out
// after its caller has left and reused the key's bytes.
func (s *Redis) redisKey(key string) string {
	if s.Prefix == "" {
		return strings.Clone(key)
	}
	return s.Prefix + key
}

// ownKey returns the Redis key of something that is not an entry.
func (s *Redis) ownKey(name string) string { return s.Prefix + "corral:" + name }

// do runs commands to their end, and returns the first error.
func (s *Redis) do(ctx context.Context, cmds []transport.Command) error {
	if err := s.t.Do(ctx, cmds); err != nil {
		return err
	}
	var first error
	for i := range cmds {
		if c := &cmds[i]; c.Err != nil {
			if first == nil {
				first = c.Err
			}
			s.noteRefusal(c, c.Err)
		}
	}
	return first
}

// Millis rounds d up to the unit of Redis's TTLs, without overflowing a Duration.
func Millis(d time.Duration) int64 {
	const longest = 250 * 365 * 24 * time.Hour
	return int64((min(d, longest) + time.Millisecond - 1) / time.Millisecond)
}

// FromMillis turns a TTL of Redis's into a Duration, which the longest would overflow.
func FromMillis(ms int64) time.Duration {
	return time.Duration(min(ms, Millis(1<<63-1))) * time.Millisecond
}
