package corral_test

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/corralcache/corral"
	"github.com/corralcache/corral/internal/entry"
)

// tagging returns fetch with tags, which it names last.
func tagging[T any](fetch func(context.Context) (T, error), tags ...string) func(context.Context) (T, error) {
	return func(ctx context.Context) (T, error) {
		defer corral.Tag(ctx, tags...)
		return fetch(ctx)
	}
}

func deleteTags(t *testing.T, c *corral.Cache, tags ...string) {
	t.Helper()
	require.NoError(t, c.DeleteTags(bg, tags...))
}

func (f *fleet) tagsOf(key string) (tags []string) {
	for tag := range f.stored(key).Tags.All() {
		tags = append(tags, tag)
	}
	return tags
}

// tagKey returns the key of the tag "t".
func (f *fleet) tagKey() string { return f.prefix + entry.TagPrefix + "t" }

// eachLock runs a test with leases and without.
func eachLock(t *testing.T, test func(*testing.T, *fleet, corral.Option)) {
	for name, lock := range map[string]corral.Option{"lock": corral.WithLock(time.Minute), "no lock": corral.WithoutLock()} {
		t.Run(name, func(t *testing.T) {
			alsoInMemory(t, everywhere, func(t *testing.T, f *fleet) { test(t, f, lock) })
		})
	}
}

func TestDeleteTagsEndsTheEntriesOfItsTagsAlone(t *testing.T) {
	awkward := []string{"a", "{slot}*?[", "\x00\xff'\"\r\n", "π ", strings.Repeat("x", 1024)}
	eachLock(t, func(t *testing.T, f *fleet, lock corral.Option) {
		writer := f.instance(lock)
		reader := f.peer(lock)
		origins := make([]counter, len(awkward))
		readAll := func() (got []int) {
			for i, tag := range awkward {
				got = append(got, get(t, reader, idKey(i), day, tagging(origins[i].fetch, tag, "all", tag)))
			}
			return got
		}
		want := []int{1, 1, 1, 1, 1}
		require.Equal(t, want, readAll())
		require.Equal(t, want, readAll(), "a tag's first use costs no extra fetch")
		for i, tag := range awkward {
			deleteTags(t, writer, tag, "unused")
			_, found, err := corral.Get[int](bg, reader, idKey(i))
			require.NoError(t, err)
			assert.False(t, found)
			want[i]++
			require.Equal(t, want, readAll())
			require.Equal(t, want, readAll())
		}
		deleteTags(t, writer, "all")
		assert.Equal(t, []int{3, 3, 3, 3, 3}, readAll())
		assert.EqualValues(t, 11, writer.Stats().DeletedTags)
		assert.EqualValues(t, 15, reader.Stats().TagMisses)
		assert.Empty(t, f.log.String())
	})
}

func TestDeleteTagsOvertakesAFetchThatNamesItsTagsLast(t *testing.T) {
	eachLock(t, func(t *testing.T, f *fleet, lock corral.Option) {
		reader := f.instance(lock, corral.WithLocal(1<<20))
		for i, writer := range []*corral.Cache{reader, f.peer(lock)} {
			key, old := idKey(i), newGate("old", nil)
			first := begin(bg, reader, key, tagging(old.fetch, key))
			<-old.entered
			deleteTags(t, writer, key)
			joined := begin(bg, reader, key, tagging(fetchOf("new"), key))
			eventually(t, func() bool { return reader.Callers(key) == 2 })
			close(old.open)
			assert.Equal(t, outcome[string]{value: "old"}, <-first)
			assert.Equal(t, outcome[string]{value: "new"}, <-joined)
			assert.Equal(t, "new", get(t, writer, key, day, fetchOf("a third fetch")))
			assert.EqualValues(t, i+1, reader.Stats().Revoked)
		}
	})
}

func TestCallerWhoJoinsAfterTheTagsWereConfirmedReadsAgain(t *testing.T) {
	inBubble(t, func(t *testing.T, f *fleet) {
		reader, tap := f.tapped()
		old := newGate("old", nil)
		get(t, reader, "load the scripts", day, tagging(fetchOf(""), "t"))
		first := begin(bg, reader, "k", tagging(old.fetch, "t"))
		<-old.entered
		confirmed, release := tap.hold("evalsha", true)
		close(old.open)
		<-confirmed
		deleteTags(t, f.instance(), "t")
		joined := begin(bg, reader, "k", tagging(fetchOf("new"), "t"))
		pass(0)
		require.Equal(t, 2, reader.Callers("k"))
		close(release)
		assert.Equal(t, "old", (<-first).value)
		assert.Equal(t, "new", (<-joined).value)
	})
}

