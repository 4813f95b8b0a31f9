package corral_test

import (
	"context"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/corralcache/corral"
	"github.com/corralcache/corral/internal/entry"
)

// sideKeys returns the side keys that Redis has, without the prefix.
func (f *fleet) sideKeys() (keys []string) {
	for _, key := range f.redis.Keys(bg, f.prefix+"*#corral:*").Val() {
		keys = append(keys, strings.TrimPrefix(key, f.prefix))
	}
	return keys
}

// storeOldShape stores an entry under the key of id 1, as a loader of a shape that is no longer deployed did.
func storeOldShape(t *testing.T, c *corral.Cache, ttl time.Duration, opts ...corral.EntryOption) {
	t.Helper()
	load(t, newLoader(t, c, ttl, fetchOf(customer{"ada"}), opts...), 1)
}

// holdsNumber reports whether the entry under the key of id 1 is an int's.
func (f *fleet) holdsNumber() bool {
	e := f.stored(idKey(1))
	return e.Kind == entry.Value && !strings.Contains(e.Payload, "ada")
}

// A successor reads id 1 as an int, beside an entry that storeOldShape stored with the given version.
type successor struct {
	version uint16
	reader  func(*testing.T, *corral.Cache, *counter) func() (int, error)
}

func (o *counter) fetchMany(ctx context.Context, ids []int) (map[int]int, error) {
	n, err := o.fetch(ctx)
	rows := map[int]int{}
	for _, id := range ids {
		rows[id] = n
	}
	return rows, err
}

var successors = map[string]successor{
	"loader": {0, func(t *testing.T, c *corral.Cache, origin *counter) func() (int, error) {
		l := newLoader(t, c, time.Minute, origin.fetch)
		return func() (int, error) { return l.Get(bg, 1) }
	}},
	"batch loader": {0, func(t *testing.T, c *corral.Cache, origin *counter) func() (int, error) {
		l, err := corral.NewBatchLoader(c, idKey, time.Minute, origin.fetchMany)
		require.NoError(t, err)
		return func() (int, error) { rows, err := l.GetMany(bg, []int{1}); return rows[1], err }
	}},
	"lower version": {2, func(_ *testing.T, c *corral.Cache, origin *counter) func() (int, error) {
		return func() (int, error) {
			return corral.GetOrFetch(bg, c, idKey(1), time.Minute, origin.fetch, v1, corral.WithInlineRefresh(false))
		}
	}},
}

// eachSuccessor runs test for each successor on each kind of Cache, in virtual time.
func eachSuccessor(t *testing.T, test func(t *testing.T, f *fleet, s successor, kind corral.Option)) {
	for name, s := range successors {
		for kind, opt := range map[string]corral.Option{"plain": corral.WithLocal(0), "local": corral.WithLocal(1 << 20), "no lock": corral.WithoutLock()} {
			t.Run(name+"/"+kind, func(t *testing.T) { inBubble(t, func(t *testing.T, f *fleet) { test(t, f, s, opt) }) })
		}
		t.Run(name+"/in memory", func(t *testing.T) { inMemory(t, func(t *testing.T, f *fleet) { test(t, f, s, corral.WithLocal(0)) }) })
	}
}

func TestExpiredForeignEntryIsAMiss(t *testing.T) {
	for name, window := range map[string]time.Duration{"no stale window": 0, "long stale window": 24 * time.Hour} {
		t.Run(name, func(t *testing.T) {
			eachSuccessor(t, func(t *testing.T, f *fleet, s successor, kind corral.Option) {
				c, origin := f.instance(kind, corral.WithJitter(0), corral.WithLocalMaxAge(5*time.Second)), &counter{}
				storeOldShape(t, c, 30*time.Second, corral.WithVersion(s.version), corral.WithStaleIfError(window))
				read := s.reader(t, c, origin)
				for _, want := range []int{1, 1, 2, 2} {
					got, err := read()
					require.NoError(t, err)
					assert.Equal(t, want, got)
					assert.Equal(t, want == 2, f.holdsNumber())
					pass(20 * time.Second)
				}
				assert.Empty(t, f.log.String())
			})
		})
	}
}

