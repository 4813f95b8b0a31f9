package recipes

import (
	"context"
	"database/sql"
	"log/slog"
	"sync/atomic"
	"time"

	"github.com/corralcache/corral"
)

type txKey struct{ db *sql.DB }

// txOf returns the open transaction of db that ctx is in, or nil.
func txOf(ctx context.Context, db *sql.DB) *sql.Tx {
	if open, ok := ctx.Value(txKey{db}).(*atomic.Pointer[sql.Tx]); ok {
		return open.Load()
	}
	return nil
}

// WithTx runs fn in a database transaction, and commits that unless fn fails.
// Inside another WithTx it joins that one's transaction, so pass its error on.
func WithTx(ctx context.Context, cache *corral.Cache, db *sql.DB, fn func(context.Context, *sql.Tx) error) error {
	return cache.Transaction(ctx, func(ctx context.Context) error {
		if tx := txOf(ctx, db); tx != nil {
			return fn(ctx, tx)
		}
		tx, err := db.BeginTx(ctx, nil)
		if err != nil {
			return err
		}
		defer func() { _ = tx.Rollback() }()
		var open atomic.Pointer[sql.Tx]
		open.Store(tx)
		defer open.Store(nil) // somebody may keep the context
		if err := fn(context.WithValue(ctx, txKey{db}, &open), tx); err != nil {
			return err
		}
		return tx.Commit()
	})
}

// NewSQLUsers returns a loader that may be read inside WithTx.
func NewSQLUsers(cache *corral.Cache, db *sql.DB) (*corral.Loader[string, User], error) {
	return corral.NewLoader(cache, userKey, 24*time.Hour, func(ctx context.Context, id string) (user User, err error) {
		queryRow := db.QueryRowContext
		if tx := txOf(ctx, db); tx != nil {
			queryRow = tx.QueryRowContext
		}
		err = queryRow(ctx, "SELECT id, name FROM users WHERE id = $1", id).Scan(&user.ID, &user.Name)
		return user, err
	})
}

// SetName changes a user's name. It is called inside WithTx.
func SetName(ctx context.Context, cache *corral.Cache, tx *sql.Tx, id, name string) error {
	if _, err := tx.ExecContext(ctx, "UPDATE users SET name = $1 WHERE id = $2", name, id); err != nil {
		return err
	}
	if err := cache.Delete(ctx, userKey(id)); err != nil {
		slog.WarnContext(ctx, "the cached user is not deleted yet", "error", err)
	}
	return nil
}
