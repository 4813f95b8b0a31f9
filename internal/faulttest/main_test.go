package faulttest

import (
	"bytes"
	"context"
	"crypto/rand"
	"errors"
	"flag"
	"log/slog"
	"os"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/stretchr/testify/require"

	"github.com/corralcache/corral"
	"github.com/corralcache/corral/internal/testenv/redistest"
)

func TestMain(m *testing.M) {
	if addr := os.Getenv(holderEnv); addr != "" {
		holdLock(addr)
		return
	}
	// The parallel tests mostly wait for Redis's timers, so cores are no limit.
	_ = flag.Set("test.parallel", "8") // the command line is parsed later, and wins
	os.Exit(redistest.Main(m))
}

// patience bounds waits for things that are sure to happen.
const patience = 30 * time.Second

var (
	bg        = context.Background()
	errOrigin = errors.New("the origin is down")
	errNoRows = errors.New("no rows")

	// patient is for tests in which a busy machine must not pass for a Redis failure.
	patient = corral.WithRedisTimeout(patience)
)

type topology struct {
	name  string
	start func(testing.TB) *redistest.Server
}

var (
	standalone = topology{"standalone", func(t testing.TB) *redistest.Server { return redistest.Standalone(t) }}
	cluster    = topology{"cluster", redistest.Cluster}
	sentinel   = topology{"sentinel", redistest.Sentinel}
	ring       = topology{"ring", redistest.Ring}
)

// An instance is a Cache and its log.
type instance struct {
	*corral.Cache
	t      *testing.T
	schema uint16 // its WithVersion, in a history

	limited bool // it has limits on the origin, in a history
	closing atomic.Bool

	mu  sync.Mutex
	log bytes.Buffer
}

func newInstance(t *testing.T, client redis.UniversalClient, opts ...corral.Option) *instance {
	t.Helper()
	in := &instance{t: t}
	var err error
	in.Cache, err = corral.New(client, append(opts, corral.WithLogger(slog.New(slog.NewTextHandler(in, nil))))...)
	require.NoError(t, err)
	t.Cleanup(func() { _ = in.Close() })
	return in
}

func (in *instance) Write(p []byte) (int, error) {
	in.mu.Lock()
	defer in.mu.Unlock()
	return in.log.Write(p)
}

func (in *instance) logged() string {
	in.mu.Lock()
	defer in.mu.Unlock()
	return in.log.String()
}

// read is a GetOrFetch that must succeed, of a key for which the origin has atOrigin.
func (in *instance) read(key, atOrigin string) string {
	in.t.Helper()
	got := <-in.begin(key, fetchOf(atOrigin))
	require.NoError(in.t, got.err)
	return got.value
}

// cached returns what Get finds, or "" for nothing or an error.
func (in *instance) cached(key string) string {
	v, _, _ := corral.Get[string](bg, in.Cache, key)
	return v
}

func (in *instance) set(key, value string) error {
	return corral.Set(bg, in.Cache, key, value, time.Hour)
}

// fill reads key until it is stored.
func (in *instance) fill(key, value string) {
	in.t.Helper()
	eventually(in.t, key+" is stored", func() bool { return in.read(key, value) == value && in.cached(key) == value })
}

func (in *instance) awaitSettled() {
	in.t.Helper()
	eventually(in.t, "breakers close and pending deletes are done", func() bool {
		s := in.Stats()
		return s.OpenBreakers == 0 && s.PendingDeletes == 0
	})
}

type outcome struct {
	value string
	err   error
}

// begin starts a GetOrFetch on a goroutine.
func (in *instance) begin(key string, fetch func(context.Context) (string, error)) <-chan outcome {
	done := make(chan outcome, 1)
	go func() {
		ctx, cancel := context.WithTimeout(bg, patience)
		defer cancel()
		v, err := corral.GetOrFetch(ctx, in.Cache, key, time.Hour, fetch)
		done <- outcome{v, err}
	}()
	return done
}

// hold returns once a GetOrFetch is inside its fetch. finish lets the fetch
// return value, and checks that its caller gets that.
func (in *instance) hold(key, value string) (finish func()) {
	in.t.Helper()
	entered, open := make(chan struct{}), make(chan struct{})
	done := in.begin(key, func(ctx context.Context) (string, error) {
		close(entered)
		select {
		case <-open:
			return value, nil
		case <-ctx.Done():
			return "", ctx.Err()
		}
	})
	select {
	case <-entered:
	case got := <-done:
		require.FailNow(in.t, "the call ended without a fetch", "%+v", got)
	}
	return func() {
		in.t.Helper()
		close(open)
		require.Equal(in.t, outcome{value: value}, <-done)
	}
}

