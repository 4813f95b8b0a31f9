package main

import (
	"context"
	"log/slog"

	"github.com/jackc/pgx/v5"
)

type product struct {
	ID         int64  `json:"id"`
	Name       string `json:"name"`
	PriceCents int64  `json:"price_cents"`
}

type order struct {
	ID         int64 `json:"id"`
	TotalCents int64 `json:"total_cents"`
}

// repository is the SQL. Where it changes a row, it deletes that row's key.
type repository struct{ db database }

// products leaves out the ids that do not exist.
func (r repository) products(ctx context.Context, ids []int64) (map[int64]product, error) {
	rows, err := r.db.reader(ctx).Query(ctx, "SELECT id, name, price_cents FROM products WHERE id = ANY($1)", ids)
	if err != nil {
		return nil, err
	}
	found := make(map[int64]product, len(ids))
	var p product
	_, err = pgx.ForEachRow(rows, []any{&p.ID, &p.Name, &p.PriceCents}, func() error {
		found[p.ID] = p
		return nil
	})
	return found, err
}

func (r repository) newestIDs(ctx context.Context, limit int) ([]int64, error) {
	rows, err := r.db.reader(ctx).Query(ctx, "SELECT id FROM products ORDER BY updated_at DESC LIMIT $1", limit)
	if err != nil {
		return nil, err
	}
	return pgx.CollectRows(rows, pgx.RowTo[int64])
}

// save creates or replaces p.
func (r repository) save(ctx context.Context, tx pgx.Tx, p product) error {
	_, err := tx.Exec(ctx, `INSERT INTO products (id, name, price_cents) VALUES ($1, $2, $3)
		ON CONFLICT (id) DO UPDATE SET name = $2, price_cents = $3, updated_at = now()`, p.ID, p.Name, p.PriceCents)
	if err != nil {
		return err
	}
	if err := r.db.cache.Delete(ctx, productKey(p.ID)); err != nil {
		// The row is what counts, and the cache deletes the key when Redis is back.
		slog.WarnContext(ctx, "a cached product may be out of date", "error", err)
	}
	return nil
}

func (r repository) recordPrice(ctx context.Context, tx pgx.Tx, p product) error {
	_, err := tx.Exec(ctx, "INSERT INTO price_history (product_id, price_cents) VALUES ($1, $2)", p.ID, p.PriceCents)
	return err
}

func (r repository) newOrder(ctx context.Context, tx pgx.Tx) (id int64, err error) {
	err = tx.QueryRow(ctx, "INSERT INTO orders DEFAULT VALUES RETURNING id").Scan(&id)
	return id, err
}

func (r repository) addLine(ctx context.Context, tx pgx.Tx, orderID int64, p product) error {
	_, err := tx.Exec(ctx, "INSERT INTO order_lines (order_id, product_id, price_cents) VALUES ($1, $2, $3)", orderID, p.ID, p.PriceCents)
	return err
}
