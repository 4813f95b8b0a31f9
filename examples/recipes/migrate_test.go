package recipes

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"strconv"
	"testing"
	"testing/synctest"
	"time"

	rediscache "github.com/go-redis/cache/v9"
	"github.com/redis/go-redis/v9"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/corralcache/corral"
	"github.com/corralcache/corral/internal/testenv/redistest"
)

// handWritten is an old cache of GET, SET and DEL.
type handWritten struct{ client redis.UniversalClient }

func (h handWritten) Take(ctx context.Context, key string, ttl time.Duration, dst any, fill func(context.Context) error) error {
	data, err := h.client.Get(ctx, key).Bytes()
	if err == nil {
		return json.Unmarshal(data, dst)
	} else if !errors.Is(err, redis.Nil) {
		return err
	}
	if err := fill(ctx); err != nil {
		return err
	}
	return h.Set(ctx, key, dst, ttl)
}

func (h handWritten) Set(ctx context.Context, key string, value any, ttl time.Duration) error {
	data, err := json.Marshal(value)
	if err != nil {
		return err
	}
	return h.client.Set(ctx, key, data, ttl).Err()
}

func (h handWritten) Delete(ctx context.Context, key string) error {
	return h.client.Del(ctx, key).Err()
}

// library is an old cache on go-redis/cache.
type library struct{ *rediscache.Cache }

func (l library) Take(ctx context.Context, key string, ttl time.Duration, dst any, fill func(context.Context) error) error {
	return l.Once(&rediscache.Item{Ctx: ctx, Key: key, TTL: ttl, Value: dst,
		Do: func(*rediscache.Item) (any, error) { return dst, fill(ctx) }})
}

func (l library) Set(ctx context.Context, key string, value any, ttl time.Duration) error {
	return l.Cache.Set(&rediscache.Item{Ctx: ctx, Key: key, TTL: ttl, Value: value})
}

// withCopies is an old cache with copies in each process, which its writes evict in all of them.
type withCopies struct {
	library
	peers *[]library
}

func (w withCopies) evict(key string) {
	for _, peer := range *w.peers {
		peer.DeleteFromLocalCache(key)
	}
}

func (w withCopies) Set(ctx context.Context, key string, value any, ttl time.Duration) error {
	defer w.evict(key)
	return w.library.Set(ctx, key, value, ttl)
}

func (w withCopies) Delete(ctx context.Context, key string) error {
	defer w.evict(key)
	return w.library.Delete(ctx, key)
}

// A service has one row, whose name is a number that every write raises.
type service struct {
	t       *testing.T
	server  *redistest.Server
	oldKind string
	prefix  string
	local   bool // corral's readers have a local tier
	peers   []library

	version, queries int
}

const rowKey = "user:1"

func newService(t *testing.T, server *redistest.Server) *service {
	s := &service{t: t, server: server, prefix: "c1:"}
	require.NoError(t, Purge(t.Context(), server.Client(t), "*"))
	return s
}

// onServers runs a test on miniredis and on redis-server.
func onServers(t *testing.T, test func(*testing.T, *redistest.Server)) {
	t.Run("miniredis", func(t *testing.T) { test(t, redistest.Mini(t)) })
	t.Run("redis-server", func(t *testing.T) { test(t, redistest.Standalone(t)) })
}

func (s *service) old() Cache {
	client := s.server.Client(s.t)
	switch s.oldKind {
	case "library":
		return library{rediscache.New(&rediscache.Options{Redis: client})}
	case "copies":
		l := library{rediscache.New(&rediscache.Options{Redis: client, LocalCache: rediscache.NewTinyLFU(1000, time.Hour)})}
		s.peers = append(s.peers, l)
		return withCopies{l, &s.peers}
	}
	return handWritten{client}
}

