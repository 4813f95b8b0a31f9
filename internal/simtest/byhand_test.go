package simtest

import (
	"context"
	"encoding/json"
	"time"

	"github.com/redis/go-redis/v9"
	"golang.org/x/sync/singleflight"
)

const (
	getBudget = 100 * ms
	setBudget = time.Second
)

// byHand is what a careful programmer writes without corral.
type byHand struct {
	world   *world
	client  *redis.Client
	ttl     time.Duration
	flights singleflight.Group
	places  chan struct{} // nil without a limit
}

// handWritten returns n instances that each make limit queries at a time, or any number if it is 0.
func (w *world) handWritten(n, limit int) (f fleet) {
	for range n {
		options := w.redis.clientOptions(n)
		options.ContextTimeoutEnabled = true // or go-redis ignores the budgets
		h := &byHand{world: w, client: w.client(options), ttl: w.ttl}
		if limit > 0 {
			h.places = make(chan struct{}, limit)
		}
		f = append(f, h.get)
	}
	return f
}

func (h *byHand) get(ctx context.Context, id int) (row, error) {
	began := time.Now()
	r, ok := h.read(ctx, id)
	if took := time.Since(began); took > getBudget { // the comparison would be unfair
		h.world.t.Errorf("a GET took %v, which is over its budget", took)
	}
	if ok {
		return r, nil
	}
	return h.share(ctx, id)
}

func (h *byHand) read(ctx context.Context, id int) (r row, ok bool) {
	ctx, cancel := context.WithTimeout(ctx, getBudget)
	defer cancel()
	data, err := h.client.Get(ctx, keyOf(id)).Bytes()
	ok = err == nil && json.Unmarshal(data, &r) == nil
	return r, ok
}

func (h *byHand) share(ctx context.Context, id int) (row, error) {
	select {
	case result := <-h.flights.DoChan(keyOf(id), func() (any, error) { return h.fetch(ctx, id) }):
		return result.Val.(row), result.Err
	case <-ctx.Done():
		return row{}, ctx.Err()
	}
}

func (h *byHand) fetch(ctx context.Context, id int) (row, error) {
	if h.places != nil {
		select {
		case h.places <- struct{}{}:
			defer func() { <-h.places }()
		case <-ctx.Done():
			return row{}, ctx.Err()
		}
	}
	r, err := h.world.origin.one(ctx, id)
	if err == nil {
		go h.write(r)
	}
	return r, err
}

func (h *byHand) write(r row) {
	ctx, cancel := context.WithTimeout(context.Background(), setBudget)
	defer cancel()
	if data, err := json.Marshal(r); err == nil {
		h.client.Set(ctx, keyOf(r.ID), data, h.ttl)
	}
}
