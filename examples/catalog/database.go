package main

import (
	"context"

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

// WithTx runs fn in a transaction. A Delete under fn's context is repeated after the commit or rollback.
func (db database) WithTx(ctx context.Context, fn func(context.Context, pgx.Tx) error) error {
	return db.cache.Transaction(ctx, func(ctx context.Context) error {
		if tx, ok := ctx.Value(txKey{}).(pgx.Tx); ok {
			return fn(ctx, tx) // an outer WithTx commits it
		}
		return pgx.BeginFunc(ctx, db.primary, func(tx pgx.Tx) error {
			return fn(context.WithValue(ctx, txKey{}, tx), tx)
		})
	})
}

type querier interface {
	Query(ctx context.Context, sql string, args ...any) (pgx.Rows, error)
}

// reader chooses where a fetch sends its query.
func (db database) reader(ctx context.Context) querier {
	if tx, ok := ctx.Value(txKey{}).(pgx.Tx); ok {
		return tx // it sees its own writes, and a second connection could deadlock the pool
	}
	if corral.RecentlyChanged(ctx) {
		return db.primary // the replica may not have the change yet
	}
	return db.replica
}
