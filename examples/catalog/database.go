package main

import (
	"context"
	"sync/atomic"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/corralcache/corral"
)

// database is PostgreSQL and the cache in front of it.
type database struct {
	primary, replica *pgxpool.Pool // the same pool, if there is no replica
	cache            *corral.Cache
}

type txKey struct{}

// txOf returns the open transaction that ctx is in, or nil.
func txOf(ctx context.Context) pgx.Tx {
	if open, ok := ctx.Value(txKey{}).(*atomic.Pointer[pgx.Tx]); ok {
		if tx := open.Load(); tx != nil {
			return *tx
		}
	}
	return nil
}

// WithTx runs fn in a transaction. A Delete under fn's context is repeated after the commit or rollback.
// Inside another WithTx it joins that one's transaction, so pass its error on.
func (db database) WithTx(ctx context.Context, fn func(context.Context, pgx.Tx) error) error {
	return db.cache.Transaction(ctx, func(ctx context.Context) error {
		if tx := txOf(ctx); tx != nil {
			return fn(ctx, tx)
		}
		return pgx.BeginFunc(ctx, db.primary, func(tx pgx.Tx) error {
			var open atomic.Pointer[pgx.Tx]
			open.Store(&tx)
			defer open.Store(nil) // somebody may keep the context
			return fn(context.WithValue(ctx, txKey{}, &open), tx)
		})
	})
}

type querier interface {
	Query(ctx context.Context, sql string, args ...any) (pgx.Rows, error)
}

// reader chooses where a fetch sends its query.
func (db database) reader(ctx context.Context) querier {
	if tx := txOf(ctx); tx != nil {
		return tx // it sees its own writes, and a second connection could deadlock the pool
	}
	if corral.RecentlyChanged(ctx) {
		return db.primary // the replica may not have the change yet
	}
	return db.replica
}
