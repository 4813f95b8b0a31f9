package recipes

import (
	"context"
	"sync/atomic"

	"gorm.io/gorm"

	"github.com/corralcache/corral"
)

type gormKey struct{ db *gorm.DB }

// GormOf returns the open transaction of db that ctx is in, or else db. Every fetch is to query that.
func GormOf(ctx context.Context, db *gorm.DB) *gorm.DB {
	if open, ok := ctx.Value(gormKey{db}).(*atomic.Pointer[gorm.DB]); ok {
		if tx := open.Load(); tx != nil {
			db = tx
		}
	}
	return db.WithContext(ctx)
}

// WithGormTx is WithTx for GORM. Inside another, it makes a savepoint.
func WithGormTx(ctx context.Context, cache *corral.Cache, db *gorm.DB, fn func(context.Context, *gorm.DB) error) error {
	return cache.Transaction(ctx, func(ctx context.Context) error {
		return GormOf(ctx, db).Transaction(func(tx *gorm.DB) error {
			var open atomic.Pointer[gorm.DB]
			open.Store(tx)
			defer open.Store(nil) // somebody may keep the context
			ctx := context.WithValue(ctx, gormKey{db}, &open)
			return fn(ctx, tx.WithContext(ctx)) // so that hooks get this context
		})
	})
}