// requireCooperation checks that a and b share values and locks, and that one's
// Delete stops the other's fetch from being stored.
func requireCooperation(t *testing.T, a, b *instance) {
	t.Helper()
	key := rand.Text()
	a.fill(key, "shared")
	eventually(t, "the other instance has a hit", func() bool { return b.cached(key) == "shared" })

	key = rand.Text()
	finish := a.hold(key, "old")
	require.NoError(t, b.Delete(bg, key))
	finish()
	require.Equal(t, "new", b.read(key, "new"))
	require.Equal(t, "new", a.read(key, "fetched twice"))
}

// wrapped hides a client's type, as an application's own wrapper does.
type wrapped struct{ redis.UniversalClient }

// longLocal is a local tier whose copies end only when they are evicted.
var longLocal = []corral.Option{patient, corral.WithLocal(1 << 24), corral.WithLocalMaxAge(time.Hour)}

// keep returns once in serves key from a local copy.
func (in *instance) keep(key, value string) {
	in.t.Helper()
	eventually(in.t, key+" is kept locally", func() bool {
		before := in.Stats().LocalHits
		return in.read(key, value) == value && in.Stats().LocalHits > before
	})
}

func (in *instance) awaitEvicted(key string) {
	in.t.Helper()
	eventually(in.t, "the copy of "+key+" is gone", func() bool {
		_, found, err := corral.Get[string](bg, in.Cache, key)
		return !found && err == nil
	})
}

func fetchOf(value string) func(context.Context) (string, error) {
	return func(context.Context) (string, error) { return value, nil }
}

func keyOf(id int) string { return "item:" + strconv.Itoa(id) }

func idsUpTo(n int) []int {
	ids := make([]int, n)
	for i := range ids {
		ids[i] = i
	}
	return ids
}

// fetchKeys is a batch origin in which each id's value is its key.
func fetchKeys(_ context.Context, ids []int) (map[int]string, error) {
	values := map[int]string{}
	for _, id := range ids {
		values[id] = keyOf(id)
	}
	return values, nil
}

func eventually(t *testing.T, what string, condition func() bool) {
	t.Helper()
	for deadline := time.Now().Add(patience); !condition(); time.Sleep(5 * time.Millisecond) {
		require.False(t, time.Now().After(deadline), "waited in vain until %s", what)
	}
}

// timed runs call, and reports whether it outlasted ctx by a quarter of a second.
// That is counted in short sleeps, which stand still when the machine stalls.
func timed(ctx context.Context, call func(context.Context) error) (late bool, err error) {
	returned, verdict := make(chan struct{}), make(chan bool, 1)
	stop := context.AfterFunc(ctx, func() {
		for range 250 {
			select {
			case <-returned:
				verdict <- false
				return
			case <-time.After(time.Millisecond):
			}
		}
		verdict <- true
	})
	err = call(ctx)
	close(returned)
	return !stop() && <-verdict, err
}

type commander interface {
	Do(ctx context.Context, args ...any) *redis.Cmd
}

// do runs a command that must succeed, given as words.
func do(t *testing.T, c commander, command string) {
	t.Helper()
	var args []any
	for word := range strings.FieldsSeq(command) {
		args = append(args, word)
	}
	require.NoError(t, c.Do(bg, args...).Err(), command)
}

// info returns one field of INFO, or "".
func info(c *redis.Client, field string) string {
	_, rest, _ := strings.Cut(c.Info(bg, "all").Val(), "\n"+field+":")
	value, _, _ := strings.Cut(rest, "\r")
	return value
}

// awaitSubscribers waits until n instances listen for changes, as local tiers do.
func awaitSubscribers(t *testing.T, c *redis.Client, n int64) {
	t.Helper()
	const channel = "corral:changes"
	eventually(t, "the instances have subscribed", func() bool { return c.PubSubNumSub(bg, channel).Val()[channel] == n })
}

// A hook is shown every command of a client before it is sent.
type hook func(redis.Cmder)

func (hook) DialHook(next redis.DialHook) redis.DialHook { return next }

func (h hook) ProcessHook(next redis.ProcessHook) redis.ProcessHook {
	return func(ctx context.Context, cmd redis.Cmder) error {
		h(cmd)
		return next(ctx, cmd)
	}
}

func (h hook) ProcessPipelineHook(next redis.ProcessPipelineHook) redis.ProcessPipelineHook {
	return func(ctx context.Context, cmds []redis.Cmder) error {
		for _, cmd := range cmds {
			h(cmd)
		}
		return next(ctx, cmds)
	}
}
