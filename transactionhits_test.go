package corral_test

import (
	"context"
	"fmt"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/corralcache/corral"
)

var withHits = corral.WithTransactionHits(true)

// reads are the ways to read one key, whose fetch gives "fetched".
var reads = map[string]func(ctx context.Context, c *corral.Cache, key string, opts ...corral.EntryOption) (string, error){
	"GetOrFetch": func(ctx context.Context, c *corral.Cache, key string, opts ...corral.EntryOption) (string, error) {
		return corral.GetOrFetch(ctx, c, key, day, fetchOf("fetched"), opts...)
	},
	"Get": func(ctx context.Context, c *corral.Cache, key string, opts ...corral.EntryOption) (string, error) {
		value, found, err := corral.Get[string](ctx, c, key, opts...)
		if !found {
			value = "fetched"
		}
		return value, err
	},
	"Take": func(ctx context.Context, c *corral.Cache, key string, opts ...corral.EntryOption) (value string, err error) {
		err = c.Take(ctx, key, day, &value, func(context.Context) error { value = "fetched"; return nil }, opts...)
		return value, err
	},
	"GetOrFetchMany": func(ctx context.Context, c *corral.Cache, key string, opts ...corral.EntryOption) (string, error) {
		values, err := corral.GetOrFetchMany(ctx, c, []string{key}, sameKey, day, fetchedRows, opts...)
		return values[key], err
	},
	"Loader": func(ctx context.Context, c *corral.Cache, key string, opts ...corral.EntryOption) (string, error) {
		loader, err := corral.NewBatchLoader(c, sameKey, day, fetchedRows, opts...)
		if err != nil {
			return "", err
		}
		return loader.Get(ctx, key)
	},
}

func sameKey(id string) string { return id }

func fetchedRows(_ context.Context, ids []string) (map[string]string, error) {
	rows := map[string]string{}
	for _, id := range ids {
		rows[id] = "fetched"
	}
	return rows, nil
}

func assertReads(ctx context.Context, t *testing.T, c *corral.Cache, key, want string, opts ...corral.EntryOption) {
	t.Helper()
	for name, read := range reads {
		got, err := read(ctx, c, key, opts...)
		require.NoError(t, err, name)
		assert.Equal(t, want, got, "%s of %s", name, key)
	}
}

func TestTransactionHits(t *testing.T) {
	alsoInMemory(t, everywhere, func(t *testing.T, f *fleet) {
		c := f.instance(withHits)
		get(t, c, "cached", day, fetchOf("cached"))
		tx := open(bg, c)
		assertReads(tx.ctx, t, c, "cached", "cached")
		assert.EqualValues(t, len(reads), c.Stats().Hits)
		assertReads(tx.ctx, t, c, "absent", "fetched")
		assertReads(tx.ctx, t, c, "cached", "fetched", corral.WithTransactionHits(false))
		assertReads(corral.Bypass(tx.ctx), t, c, "cached", "fetched")
		bypassed := open(corral.Bypass(bg), c)
		assertReads(bypassed.ctx, t, c, "cached", "fetched")
		bypassed.end()

		ended, cancel := context.WithCancel(tx.ctx)
		cancel()
		for name, read := range reads {
			_, err := read(ended, c, "cached")
			require.ErrorIs(t, err, context.Canceled, name)
		}
		tx.end()
		assert.Equal(t, "committed", get(t, c, "absent", day, fetchOf("committed")))
		assert.EqualValues(t, 2, c.Stats().Misses, "those outside the transactions")
	})
}