func TestHerdOnAnExpiredForeignEntryFetchesOnce(t *testing.T) {
	inBubble(t, func(t *testing.T, f *fleet) {
		storeOldShape(t, f.instance(), time.Minute, v2, corral.WithStaleIfError(time.Hour))
		pass(2 * time.Minute)
		origin := &counter{delay: time.Second}
		for _, call := range herd(f.instances(4, v1), 10, idKey(1), origin.fetch) {
			assert.Equal(t, outcome[int]{1, nil}, <-call)
		}
	})
}

func TestKeepFreshReplacesAnExpiredForeignEntry(t *testing.T) {
	alsoInMemory(t, inBubble, func(t *testing.T, f *fleet) {
		c, origin := f.instance(v1), &counter{}
		storeOldShape(t, c, 10*time.Second, v2, corral.WithStaleIfError(time.Hour))
		go func() {
			assert.ErrorIs(t, corral.KeepFresh(bg, c, idKey(1), time.Minute, origin.fetch), corral.ErrClosed)
		}()
		pass(15 * time.Second)
		assert.True(t, f.holdsNumber())
		assert.Equal(t, 2, origin.count())
	})
}

func TestShapesThatRunTogetherFetchAboutOnceATTL(t *testing.T) {
	for name, ttls := range map[string][3]time.Duration{
		"alike":     {time.Minute, time.Minute, time.Minute},
		"no expiry": {0, time.Minute, 0},
		"unlike":    {time.Hour, time.Minute, 3 * time.Minute},
	} {
		t.Run(name, func(t *testing.T) {
			inMemory(t, func(t *testing.T, f *fleet) {
				c := f.instance(corral.WithStaleIfError(time.Hour))
				a := newLoader(t, c, ttls[0], fetchOf(customer{"ada"}))
				b := newLoader(t, c, ttls[1], fetchOf(newCustomer{"ada", "gold"}))
				d := newLoader(t, c, ttls[2], fetchOf(7))
				for range 600 {
					require.Equal(t, customer{"ada"}, load(t, a, 1))
					require.Equal(t, newCustomer{"ada", "gold"}, load(t, b, 1))
					require.Equal(t, 7, load(t, d, 1))
					pass(time.Second)
				}
				assert.LessOrEqual(t, c.Stats().Fetches, uint64(3*2*10), "of 1,800 reads in 10 TTLs")
			})
		})
	}
}

func TestLiveHigherVersionKeepsItsKey(t *testing.T) {
	inMemory(t, func(t *testing.T, f *fleet) {
		c := f.instance()
		higher := newLoader(t, c, time.Minute, (&counter{delay: time.Millisecond}).fetch, v2)
		lower := newLoader(t, c, 10*time.Second, fetchOf(0), v1)
		load(t, higher, 1)
		for range 1200 {
			load(t, lower, 1)
			asked := time.Now()
			load(t, higher, 1)
			require.Zero(t, time.Since(asked))
			pass(250 * time.Millisecond)
		}
	})
}

