package corral_test

import (
	"bytes"
	"context"
	"crypto/rand"
	"errors"
	"log/slog"
	"os"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/stretchr/testify/require"

	"github.com/corralcache/corral"
	"github.com/corralcache/corral/internal/entry"
	"github.com/corralcache/corral/internal/testenv/redistest"
)

func TestMain(m *testing.M) { os.Exit(redistest.Main(m)) }

// patience bounds waits for things that are sure to happen. No test is timed by it.
const patience = 30 * time.Second

var (
	errOrigin = errors.New("the origin is down")
	errNoRows = errors.New("no rows")
	bg        = context.Background()
)

type product struct {
	ID    int
	Name  string
	Price float64
}

// A fleet is some instances that share a Redis and a key prefix.
type fleet struct {
	t      *testing.T
	server *redistest.Server
	prefix string
	redis  redis.UniversalClient // another program's
	log    *logBuffer
	memory *corral.Cache // with no server, the latest instance
}

func newFleet(t *testing.T, s *redistest.Server) *fleet {
	return &fleet{t: t, server: s, prefix: rand.Text()[:8] + ":", redis: s.Client(t), log: &logBuffer{}}
}

// everywhere runs a test on miniredis and on every topology of real Redis.
func everywhere(t *testing.T, test func(*testing.T, *fleet)) {
	redistest.Each(t, func(t *testing.T, s *redistest.Server) { test(t, newFleet(t, s)) })
}

// inBubble runs a test on miniredis in virtual time, where sleeping is exact and free.
func inBubble(t *testing.T, test func(*testing.T, *fleet)) {
	synctest.Test(t, func(t *testing.T) { test(t, newFleet(t, redistest.Bubble(t))) })
}

// alsoInMemory runs a test as run does, and then on NewInMemory, where instances share nothing.
func alsoInMemory(t *testing.T, run func(*testing.T, func(*testing.T, *fleet)), test func(*testing.T, *fleet)) {
	run(t, test)
	t.Run("in memory", func(t *testing.T) { inMemory(t, test) })
}

// inMemory runs a test on NewInMemory, in virtual time.
func inMemory(t *testing.T, test func(*testing.T, *fleet)) {
	synctest.Test(t, func(t *testing.T) { test(t, &fleet{t: t, log: &logBuffer{}}) })
}

// instance returns a new Cache with a client of its own.
func (f *fleet) instance(opts ...corral.Option) *corral.Cache {
	if f.server == nil {
		f.memory = f.instanceOn(nil, opts...)
		return f.memory
	}
	return f.instanceOn(f.server.Client(f.t), opts...)
}

func (f *fleet) instanceOn(client redis.UniversalClient, opts ...corral.Option) *corral.Cache {
	f.t.Helper()
	base := []corral.Option{
		corral.WithPrefix(f.prefix),
		logTo(f.log),
		corral.WithRedisTimeout(patience), // a busy machine is not a Redis failure
	}
	open := func(opts ...corral.Option) (*corral.Cache, error) { return corral.New(client, opts...) }
	if client == nil {
		open = func(opts ...corral.Option) (*corral.Cache, error) { return corral.NewInMemory(64<<20, opts...) }
	}
	c, err := open(append(base, opts...)...)
	require.NoError(f.t, err)
	f.t.Cleanup(func() { _ = c.Close() })
	return c
}

func (f *fleet) instances(n int, opts ...corral.Option) []*corral.Cache {
	caches := make([]*corral.Cache, n)
	for i := range caches {
		caches[i] = f.instance(opts...)
	}
	return caches
}

// stored returns the entry that Redis holds under key.
func (f *fleet) stored(key string) entry.Entry {
	f.t.Helper()
	if f.server == nil {
		return f.memory.Stored(key)
	}
	s, err := f.redis.Get(bg, f.prefix+key).Result()
	if errors.Is(err, redis.Nil) {
		return entry.Entry{}
	}
	require.NoError(f.t, err)
	return entry.Decode(s, 0)
}

// lifetime returns the TTL that key was written with.
func (f *fleet) lifetime(key string) time.Duration {
	e := f.stored(key)
	return e.Expiry.Sub(e.Written)
}

// awaited waits until some instance has asked to hear from the holder of key.
func (f *fleet) awaited(key string) {
	f.t.Helper()
	eventually(f.t, func() bool {
		return f.redis.GetRange(bg, f.prefix+key, entry.AtAwaited, entry.AtAwaited).Val() == "\x01"
	})
}

func eventually(t *testing.T, condition func() bool) {
	t.Helper()
	for deadline := time.Now().Add(patience); !condition(); time.Sleep(time.Millisecond) {
		require.False(t, time.Now().After(deadline), "the condition was never met")
	}
}

// pass lets d go by in a bubble, and whatever it sets off come to rest.
func pass(d time.Duration) {
	time.Sleep(d)
	synctest.Wait()
}

func logTo(log *logBuffer) corral.Option {
	return corral.WithLogger(slog.New(slog.NewTextHandler(log, nil)))
}

type logBuffer struct {
	mu  sync.Mutex
	buf bytes.Buffer
}

func (l *logBuffer) Write(p []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.buf.Write(p)
}

func (l *logBuffer) String() string {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.buf.String()
}

func fetchOf[T any](v T) func(context.Context) (T, error) {
	return func(context.Context) (T, error) { return v, nil }
}

