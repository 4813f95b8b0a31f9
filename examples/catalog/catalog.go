package main

import (
	"context"
	"strconv"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/corralcache/corral"
)

const (
	productTTL   = 10 * time.Minute
	warmProducts = 10_000
)

// catalog is the repository behind the cache.
type catalog struct {
	repo     repository
	products *corral.Loader[int64, product]
}

// newCatalog gives the Loader its query once. It then merges the misses of
// separate requests into one query, and refreshes hot products in the background.
func newCatalog(db database) (catalog, error) {
	repo := repository{db}
	products, err := corral.NewBatchLoader(db.cache, productKey, productTTL, repo.products,
		// Without this, asking for an id that does not exist would always reach the database.
		corral.WithNotFound(corral.ErrNotFound, 30*time.Second),
		// An order pays the price that the product's page shows, so it needs no query for that.
		corral.WithTransactionHits(true))
	return catalog{repo, products}, err
}

// productKey puts "product" before the colon, which makes it the group in metrics.
func productKey(id int64) string { return "product:" + strconv.FormatInt(id, 10) }

// save changes a product and its price history together.
func (c catalog) save(ctx context.Context, p product) error {
	return c.repo.db.WithTx(ctx, func(ctx context.Context, tx pgx.Tx) error {
		if err := c.repo.save(ctx, tx, p); err != nil {
			return err
		}
		return c.repo.recordPrice(ctx, tx, p)
	})
}

// order buys one of each product, at the current prices.
func (c catalog) order(ctx context.Context, ids []int64) (o order, err error) {
	err = c.repo.db.WithTx(ctx, func(ctx context.Context, tx pgx.Tx) error {
		if o.ID, err = c.repo.newOrder(ctx, tx); err != nil {
			return err
		}
		products, err := c.products.GetMany(ctx, ids)
		if err != nil {
			return err
		}
		for _, id := range ids {
			p, ok := products[id]
			if !ok {
				return corral.ErrNotFound
			}
			if err := c.repo.addLine(ctx, tx, o.ID, p); err != nil {
				return err
			}
			o.TotalCents += p.PriceCents
		}
		return nil
	})
	return o, err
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
	return c.products.Warm(ctx, ids, corral.Pace{})
}