func TestLateCallerWithNoTimeToFetchWaitsForTheTags(t *testing.T) {
	inBubble(t, func(t *testing.T, f *fleet) {
		c, tap := f.tapped()
		origin := &counter{delay: 120 * time.Millisecond}
		fetch := tagging(origin.fetch, "t")
		for id := range 8 {
			get(t, c, idKey(id), day, fetch)
		}
		tap.set(slowBy(50 * time.Millisecond))
		first := begin(bg, c, idKey(8), fetch)
		pass(110 * time.Millisecond) // its fetch has just begun
		assert.Equal(t, outcome[int]{value: 9}, <-begin(within(t, 200*time.Millisecond), c, idKey(8), fetch))
		assert.Equal(t, outcome[int]{value: 9}, <-first)
		pass(time.Second)
	})
}

func TestLateCallerGetsNoOldAnswerThatIsNotStored(t *testing.T) {
	alsoInMemory(t, inBubble, func(t *testing.T, f *fleet) {
		c := f.instance()
		for key, err := range map[string]error{"not found": corral.ErrNotFound, "permanent": corral.Permanent(errOrigin), "a driver's own": errNoRows, "past limits": nil} {
			old, tags := newGate("old", err), []string{"t"}
			if err == nil {
				tags = append(tags, "")
			}
			first := begin(bg, c, key, tagging(old.fetch, tags...))
			<-old.entered
			deleteTags(t, f.peer(), "t")
			joined := begin(bg, c, key, fetchOf("new"))
			pass(0)
			close(old.open)
			assert.Equal(t, err, (<-first).err, key)
			assert.Equal(t, outcome[string]{value: "new"}, <-joined, key)
		}
	})
}

func TestHerdOnATaggedKeyFetchesOnce(t *testing.T) {
	inBubble(t, func(t *testing.T, f *fleet) {
		caches, origin := f.instances(4), &counter{delay: 100 * time.Millisecond}
		for want := 1; want <= 2; want++ {
			fetch := tagging(origin.fetch, "t")
			calls := herd(caches, 10, "k", fetch)
			pass(50 * time.Millisecond)
			for _, call := range append(calls, herd(caches, 10, "k", fetch)...) {
				assert.Equal(t, outcome[int]{value: want}, <-call)
			}
			deleteTags(t, caches[0], "t")
		}
		assert.Equal(t, 2, origin.count())
	})
}

func TestWaiterWhoTakesOverAfterADeleteTagsStoresItsValue(t *testing.T) {
	inBubble(t, func(t *testing.T, f *fleet) {
		caches, origin := f.instances(5), &counter{delay: 200 * time.Millisecond}
		fetch := tagging(origin.fetch, "t")
		get(t, caches[0], "k", day, fetch)
		deleteTags(t, caches[0], "t")
		calls := herd(caches, 1, "k", fetch)
		pass(100 * time.Millisecond)
		deleteTags(t, caches[0], "t")
		for _, call := range calls {
			require.NoError(t, (<-call).err)
		}
		assert.Equal(t, 3, get(t, caches[0], "k", day, fetch))
		assert.Equal(t, 3, origin.count())
	})
}

func TestDeleteTagsEndsStaleValuesAndNotFoundAnswers(t *testing.T) {
	alsoInMemory(t, inBubble, func(t *testing.T, f *fleet) {
		c := f.instance(corral.WithStaleIfError(day), corral.WithNotFound(errNoRows, day), corral.WithLocal(1<<20))
		get(t, c, "stale", time.Second, tagging(fetchOf("old"), "t"))
		get(t, c, "revalidated", time.Second, tagging(fetchOf("old"), "t"))
		_, err := corral.GetOrFetch(bg, c, "absent", day, tagging(func(context.Context) (string, error) { return "", errNoRows }, "t"))
		require.ErrorIs(t, err, errNoRows)
		pass(2 * time.Second)
		_, err = corral.GetOrFetch(bg, c, "absent", day, fetchOf("not yet"))
		require.ErrorIs(t, err, errNoRows)

		failing := newGate("", errOrigin)
		call := begin(bg, c, "stale", failing.fetch)
		<-failing.entered
		deleteTags(t, f.peer(), "t")
		pass(0)
		close(failing.open)
		assert.Equal(t, outcome[string]{err: errOrigin}, <-call)
		assert.Equal(t, "new", get(t, c, "revalidated", day, fetchOf("new"), corral.WithStaleWhileRevalidate(day)))
		assert.Equal(t, "new", get(t, c, "absent", day, fetchOf("new")))
	})
}