func (s *service) next(local bool) Untyped {
	opts := []corral.Option{corral.WithPrefix(s.prefix), corral.WithRedisTimeout(30 * time.Second), corral.WithLogger(slog.New(slog.DiscardHandler))}
	if local {
		opts = append(opts, corral.WithLocal(1<<20), corral.WithLocalMaxAge(time.Hour))
	}
	cache, err := corral.New(s.server.Client(s.t), opts...)
	require.NoError(s.t, err)
	s.t.Cleanup(func() { assert.NoError(s.t, cache.Close()) })
	return Untyped{cache}
}

// start starts an instance. At stage 1 it has no local tier, and must still reach those of stage 2.
func (s *service) start(stage int) Cache {
	return AtStage(stage, s.old(), s.next(s.local && stage >= 2))
}

func (s *service) row() User { return User{"1", strconv.Itoa(s.version)} }

// read asks for no expiry, so that nothing but a write can end a stale value.
func (s *service) read(c Cache) (user User, err error) {
	err = c.Take(s.t.Context(), rowKey, 0, &user, func(context.Context) error {
		s.queries++
		user = s.row()
		return nil
	})
	return user, err
}

func (s *service) stale(c Cache) bool {
	s.t.Helper()
	user, err := s.read(c)
	require.NoError(s.t, err)
	return user != s.row()
}

// current requires that each instance has the row as it is now, and has cached it.
func (s *service) current(fleet ...Cache) {
	s.t.Helper()
	for i, c := range fleet {
		for limit := time.Now().Add(10 * time.Second); s.stale(c); time.Sleep(time.Millisecond) {
			require.True(s.t, s.local && time.Now().Before(limit), "instance %d is stale", i) // an announcement takes a moment
		}
		queries := s.queries
		require.False(s.t, s.stale(c))
		require.Equal(s.t, queries, s.queries)
	}
}

func (s *service) delete(c Cache) {
	s.version++
	require.NoError(s.t, c.Delete(s.t.Context(), rowKey))
}

func (s *service) set(c Cache) {
	s.version++
	require.NoError(s.t, c.Set(s.t.Context(), rowKey, s.row(), 0))
}

// work has each instance write in both ways, while every instance has the row cached.
func (s *service) work(fleet ...Cache) {
	s.t.Helper()
	s.current(fleet...)
	for _, writer := range fleet {
		s.delete(writer)
		s.current(fleet...)
		s.set(writer)
		s.current(fleet...)
	}
}

// deploy replaces the instances one by one for each stage, with work after each.
func (s *service) deploy(fleet []Cache, stages ...int) {
	s.t.Helper()
	for _, stage := range stages {
		for i := range fleet {
			fleet[i] = s.start(stage)
			s.work(fleet...)
		}
	}
}

func (s *service) purge(pattern string) {
	require.NoError(s.t, Purge(s.t.Context(), s.server.Client(s.t), pattern))
}

func TestMovingThereAndBackAndThereAgain(t *testing.T) {
	onServers(t, func(t *testing.T, server *redistest.Server) {
		for _, oldKind := range []string{"hand-written", "library", "copies"} {
			t.Run(oldKind, func(t *testing.T) {
				s := newService(t, server)
				s.oldKind, s.local = oldKind, oldKind == "copies"
				fleet := []Cache{s.start(0), s.start(0)}
				s.deploy(fleet, 1, 2, 3, 2)
				s.purge("user:*")
				s.deploy(fleet, 1, 0, 1)
				s.purge("c1:*")
				s.deploy(fleet, 2, 1) // with no purge, since no instance has got to stage 3
			})
		}
	})
}

// The test above goes on deleting its one row, which would hide a missing purge.
func TestACacheThatMissedWritesNeedsAPurge(t *testing.T) {
	onServers(t, func(t *testing.T, server *redistest.Server) {
		for _, c := range []struct {
			reader, writer, between int
			pattern                 string
		}{{1, 3, 2, "user:*"}, {2, 0, 1, "c1:*"}} {
			s := newService(t, server)
			s.current(s.start(c.reader))
			s.current(s.start(c.between))
			s.delete(s.start(c.writer))
			between := s.start(c.between)
			s.current(between)
			assert.True(t, s.stale(s.start(c.reader)))

			s.purge(c.pattern)
			s.work(s.start(c.reader), between)
		}
	})
}

