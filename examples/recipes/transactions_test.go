package recipes

import (
	"context"
	"database/sql"
	"fmt"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/DATA-DOG/go-sqlmock"
	_ "github.com/jackc/pgx/v5/stdlib"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"gorm.io/driver/postgres"
	"gorm.io/gorm"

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

// A repository is one of the manual's ways to write and read users.
type repository struct {
	users   *corral.Loader[string, User]
	withTx  func(ctx context.Context, fn func(context.Context) error) error
	setName func(ctx context.Context, id, name string) error // in a withTx of its own
}

func onSQL(t *testing.T, cache *corral.Cache, db *sql.DB) repository {
	users, err := NewSQLUsers(cache, db)
	require.NoError(t, err)
	return repository{
		users: users,
		withTx: func(ctx context.Context, fn func(context.Context) error) error {
			return WithTx(ctx, cache, db, func(ctx context.Context, _ *sql.Tx) error { return fn(ctx) })
		},
		setName: func(ctx context.Context, id, name string) error {
			return WithTx(ctx, cache, db, func(ctx context.Context, tx *sql.Tx) error { return SetName(ctx, cache, tx, id, name) })
		},
	}
}

// hookedUser deletes its key in a hook, and reads itself there.
type hookedUser struct {
	User
	users *corral.Loader[string, User]
}

func (*hookedUser) TableName() string { return "users" }

func (u *hookedUser) AfterSave(tx *gorm.DB) error {
	if err := u.users.Delete(tx.Statement.Context, u.ID); err != nil {
		return err
	}
	got, err := u.users.Get(tx.Statement.Context, u.ID)
	if err == nil && got != u.User {
		return fmt.Errorf("the hook read %v", got)
	}
	return err
}

func onGORM(t *testing.T, cache *corral.Cache, pool *sql.DB) repository {
	db, err := gorm.Open(postgres.New(postgres.Config{Conn: pool}))
	require.NoError(t, err)
	users, err := corral.NewLoader(cache, userKey, time.Hour, func(ctx context.Context, id string) (user User, err error) {
		err = GormOf(ctx, db).Take(&user, "id = ?", id).Error
		return user, err
	})
	require.NoError(t, err)
	return repository{
		users: users,
		withTx: func(ctx context.Context, fn func(context.Context) error) error {
			return WithGormTx(ctx, cache, db, func(ctx context.Context, _ *gorm.DB) error { return fn(ctx) })
		},
		setName: func(ctx context.Context, id, name string) error {
			return WithGormTx(ctx, cache, db, func(_ context.Context, tx *gorm.DB) error {
				return tx.Save(&hookedUser{User{id, name}, users}).Error
			})
		},
	}
}

func TestTransactionsOnPostgreSQL(t *testing.T) {
	url := pgtest.URL(pgtest.Start(t))
	open := func() *sql.DB {
		db, err := sql.Open("pgx", url)
		require.NoError(t, err)
		t.Cleanup(func() { assert.NoError(t, db.Close()) })
		db.SetMaxOpenConns(poolSize)
		return db
	}
	db, another := open(), open()
	for name, on := range map[string]func(*testing.T, *corral.Cache, *sql.DB) repository{"sql": onSQL, "GORM": onGORM} {
		t.Run(name, func(t *testing.T) {
			onBoth(t, func(t *testing.T, cache *corral.Cache) {
				ctx, cancel := context.WithTimeout(t.Context(), time.Minute) // which ends a deadlock
				defer cancel()
				_, err := db.ExecContext(ctx, `DROP TABLE IF EXISTS users;
					CREATE TABLE users AS SELECT n::text AS id, 'old' AS name FROM generate_series(0, 20) AS n`)
				require.NoError(t, err)
				r := on(t, cache, db)
				r.testFullPool(ctx, t)
				r.testRollback(ctx, t, on(t, cache, another))
			})
		})
	}
}

func (r repository) name(ctx context.Context, t *testing.T, id string) string {
	user, err := r.users.Get(ctx, id)
	assert.NoError(t, err)
	return user.Name
}

const cachedID, uncachedID = "19", "20"

// Every connection is in a transaction before the first of them reads.
func (r repository) testFullPool(ctx context.Context, t *testing.T) {
	r.name(ctx, t, cachedID)
	var requests sync.WaitGroup
	var begun atomic.Int32
	poolIsFull := make(chan struct{})
	for i := range 4 * poolSize {
		id := strconv.Itoa(i)
		requests.Go(func() {
			assert.NoError(t, r.withTx(ctx, func(ctx context.Context) error {
				if begun.Add(1) == poolSize {
					close(poolIsFull)
				}
				<-poolIsFull
				assert.Equal(t, "old", r.name(ctx, t, cachedID))
				assert.Equal(t, "old", r.name(ctx, t, uncachedID))
				err := r.setName(ctx, id, "new")
				assert.Equal(t, "new", r.name(ctx, t, id), "it sees its own writes")
				return err
			}))
			assert.Equal(t, "new", r.name(ctx, t, id))
		})
	}
	requests.Wait()
}

func (r repository) testRollback(ctx context.Context, t *testing.T, another repository) {
	var kept context.Context
	require.Equal(t, errDown, r.withTx(ctx, func(inside context.Context) error {
		kept = inside
		require.NoError(t, r.setName(inside, cachedID, "draft"))
		require.NoError(t, another.setName(inside, uncachedID, "of another pool"))
		assert.Equal(t, "draft", r.name(inside, t, cachedID))
		assert.Equal(t, "old", r.name(ctx, t, cachedID), "nobody else does")
		return errDown
	}))
	assert.Equal(t, "old", r.name(ctx, t, cachedID))
	assert.Equal(t, "of another pool", r.name(corral.Bypass(kept), t, uncachedID))
	assert.NoError(t, r.setName(kept, cachedID, "later"))
}
