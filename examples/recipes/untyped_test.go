package recipes

import (
	"context"
	"database/sql"
	"fmt"
	"log/slog"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/corralcache/corral"
	"github.com/corralcache/corral/internal/testenv/redistest"
)

// sharesEntries checks that every way of reading finds what every way of writing has stored.
func sharesEntries[T any](t *testing.T, cache *corral.Cache, want T) {
	ctx, u := t.Context(), Untyped{cache}
	for name, write := range map[string]func(key string) error{
		"Set":              func(key string) error { return u.Set(ctx, key, want, time.Hour) },
		"Set of a pointer": func(key string) error { return u.Set(ctx, key, &want, time.Hour) },
		"typed Set":        func(key string) error { return corral.Set(ctx, cache, key, want, time.Hour) },
		"Take": func(key string) error {
			var dst T
			return u.Take(ctx, key, time.Hour, &dst, func(context.Context) error { dst = want; return nil })
		},
	} {
		key := fmt.Sprintf("%s %#v", name, want)
		require.NoError(t, write(key))
		for range 2 { // the second time there may be a local copy
			var got, taken T
			assert.NoError(t, u.Get(ctx, key, &got), key)
			assert.NoError(t, u.Take(ctx, key, time.Hour, &taken, func(context.Context) error { return errDown }), key)
			typed, _, err := corral.Get[T](ctx, cache, key)
			assert.NoError(t, err, key)
			assert.Equal(t, []T{want, want, want}, []T{got, taken, typed}, key)
		}
		require.NoError(t, u.Delete(ctx, key))
		assert.ErrorIs(t, u.Get(ctx, key, new(T)), ErrMiss)
	}
}

func TestUntypedSharesEntries(t *testing.T) {
	test := func(t *testing.T, cache *corral.Cache) {
		sharesEntries(t, cache, User{"1", "Ada"})
		sharesEntries(t, cache, &User{"1", "Ada"})
		sharesEntries(t, cache, map[string]int64{"a": 1<<62 + 1})
		sharesEntries(t, cache, 42)
		sharesEntries(t, cache, `a "string"`)
		sharesEntries(t, cache, "")
		sharesEntries(t, cache, "\xff")
		sharesEntries(t, cache, []byte{0, 255})
	}
	onBoth(t, test)
	t.Run("local", func(t *testing.T) {
		test(t, newService(t, redistest.Mini(t)).next(true).Cache)
	})
}

func TestUntypedGet(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		ctx, server := t.Context(), redistest.Bubble(t)
		client := server.Client(t)
		cache, err := corral.New(client, corral.WithNotFound(sql.ErrNoRows, time.Hour), corral.WithLogger(slog.New(slog.DiscardHandler)))
		require.NoError(t, err)
		defer func() { assert.NoError(t, cache.Close()) }()
		u, dst := Untyped{cache}, map[string]int{"before": 1}

		require.ErrorIs(t, u.Get(ctx, "key", &dst), ErrMiss)
		assert.Equal(t, corral.Stats{Misses: 1}, cache.Stats())
		gives(t, int64(0))(client.DBSize(ctx).Result())

		require.NoError(t, u.Set(ctx, "key", map[string]int{"after": 2}, time.Hour))
		require.NoError(t, u.Get(ctx, "key", &dst))
		assert.Equal(t, map[string]int{"after": 2}, dst)
		require.ErrorIs(t, u.Get(ctx, "key", new(int)), ErrMiss)
		for _, bad := range []any{nil, dst, (*string)(nil)} {
			require.ErrorContains(t, u.Get(ctx, "key", bad), "cannot fill")
		}

		require.ErrorIs(t, u.Take(ctx, "none", time.Hour, &dst, func(context.Context) error { return sql.ErrNoRows }), sql.ErrNoRows)
		require.ErrorIs(t, u.Get(ctx, "none", &dst), sql.ErrNoRows)

		server.SetDown(true)
		err = u.Get(ctx, "key", &dst)
		require.Error(t, err)
		require.NotErrorIs(t, err, ErrMiss)
		assert.Equal(t, map[string]int{"after": 2}, dst)
		time.Sleep(time.Minute) // go-redis stops dialling
	})
}

func TestAGetMadeOfTakeFailsOtherCallers(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		u, release := Untyped{newCache(t, nil)}, make(chan struct{})
		for _, fill := range []func(context.Context) error{
			func(context.Context) error { <-release; return ErrMiss },
			func(context.Context) error { return nil },
		} {
			go func() { assert.ErrorIs(t, u.Take(t.Context(), "key", time.Hour, new(int), fill), ErrMiss) }()
			synctest.Wait()
		}
		close(release)
		synctest.Wait()
	})
}