// Another request puts the old row back after the write, and before the commit.
func TestNoHitOnWhatATransactionHasInvalidated(t *testing.T) {
	ways := map[string]func(context.Context, *corral.Cache, string) error{
		"DeleteTags":   func(ctx context.Context, c *corral.Cache, _ string) error { return c.DeleteTags(ctx, "tag") },
		"DeletePrefix": func(ctx context.Context, c *corral.Cache, _ string) error { return c.DeletePrefix(ctx, "row:") },
		"Delete":       writes["Delete"], "Expire": writes["Expire"], "Set": writes["Set"],
	}
	for name, write := range ways {
		for _, local := range []int64{0, 1 << 20} {
			t.Run(fmt.Sprint(name, local), func(t *testing.T) {
				alsoInMemory(t, inBubble, func(t *testing.T, f *fleet) {
					c := f.instance(withHits, corral.WithLocal(local))
					get(t, c, "other", day, taggedFetch("cached", "another tag"))
					outer, unrelated := open(bg, c), open(bg, c)
					writer, sibling := open(outer.ctx, c), open(outer.ctx, c)
					inner := open(writer.ctx, c)
					require.NoError(t, write(writer.ctx, f.peer(), "row:1")) // through another Cache
					pass(10 * time.Millisecond)
					get(t, c, "row:1", day, taggedFetch("old", "tag"))

					for _, tx := range []openTransaction{inner, writer, sibling, outer} {
						assertReads(tx.ctx, t, c, "row:1", "fetched")
						assertReads(tx.ctx, t, c, "other", "cached")
						assertReads(unrelated.ctx, t, c, "row:1", "old")
						tx.end()
						pass(10 * time.Millisecond)
						get(t, c, "row:1", day, taggedFetch("old", "tag"))
					}
					unrelated.end()
				})
			})
		}
	}
}

func TestTransactionHitStartsNoRefresh(t *testing.T) {
	alsoInMemory(t, inBubble, func(t *testing.T, f *fleet) {
		c := f.instance(withHits, corral.WithXFetch(1e18), corral.WithStaleWhileRevalidate(day), corral.WithHotRefresh(1), corral.WithVerification(1))
		for _, key := range []string{"fresh", "expired"} {
			require.NoError(t, corral.Set(bg, c, key, "cached", time.Hour))
		}
		require.NoError(t, corral.Set(bg, c, "stale", "cached", time.Second))
		require.NoError(t, c.Expire(bg, "expired"))
		pass(time.Minute)

		tx := open(bg, c)
		assertReads(tx.ctx, t, c, "fresh", "cached")
		pass(2 * time.Hour)
		assert.Zero(t, c.Stats().Fetches)
		assertReads(tx.ctx, t, c, "stale", "fetched")
		assertReads(tx.ctx, t, c, "expired", "fetched")
		tx.end()
	})
}

func TestTransactionHitsInABatch(t *testing.T) {
	alsoInMemory(t, inBubble, func(t *testing.T, f *fleet) {
		c := f.instance(withHits, corral.WithNotFound(errNoRows, day))
		get(t, c, "cached", day, fetchOf("cached"))
		get(t, c, "token", day, func(ctx context.Context) (string, error) {
			corral.ExpireAt(ctx, time.Now().Add(time.Second))
			return "cached", nil
		})
		require.ErrorIs(t, (<-begin(bg, c, "no row", func(context.Context) (string, error) { return "", errNoRows })).err, errNoRows)

		tx := open(bg, c)
		defer tx.end()
		var asked [][]string
		got, err := corral.GetOrFetchMany(tx.ctx, c, []string{"cached", "token", "no row", "absent"}, sameKey, day,
			func(ctx context.Context, ids []string) (map[string]string, error) {
				asked = append(asked, ids)
				time.Sleep(2 * time.Second)
				return fetchedRows(ctx, ids)
			})
		require.NoError(t, err)
		assert.Equal(t, map[string]string{"cached": "cached", "token": "fetched", "absent": "fetched"}, got)
		assert.Equal(t, [][]string{{"absent"}, {"token"}}, asked)
		require.ErrorIs(t, (<-begin(tx.ctx, c, "no row", fetchOf("fetched"))).err, errNoRows)
	})
}

func TestSlowHitsLeaveTimeForTheCommit(t *testing.T) {
	inBubble(t, func(t *testing.T, f *fleet) {
		c, tp := f.tapped(withHits)
		get(t, c, "k", day, fetchOf("cached"))
		tp.set(slowBy(20 * time.Millisecond))
		ctx, cancel := context.WithTimeout(bg, 300*time.Millisecond)
		defer cancel()
		began := time.Now()
		require.NoError(t, c.Transaction(ctx, func(ctx context.Context) error {
			for _, want := range []string{"cached", "cached", "fetched", "fetched"} {
				assert.Equal(t, outcome[string]{want, nil}, <-begin(ctx, c, "k", fetchOf("fetched")))
			}
			assertReads(ctx, t, c, "k", "fetched")
			assert.Equal(t, 50*time.Millisecond, time.Since(began))
			assert.EqualValues(t, 1, c.Stats().RedisErrors, "the read that was given up")
			return c.Delete(ctx, "k") // the writes' time is their own
		}))
	})
}