func TestDeleteTagsEndsSideKeys(t *testing.T) {
	alsoInMemory(t, everywhere, func(t *testing.T, f *fleet) {
		c, older := f.instance(), &counter{}
		read := func() int { return get(t, c, "k", time.Hour, tagging(older.fetch, "side")) }
		get(t, c, "k", day, tagging(fetchOf(100), "own"), corral.WithVersion(1))
		assert.Equal(t, []int{1, 1}, []int{read(), read()})
		deleteTags(t, c, "side")
		assert.Equal(t, []int{2, 2}, []int{read(), read()})
		assert.Equal(t, 100, get(t, c, "k", day, fetchOf(0), corral.WithVersion(1)))
	})
}

func TestDeleteTagsEndsLocalCopies(t *testing.T) {
	everywhere(t, func(t *testing.T, f *fleet) {
		caches := f.instances(3, corral.WithLocal(1<<20), corral.WithLocalMaxAge(day))
		fetch := tagging((&counter{}).fetch, "t")
		isLocal := func(c *corral.Cache, key string) bool {
			before := c.Stats().LocalHits
			get(t, c, key, day, fetch)
			return c.Stats().LocalHits > before
		}
		get(t, caches[0], "k", day, fetch)
		get(t, caches[0], "other", day, tagging(fetchOf(0), "u"))
		for _, c := range caches {
			eventually(t, func() bool { return isLocal(c, "k") && isLocal(c, "other") })
		}
		deleteTags(t, caches[1], "t")
		assert.Equal(t, 2, get(t, caches[1], "k", day, fetch))
		for _, c := range caches {
			eventually(t, func() bool { return get(t, c, "k", day, fetch) == 2 })
			eventually(t, func() bool { return isLocal(c, "other") })
		}
	})
}

func TestReadThatADeleteTagsOvertakesLeavesNoLocalCopy(t *testing.T) {
	inBubble(t, func(t *testing.T, f *fleet) {
		c, tap := f.tapped(corral.WithLocal(1 << 20))
		get(t, c, "k", day, tagging(fetchOf("old"), "t"))
		pass(2 * time.Minute)
		answered, release := tap.hold("mget", true)
		first := begin(bg, c, "k", fetchOf(""))
		<-answered
		deleteTags(t, c, "t")
		close(release)
		assert.Equal(t, "old", (<-first).value)
		assert.Equal(t, "new", get(t, c, "k", day, fetchOf("new")))
	})
}

func TestTagsReachEnclosingFetches(t *testing.T) {
	absent := func(context.Context) (int, error) { return 0, corral.ErrNotFound }
	reads := map[string]func(ctx context.Context, c *corral.Cache, key string){
		"GetOrFetch": func(ctx context.Context, c *corral.Cache, key string) {
			_, _ = corral.GetOrFetch(ctx, c, key, day, tagging(fetchOf(1), key))
		},
		"an answer that is not cached": func(ctx context.Context, c *corral.Cache, key string) {
			_, _ = corral.GetOrFetch(ctx, c, key, day, tagging(absent, key))
		},
		"an error": func(ctx context.Context, c *corral.Cache, key string) {
			_, _ = corral.GetOrFetch(ctx, c, key, day, tagging(func(context.Context) (int, error) { return 0, errNoRows }, key))
		},
		"a cached not-found answer": func(ctx context.Context, c *corral.Cache, key string) {
			_, _ = corral.GetOrFetch(ctx, c, key, day, tagging(absent, key), corral.WithNotFound(corral.ErrNotFound, day))
		},
		"Get": func(ctx context.Context, c *corral.Cache, key string) {
			_ = corral.Set(bg, c, key, 1, day, corral.WithTags(func(int) []string { return []string{key} }))
			_, _, _ = corral.Get[int](ctx, c, key)
		},
		"Bypass": func(ctx context.Context, c *corral.Cache, key string) {
			_, _ = corral.GetOrFetch(corral.Bypass(ctx), c, key, day, fetchOf(1), corral.WithTags(func(int) []string { return []string{key} }))
		},
		"an id that a batch leaves out": func(ctx context.Context, c *corral.Cache, key string) {
			_, _ = corral.GetOrFetchMany(ctx, c, []string{key}, nameAsKey, day, func(ctx context.Context, _ []string) (map[string]int, error) {
				corral.Tag(ctx, key)
				return nil, nil
			})
		},
		"a loader": func(ctx context.Context, c *corral.Cache, key string) {
			l, _ := corral.NewLoader(c, nameAsKey, day, func(ctx context.Context, id string) (int, error) { corral.Tag(ctx, id); return 1, nil })
			_, _ = l.Get(ctx, key)
		},
	}
	for _, local := range []int64{0, 1 << 20} {
		alsoInMemory(t, inBubble, func(t *testing.T, f *fleet) {
			c := f.instance(corral.WithLocal(local))
			for name, read := range reads {
				origin := &counter{}
				page := func(key string) int {
					return get(t, c, name+key, day, func(ctx context.Context) (int, error) {
						return corral.GetOrFetch(ctx, c, name+key+" part", day, func(ctx context.Context) (int, error) {
							read(ctx, c, name)
							return origin.fetch(ctx)
						})
					})
				}
				assert.Equal(t, []int{1, 2, 1, 2}, []int{page("by a miss"), page("by a hit"), page("by a miss"), page("by a hit")}, name)
				deleteTags(t, c, name)
				assert.Equal(t, []int{3, 4, 3, 4}, []int{page("by a miss"), page("by a hit"), page("by a miss"), page("by a hit")}, name)
			}
		})
	}
}