func TestShortcutsGoWrong(t *testing.T) {
	onServers(t, func(t *testing.T, server *redistest.Server) {
		t.Run("shared keys", func(t *testing.T) {
			s := newService(t, server)
			s.prefix = ""
			s.current(s.start(3))
			_, err := s.read(s.start(0))
			require.Error(t, err)
		})
		for _, stages := range [][2]int{{0, 3}, {3, 0}, {2, 0}, {1, 3}} {
			t.Run(fmt.Sprintf("a reader at stage %d and a writer at %d", stages[0], stages[1]), func(t *testing.T) {
				s := newService(t, server)
				reader, writer := s.start(stages[0]), s.start(stages[1])
				for _, write := range []func(Cache){s.delete, s.set} {
					s.purge("*")
					s.current(reader)
					write(writer)
					assert.True(t, s.stale(reader))
				}
			})
		}
		t.Run("a plain DEL of the old key", func(t *testing.T) {
			s := newService(t, server)
			s.oldKind = "copies"
			reader := s.start(1)
			s.current(reader)
			s.delete(AtStage(2, handWritten{server.Client(t)}, s.next(false)))
			assert.True(t, s.stale(reader))
		})
	})
}

func TestAPlainDELLeavesLocalCopies(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := newService(t, redistest.Bubble(t))
		reader := s.next(true)
		s.current(reader)
		s.version++
		require.NoError(t, s.server.Client(t).Del(t.Context(), s.prefix+rowKey).Err())
		time.Sleep(5 * time.Second)
		assert.True(t, s.stale(reader))

		s.delete(s.start(1))
		synctest.Wait()
		assert.False(t, s.stale(reader))
	})
}

// stepped takes a turn before each write.
type stepped struct {
	Cache
	turn func()
}

func (s stepped) Set(ctx context.Context, key string, value any, ttl time.Duration) error {
	s.turn()
	return s.Cache.Set(ctx, key, value, ttl)
}

func (s stepped) Delete(ctx context.Context, key string) error {
	s.turn()
	return s.Cache.Delete(ctx, key)
}

// storing is the shortcut of a Set to both caches.
type storing struct{ both }

func (s storing) Set(ctx context.Context, key string, value any, ttl time.Duration) error {
	return errors.Join(s.old.Set(ctx, key, value, ttl), s.next.Set(ctx, key, value, ttl))
}

func TestOverlappingSetsLeaveTheCachesAlike(t *testing.T) {
	// differ runs two Sets in every order of their four writes.
	differ := func(t *testing.T, writer func(stage int, old, next Cache) Cache) bool {
		s := newService(t, redistest.Bubble(t))
		old, next := s.old(), s.next(false)
		return slices.ContainsFunc([]string{"0011", "0101", "0110", "1001", "1010", "1100"}, func(order string) bool {
			turns := [2]chan struct{}{make(chan struct{}), make(chan struct{})}
			for i, turn := range turns {
				s.version++
				row, wait := s.row(), func() { <-turn }
				go func() {
					assert.NoError(t, writer(i+1, stepped{old, wait}, stepped{next, wait}).Set(t.Context(), rowKey, row, 0))
				}()
			}
			for _, i := range order {
				turns[i-'0'] <- struct{}{}
				time.Sleep(time.Second)
			}
			return s.stale(old) != s.stale(next)
		})
	}
	synctest.Test(t, func(t *testing.T) {
		assert.False(t, differ(t, AtStage))
		assert.True(t, differ(t, func(_ int, old, next Cache) Cache { return storing{both{old: old, next: next}} }))
	})
}

