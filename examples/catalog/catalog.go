package main

import (
	"context"
	"log/slog"
	"strconv"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/corralcache/corral"
)

const (
	productTTL   = 10 * time.Minute
	warmProducts = 10_000
)

// Ids that do not exist are cached too, or asking for one would always reach the database.
var cacheNoRows = corral.WithNotFound(pgx.ErrNoRows, 30*time.Second)

// catalog is the repository behind the cache.
type catalog struct {
	repo  repository
	cache *corral.Cache
}

// productKey puts "product" before the colon, which makes it the group in metrics.
func productKey(id int64) string { return "product:" + strconv.FormatInt(id, 10) }

func (c catalog) product(ctx context.Context, id int64) (product, error) {
	return corral.GetOrFetch(ctx, c.cache, productKey(id), productTTL, func(ctx context.Context) (product, error) {
		return c.repo.product(ctx, id) // with the fetch's ctx, which outlives a caller who hangs up
	}, cacheNoRows)
}

// products shares its entries with product, and queries only for those that are missing.
func (c catalog) products(ctx context.Context, ids []int64) (map[int64]product, error) {
	return corral.GetOrFetchMany(ctx, c.cache, ids, productKey, productTTL, c.repo.products, cacheNoRows)
}

// save deletes the entry after the commit: any earlier, and a reader could cache the old row again.
func (c catalog) save(ctx context.Context, p product) error {
	saveErr := c.repo.save(ctx, p)

	// Delete even if that failed or the client has gone, because the commit may have gone through.
	if err := c.cache.Delete(context.WithoutCancel(ctx), productKey(p.ID)); err != nil {
		// The row is what counts, and the cache deletes the key when Redis is back.
		slog.WarnContext(ctx, "a cached product may be out of date", "error", err)
	}
	return saveErr
}

// warm caches the newest products. It skips those that are there, so every instance can call it.
func (c catalog) warm(ctx context.Context) (corral.Progress, error) {
	newest, err := c.repo.newestIDs(ctx, warmProducts)
	if err != nil {
		return corral.Progress{}, err
	}
	ids := func(yield func(int64, error) bool) {
		for _, id := range newest {
			if !yield(id, nil) {
				return
			}
		}
	}
	return corral.Warm(ctx, c.cache, ids, productKey, productTTL, c.repo.products, corral.Pace{}, cacheNoRows)
}