func TestTagsReachAFetchOfAnotherCache(t *testing.T) {
	inBubble(t, func(t *testing.T, f *fleet) {
		pages, rows, origin := f.instance(), f.instance(corral.WithPrefix("rows:")), &counter{}
		page := func() int {
			return get(t, pages, "page", day, func(ctx context.Context) (int, error) {
				_, _ = corral.GetOrFetch(ctx, rows, "row", day, tagging(fetchOf(0), "t"))
				return origin.fetch(ctx)
			})
		}
		assert.Equal(t, []int{1, 1}, []int{page(), page()})
		deleteTags(t, pages, "t")
		assert.Equal(t, 2, page())
	})
}

func TestPageIsNotStoredIfItWasBuiltFromALocalCopyThatHasYetToHear(t *testing.T) {
	inBubble(t, func(t *testing.T, f *fleet) {
		c, row := f.instance(corral.WithLocal(1<<20)), tagging((&counter{}).fetch, "t")
		page := func(ctx context.Context) (int, error) { return corral.GetOrFetch(ctx, c, "row", day, row) }
		get(t, c, "row", day, row)
		require.NoError(t, f.redis.Del(bg, f.tagKey()).Err())
		pass(time.Second)
		assert.Equal(t, 1, get(t, c, "page", day, page))
		assert.Equal(t, entry.Absent, f.stored("page").Kind)
		assert.Equal(t, 2, get(t, c, "page", day, page))
		assert.Equal(t, []string{"t"}, f.tagsOf("page"))
	})
}

func TestTagsOfBatchesLoadersAndSet(t *testing.T) {
	own := corral.WithTags(func(n int) []string { return []string{fmt.Sprint("value ", n)} })
	alsoInMemory(t, everywhere, func(t *testing.T, f *fleet) {
		c := f.instance()
		var asked []int
		l := newBatchLoader(t, c, func(ctx context.Context, ids []int) (map[int]int, error) {
			corral.Tag(ctx, "batch")
			asked = slices.Sorted(slices.Values(ids))
			return map[int]int{1: 10, 2: 20}, nil
		}, own, corral.WithNotFound(errNoRows, day))
		fetched := func() []int {
			asked = nil
			_, err := l.GetMany(bg, []int{1, 2, 3})
			require.NoError(t, err)
			return asked
		}
		assert.Equal(t, []int{1, 2, 3}, fetched())
		assert.Equal(t, []string{"batch", "value 20"}, f.tagsOf(idKey(2)))
		assert.Empty(t, fetched())
		deleteTags(t, c, "value 20")
		assert.Equal(t, []int{2}, fetched())
		deleteTags(t, c, "batch")
		assert.Equal(t, []int{1, 2, 3}, fetched())

		deleteTags(t, f.peer(), "value 11")
		require.NoError(t, l.Set(bg, 1, 11))
		assert.Equal(t, 11, load(t, l, 1))
		deleteTags(t, c, "value 11")
		assert.Equal(t, []int{1}, fetched())
	})
}