func TestOneFailedDeleteDoesNotStopTheOther(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s, down := newService(t, redistest.Bubble(t)), redistest.Bubble(t)
		old, next := s.old(), s.next(false)
		elsewhere := newService(t, down)
		failingOld, failingNext := elsewhere.old(), elsewhere.next(false)
		elsewhere.current(failingNext)
		down.SetDown(true)
		for _, c := range [][3]Cache{{failingOld, next, next}, {old, failingNext, old}} {
			s.purge("*")
			s.current(c[2])
			s.version++
			require.Error(t, AtStage(1, c[0], c[1]).Delete(t.Context(), rowKey))
			s.current(c[2])
		}

		down.SetDown(false)
		elsewhere.version++
		time.Sleep(time.Minute)
		elsewhere.current(elsewhere.next(false)) // corral has tried again

		s.purge("*")
		s.current(next)
		s.version++
		ended, cancel := context.WithCancel(t.Context())
		cancel()
		require.ErrorIs(t, AtStage(1, old, next).Delete(ended, rowKey), context.Canceled)
		time.Sleep(time.Second)
		s.current(s.next(false))
	})
}

func TestWarmingAtStageOne(t *testing.T) {
	onServers(t, func(t *testing.T, server *redistest.Server) {
		s := newService(t, server)
		first, second := s.start(1), s.start(2)
		ids := func(yield func(string, error) bool) { yield("1", nil) }
		_, err := corral.Warm(t.Context(), s.next(false).Cache, ids, userKey, time.Hour,
			func(context.Context, []string) (map[string]User, error) { return map[string]User{"1": s.row()}, nil }, corral.Pace{})
		require.NoError(t, err)
		s.current(second)
		assert.Zero(t, s.queries)
		s.work(first, second)
	})
}

func TestPurgeReachesEveryShard(t *testing.T) {
	for name, start := range map[string]func(testing.TB) *redistest.Server{"cluster": redistest.Cluster, "ring": redistest.Ring} {
		t.Run(name, func(t *testing.T) {
			ctx, client := t.Context(), start(t).Client(t)
			for i := range 50 {
				require.NoError(t, client.Set(ctx, fmt.Sprint("user:", i), "old", 0).Err())
				require.NoError(t, client.Set(ctx, fmt.Sprint("c1:user:", i), "new", 0).Err())
			}
			require.NoError(t, Purge(ctx, client, "user:*"))
			for i := range 50 {
				gives(t, int64(0))(client.Exists(ctx, fmt.Sprint("user:", i)).Result())
				gives(t, int64(1))(client.Exists(ctx, fmt.Sprint("c1:user:", i)).Result())
			}
		})
	}
}

func TestSurprises(t *testing.T) {
	ctx, client := t.Context(), newRedis(t)
	cache := newCache(t, client)
	ttlAfterSet := func(ttl time.Duration, opts ...corral.EntryOption) time.Duration {
		require.NoError(t, corral.Set(ctx, cache, "key", 1, ttl, opts...))
		return client.PTTL(ctx, "key").Val()
	}
	ttls := []time.Duration{ttlAfterSet(time.Hour), ttlAfterSet(time.Hour), ttlAfterSet(time.Hour)}
	assert.Greater(t, slices.Max(ttls), slices.Min(ttls), "Set is jittered")
	assert.Equal(t, time.Hour, ttlAfterSet(time.Hour, corral.WithJitter(0)))
	assert.EqualValues(t, -1, ttlAfterSet(redis.KeepTTL), "no expiry")

	errGone, errHidden := errors.New("gone"), errors.New("hidden")
	cached := func(key string, failure error, opts ...corral.EntryOption) error {
		_, err := corral.GetOrFetch(ctx, cache, key, time.Hour, returning(0, failure), opts...)
		require.Error(t, err)
		_, _, err = corral.Get[int](ctx, cache, key, opts...)
		return err
	}
	two := []corral.EntryOption{corral.WithNotFound(errGone, time.Hour), corral.WithNotFound(errHidden, time.Hour)}
	require.NoError(t, cached("a", errGone, two...), "the first is replaced")
	require.ErrorIs(t, cached("b", errHidden, two...), errHidden)

	err := cached("c", fmt.Errorf("%w: %w", corral.ErrNotFound, errGone), corral.WithNotFound(corral.ErrNotFound, time.Hour))
	require.ErrorIs(t, err, corral.ErrNotFound)
	require.NotErrorIs(t, err, errGone, "only the option's error is remembered")
}