// A counter is an origin that answers with the number of the call, after a delay.
type counter struct {
	calls  atomic.Int64
	delay  time.Duration
	broken atomic.Bool
}

func (o *counter) fetch(context.Context) (int, error) {
	n := o.calls.Add(1)
	time.Sleep(o.delay)
	if o.broken.Load() {
		return 0, errOrigin
	}
	return int(n), nil
}

func (o *counter) count() int { return int(o.calls.Load()) }

// A gate is a fetch that stops until the test opens it.
type gate[T any] struct {
	entered, open chan struct{}
	calls         atomic.Int64
	value         T
	err           error
}

func newGate[T any](value T, err error) *gate[T] {
	return &gate[T]{entered: make(chan struct{}), open: make(chan struct{}), value: value, err: err}
}

func (g *gate[T]) fetch(ctx context.Context) (T, error) {
	if g.calls.Add(1) == 1 {
		close(g.entered)
	}
	select {
	case <-g.open:
		return g.value, g.err
	case <-ctx.Done():
		return g.value, ctx.Err()
	}
}

type outcome[T any] struct {
	value T
	err   error
}

// begin starts a GetOrFetch on a goroutine.
func begin[T any](ctx context.Context, c *corral.Cache, key string, fetch func(context.Context) (T, error),
	opts ...corral.EntryOption) <-chan outcome[T] {
	done := make(chan outcome[T], 1)
	go func() {
		v, err := corral.GetOrFetch(ctx, c, key, time.Hour, fetch, opts...)
		done <- outcome[T]{v, err}
	}()
	return done
}

// herd starts n callers on each of caches.
func herd[T any](caches []*corral.Cache, n int, key string, fetch func(context.Context) (T, error)) (calls []<-chan outcome[T]) {
	for _, c := range caches {
		for range n {
			calls = append(calls, begin(bg, c, key, fetch))
		}
	}
	return calls
}

// get is a GetOrFetch that must succeed.
func get[T any](t *testing.T, c *corral.Cache, key string, ttl time.Duration, fetch func(context.Context) (T, error),
	opts ...corral.EntryOption) T {
	t.Helper()
	v, err := corral.GetOrFetch(bg, c, key, ttl, fetch, opts...)
	require.NoError(t, err)
	return v
}

// A tap is a go-redis hook that records commands, and can act around round trips.
type tap struct {
	mu     sync.Mutex
	trips  [][]string
	around func(cmds []redis.Cmder, send func() error) error
}

func (f *fleet) tapped(opts ...corral.Option) (*corral.Cache, *tap) {
	client, tp := f.server.Client(f.t), &tap{}
	client.AddHook(tp)
	return f.instanceOn(client, opts...), tp
}

func (tp *tap) DialHook(next redis.DialHook) redis.DialHook { return next }

func (tp *tap) ProcessHook(next redis.ProcessHook) redis.ProcessHook {
	return func(ctx context.Context, cmd redis.Cmder) error {
		return tp.trip([]redis.Cmder{cmd}, func() error { return next(ctx, cmd) })
	}
}

func (tp *tap) ProcessPipelineHook(next redis.ProcessPipelineHook) redis.ProcessPipelineHook {
	return func(ctx context.Context, cmds []redis.Cmder) error {
		return tp.trip(cmds, func() error { return next(ctx, cmds) })
	}
}

func (tp *tap) trip(cmds []redis.Cmder, send func() error) error {
	var names []string
	cmds = redistest.WithoutPeeks(cmds)
	for _, cmd := range cmds {
		if cmd.Name() == "publish" && strings.Contains(cmd.Args()[1].(string), "corral:beat:") {
			return send()
		}
		if cmd.Name() == "pexpire" && strings.HasSuffix(cmd.Args()[1].(string), "corral:probe") {
			continue // the check that the server is the master
		}
		if !slices.Contains(strings.Fields("hello client select time ping command cluster"), cmd.Name()) {
			names = append(names, cmd.Name())
		}
	}
	if names == nil {
		return send()
	}
	tp.mu.Lock()
	tp.trips = append(tp.trips, names)
	around := tp.around
	tp.mu.Unlock()
	if around != nil {
		return around(cmds, send)
	}
	return send()
}

// take returns the round trips since it was last called.
func (tp *tap) take() [][]string {
	tp.mu.Lock()
	defer tp.mu.Unlock()
	trips := tp.trips
	tp.trips = nil
	return trips
}

func (tp *tap) set(around func(cmds []redis.Cmder, send func() error) error) {
	tp.mu.Lock()
	defer tp.mu.Unlock()
	tp.around = around
}

// hold stops the next round trip that starts with the named command until
// release is closed: after Redis has answered it, or else before it is sent.
func (tp *tap) hold(name string, answered bool) (reached, release chan struct{}) {
	reached, release = make(chan struct{}), make(chan struct{})
	var taken atomic.Bool
	tp.set(func(cmds []redis.Cmder, send func() error) error {
		if cmds[0].Name() != name || taken.Swap(true) {
			return send()
		}
		if answered {
			defer func() { close(reached); <-release }()
		} else {
			close(reached)
			<-release
		}
		return send()
	})
	return reached, release
}

func slowBy(d time.Duration) func([]redis.Cmder, func() error) error {
	return func(_ []redis.Cmder, send func() error) error {
		time.Sleep(d)
		return send()
	}
}