func TestSetThatGoesOnAloneDoesNotOutlastALaterDeleteTags(t *testing.T) {
	inBubble(t, func(t *testing.T, f *fleet) {
		c, tap := f.tapped(corral.WithTags(func(string) []string { return []string{"t"} }))
		require.NoError(t, corral.Set(bg, c, "load the scripts", "", day))
		_, release := tap.hold("evalsha", false)
		require.ErrorIs(t, corral.Set(within(t, time.Second), c, "k", "old", day), context.DeadlineExceeded)
		deleteTags(t, f.instance(), "t")
		pass(time.Second)
		close(release)
		pass(0)
		assert.Equal(t, "new", get(t, c, "k", day, fetchOf("new")))
	})
}

func TestWithTagsForAnotherType(t *testing.T) {
	inMemory(t, func(t *testing.T, f *fleet) {
		c, wrong := f.instance(), corral.WithTags(func(*product) []string { return nil })
		_, fetchErr := corral.GetOrFetch(bg, c, "k", day, fetchOf(product{}), wrong)
		_, loaderErr := corral.NewLoader(c, idKey, day, func(context.Context, int) (product, error) { return product{}, nil }, wrong)
		for _, err := range []error{fetchErr, loaderErr, corral.Set(bg, c, "k", product{}, day, wrong)} {
			assert.EqualError(t, err, "corral: WithTags is for values of type *corral_test.product, and this call's are of type corral_test.product")
		}
		assert.Equal(t, 1, get(t, c, "k", day, fetchOf(1), wrong, corral.WithTags[string](nil)))
	})
}

func TestPanicInWithTags(t *testing.T) {
	inMemory(t, func(t *testing.T, f *fleet) {
		c := f.instance(corral.WithTags(func(p *product) []string { return []string{p.Name} }))
		_, err := corral.GetOrFetch(bg, c, "k", day, fetchOf[*product](nil))
		require.ErrorContains(t, err, "panicked")
		require.ErrorContains(t, corral.Set[*product](bg, c, "k", nil, day), "WithTags panicked")
	})
}

func TestTagsPastTheLimits(t *testing.T) {
	var most []string
	for i := range 10_000 {
		most = append(most, idKey(i))
	}
	for cause, tags := range map[string][]string{
		"a tag is empty": {"t", ""},
		"a tag has 1025 bytes, and the limit is 1024": {strings.Repeat("x", 1025)},
		"over 10000 tags": append(most, "one more"),
	} {
		inMemory(t, func(t *testing.T, f *fleet) {
			c, withTags := f.instance(), corral.WithTags(func(int) []string { return tags[1:] })
			row := tagging(fetchOf(1), tags[0])
			assert.Equal(t, 1, get(t, c, "page", day, func(ctx context.Context) (int, error) {
				return corral.GetOrFetch(ctx, c, "row", day, row, withTags)
			}))
			assert.Equal(t, entry.Absent, f.stored("row").Kind)
			assert.Equal(t, entry.Absent, f.stored("page").Kind)
			assert.EqualValues(t, 2, c.Stats().Unstorable)
			assert.Contains(t, f.log.String(), cause)

			get(t, c, "most", day, tagging(fetchOf(1), most...))
			assert.Len(t, f.tagsOf("most"), len(most))
			require.ErrorContains(t, corral.Set(bg, c, "most", 2, day, corral.WithTags(func(int) []string { return tags })), cause)
			assert.Equal(t, entry.Absent, f.stored("most").Kind)
			if len(tags) < len(most) {
				require.ErrorContains(t, c.DeleteTags(bg, tags...), cause)
			}
		})
	}
}

func TestWarmGoesOnPastARefusedTag(t *testing.T) {
	inMemory(t, func(t *testing.T, f *fleet) {
		ids := func(yield func(int, error) bool) { _ = yield(0, nil) && yield(1, nil) }
		fetch := func(context.Context, []int) (map[int]string, error) { return map[int]string{0: "", 1: "t"}, nil }
		progress, err := corral.Warm(bg, f.instance(), ids, idKey, day, fetch, corral.Pace{Batch: 1}, corral.WithTags(func(s string) []string { return []string{s} }))
		require.NoError(t, err)
		assert.Equal(t, corral.Progress{Seen: 2, Stored: 1, Failed: 1}, progress)
	})
}

func TestTagOutsideAFetchDoesNothing(t *testing.T) {
	inMemory(t, func(t *testing.T, f *fleet) {
		c := f.instance()
		var kept context.Context
		get(t, c, "k", day, func(ctx context.Context) (int, error) { kept = ctx; return 1, nil })
		for _, ctx := range []context.Context{nil, bg, kept} {
			corral.Tag(ctx, "t")
		}
		assert.Empty(t, f.tagsOf("k"))
	})
}