// A write is made just before each round trip of the replacement in turn.
func TestWriteThatRacesTheReplacementOfAForeignEntryStands(t *testing.T) {
	writes := map[string]func(c *corral.Cache) error{
		"Delete":       func(c *corral.Cache) error { return c.Delete(bg, idKey(1)) },
		"DeletePrefix": func(c *corral.Cache) error { return c.DeletePrefix(bg, idKey(1)) },
		"Set":          func(c *corral.Cache) error { return corral.Set(bg, c, idKey(1), customer{"ada"}, 0) },
	}
	for name, write := range writes {
		for kind, opt := range map[string]corral.Option{"lock": corral.WithLocal(0), "no lock": corral.WithoutLock()} {
			for before := range int32(6) {
				t.Run(name+"/"+kind, func(t *testing.T) {
					inBubble(t, func(t *testing.T, f *fleet) {
						c, tp := f.tapped(opt)
						writer := f.instance()
						if kind == "no lock" { // it promises nothing about other instances' writes
							writer = c
						}
						storeOldShape(t, c, time.Minute, corral.WithStaleIfError(time.Hour))
						var row atomic.Int64
						l := newLoader(t, c, time.Hour, func(context.Context) (int64, error) { return row.Load(), nil })
						load(t, l, 1)
						pass(2 * time.Minute)

						var trips atomic.Int32
						var writing sync.WaitGroup
						tp.set(func(_ []redis.Cmder, send func() error) error {
							if trips.Add(1) == before+2 { // the first is the read of the key
								row.Store(1)
								writing.Go(func() { assert.NoError(t, write(writer)) })
								time.Sleep(time.Second)
							}
							return send()
						})
						load(t, l, 1)
						pass(time.Minute)
						writing.Wait()
						tp.set(nil)
						if name == "Set" && row.Load() == 1 {
							assert.EqualValues(t, -1, f.redis.TTL(bg, f.prefix+idKey(1)).Val())
						}
						assert.Equal(t, row.Load(), load(t, l, 1))
					})
				})
			}
		}
	}
}

func TestLongLivedSideKeysAreSpreadAndRefreshedAhead(t *testing.T) {
	for name, opts := range map[string]struct {
		ttl, stale time.Duration
	}{"a week": {7 * 24 * time.Hour, 0}, "no expiry": {0, 0}, "a long stale window": {time.Hour, 7 * 24 * time.Hour}} {
		t.Run(name, func(t *testing.T) {
			inBubble(t, func(t *testing.T, f *fleet) {
				c, ids := f.instance(corral.WithStaleIfError(opts.stale)), span(0, 200)
				for _, version := range []corral.EntryOption{v2, v1} {
					_, err := corral.GetOrFetchMany(bg, c, ids, idKey, opts.ttl, (&table{}).fetch, version)
					require.NoError(t, err)
				}
				byHour := map[time.Duration]int{}
				for _, key := range f.sideKeys() {
					left := f.redis.PTTL(bg, f.prefix+key).Val()
					require.True(t, left > 12*time.Hour && left <= 24*time.Hour, left)
					byHour[left.Truncate(time.Hour)]++
				}
				assert.GreaterOrEqual(t, len(byHour), 5)
			})
			inMemory(t, func(t *testing.T, f *fleet) {
				c, origin := f.instance(corral.WithStaleIfError(opts.stale)), &counter{delay: time.Second}
				storeOldShape(t, c, 0, v2)
				l := newLoader(t, c, opts.ttl, origin.fetch, v1)
				load(t, l, 1)
				for range 3 * 24 * 60 {
					pass(time.Minute)
					load(t, l, 1)
				}
				assert.EqualValues(t, 2, c.Stats().Misses, "the first read of each version")
				assert.Greater(t, origin.count(), 3)
			})
		})
	}
}

func TestLateSideValueDoesNotReplaceTheCurrentOne(t *testing.T) {
	alsoInMemory(t, inBubble, func(t *testing.T, f *fleet) {
		c, old := f.instance(v1), newGate("old", nil)
		storeOldShape(t, c, time.Hour, v2)
		first := begin(bg, c, idKey(1), old.fetch)
		<-old.entered
		require.NoError(t, corral.Set(bg, c, idKey(1), 2, time.Hour, v2))
		get(t, c, idKey(1), time.Hour, fetchOf("new"))
		close(old.open)
		<-first
		assert.Equal(t, "new", get(t, c, idKey(1), time.Hour, fetchOf("fetched again")))
	})
}
