package recipes

import (
	"context"
	"database/sql"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/DATA-DOG/go-sqlmock"
	_ "github.com/jackc/pgx/v5/stdlib"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/corralcache/corral"
	"github.com/corralcache/corral/internal/testenv/pgtest"
)

func TestWithTx(t *testing.T) {
	onBoth(t, func(t *testing.T, cache *corral.Cache) {
		db, mock, err := sqlmock.New()
		require.NoError(t, err)
		rows := newDatabase()
		users, err := NewUsers(cache, rows)
		require.NoError(t, err)
		mock.ExpectBegin()
		mock.ExpectExec("UPDATE").WithArgs("Augusta", "1").WillReturnResult(sqlmock.NewResult(0, 1))
		mock.ExpectCommit()
		mock.ExpectClose()

		require.NoError(t, WithTx(t.Context(), cache, db, func(ctx context.Context, tx *sql.Tx) error {
			require.NoError(t, SetName(ctx, cache, tx, "1", "Augusta"))
			gives(t, User{"1", "Ada"})(users.Get(t.Context(), "1")) // another request, before the commit
			rows.names["1"] = "Augusta"
			return nil
		}))
		gives(t, User{"1", "Augusta"})(users.Get(t.Context(), "1"))
		require.NoError(t, db.Close())
		require.NoError(t, mock.ExpectationsWereMet())
	})
}

const poolSize = 4

func TestWithTxOnPostgreSQL(t *testing.T) {
	db, err := sql.Open("pgx", pgtest.URL(pgtest.Start(t)))
	require.NoError(t, err)
	defer func() { require.NoError(t, db.Close()) }()
	db.SetMaxOpenConns(poolSize)

	onBoth(t, func(t *testing.T, cache *corral.Cache) {
		ctx, cancel := context.WithTimeout(t.Context(), time.Minute) // which ends a deadlock
		defer cancel()
		_, err := db.ExecContext(ctx, `DROP TABLE IF EXISTS users;
			CREATE TABLE users AS SELECT n::text AS id, 'old' AS name FROM generate_series(0, 20) AS n`)
		require.NoError(t, err)
		users, err := NewSQLUsers(cache, db)
		require.NoError(t, err)
		name := func(ctx context.Context, id string) string {
			user, err := users.Get(ctx, id)
			assert.NoError(t, err)
			return user.Name
		}
		const cached, uncached = "19", "20"
		name(ctx, cached)

		var requests sync.WaitGroup
		var begun atomic.Int32
		poolIsFull := make(chan struct{})
		for i := range 4 * poolSize {
			id := strconv.Itoa(i)
			requests.Go(func() {
				assert.NoError(t, WithTx(ctx, cache, db, func(ctx context.Context, _ *sql.Tx) error {
					if begun.Add(1) == poolSize {
						close(poolIsFull)
					}
					<-poolIsFull
					assert.Equal(t, "old", name(ctx, cached))
					assert.Equal(t, "old", name(ctx, uncached))
					err := WithTx(ctx, cache, db, func(ctx context.Context, tx *sql.Tx) error { return SetName(ctx, cache, tx, id, "new") })
					assert.Equal(t, "new", name(ctx, id), "it sees its own writes")
					return err
				}))
				assert.Equal(t, "new", name(ctx, id))
			})
		}
		requests.Wait()

		require.Equal(t, errDown, WithTx(ctx, cache, db, func(inside context.Context, tx *sql.Tx) error {
			require.NoError(t, SetName(inside, cache, tx, cached, "draft"))
			assert.Equal(t, "draft", name(inside, cached))
			assert.Equal(t, "old", name(ctx, cached), "nobody else does")
			return errDown
		}))
		assert.Equal(t, "old", name(ctx, cached))
	})
}
