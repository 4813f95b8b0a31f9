package recipes

import (
	"context"
	"database/sql"
	"log/slog"
	"time"

	"github.com/corralcache/corral"
)

type txKey struct{}

// WithTx runs fn in a database transaction, and commits that unless fn fails.
func WithTx(ctx context.Context, cache *corral.Cache, db *sql.DB, fn func(context.Context, *sql.Tx) error) error {
	return cache.Transaction(ctx, func(ctx context.Context) error {
		if tx, ok := ctx.Value(txKey{}).(*sql.Tx); ok {
			return fn(ctx, tx) // an outer WithTx commits it
		}
		tx, err := db.BeginTx(ctx, nil)
		if err != nil {
			return err
		}
		defer func() { _ = tx.Rollback() }()
		if err := fn(context.WithValue(ctx, txKey{}, tx), tx); err != nil {
			return err
		}
		return tx.Commit()
	})
}

// QueryRow asks the transaction that ctx is in, or else the pool.
func QueryRow(ctx context.Context, db *sql.DB, query string, args ...any) *sql.Row {
	if tx, ok := ctx.Value(txKey{}).(*sql.Tx); ok {
		return tx.QueryRowContext(ctx, query, args...)
	}
	return db.QueryRowContext(ctx, query, args...)
}

// NewSQLUsers returns a loader that may be read inside WithTx.
func NewSQLUsers(cache *corral.Cache, db *sql.DB) (*corral.Loader[string, User], error) {
	return corral.NewLoader(cache, userKey, 24*time.Hour, func(ctx context.Context, id string) (user User, err error) {
		err = QueryRow(ctx, db, "SELECT id, name FROM users WHERE id = $1", id).Scan(&user.ID, &user.Name)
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
