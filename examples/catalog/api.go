package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"strconv"
	"strings"
	"time"

	"github.com/corralcache/corral"
)

const (
	maxIDs  = 100
	maxBody = 4 << 10
)

var errBadRequest = errors.New("bad request")

// api is the catalog over HTTP.
type api struct {
	catalog catalog
	timeout time.Duration
}

func (a api) handler() http.Handler {
	mux := http.NewServeMux()
	mux.Handle("GET /products/{id}", respond(a.timeout, a.get))
	mux.Handle("GET /products", respond(a.timeout, a.list))
	mux.Handle("PUT /products/{id}", respond(a.timeout, a.put))
	mux.Handle("POST /orders", respond(a.timeout, a.order))
	return mux
}

func (a api) get(ctx context.Context, r *http.Request) (product, error) {
	id, err := parseID(r.PathValue("id"))
	if err != nil {
		return product{}, err
	}
	return a.catalog.products.Get(ctx, id)
}

func (a api) list(ctx context.Context, r *http.Request) (map[int64]product, error) {
	ids, err := parseIDs(r)
	if err != nil {
		return nil, err
	}
	return a.catalog.products.GetMany(ctx, ids)
}

func (a api) order(ctx context.Context, r *http.Request) (order, error) {
	ids, err := parseIDs(r)
	if err != nil {
		return order{}, err
	}
	return a.catalog.order(ctx, ids)
}

func (a api) put(ctx context.Context, r *http.Request) (p product, err error) {
	if err := json.NewDecoder(r.Body).Decode(&p); err != nil {
		return p, fmt.Errorf("%w: %w", errBadRequest, err)
	}
	if p.ID, err = parseID(r.PathValue("id")); err != nil {
		return p, err
	}
	if p.Name == "" || strings.ContainsRune(p.Name, 0) || p.PriceCents < 0 {
		return p, fmt.Errorf("%w: a product needs a name without NULs, and a price of 0 or more", errBadRequest)
	}
	return p, a.catalog.save(ctx, p)
}

func parseIDs(r *http.Request) (ids []int64, err error) {
	for text := range strings.SplitSeq(r.URL.Query().Get("ids"), ",") {
		id, err := parseID(text)
		if err != nil {
			return nil, err
		}
		if ids = append(ids, id); len(ids) > maxIDs {
			return nil, fmt.Errorf("%w: more than %d ids", errBadRequest, maxIDs)
		}
	}
	return ids, nil
}

func parseID(text string) (int64, error) {
	id, err := strconv.ParseInt(text, 10, 64)
	if err != nil {
		return 0, fmt.Errorf("%w: an id must be a whole number", errBadRequest)
	}
	return id, nil
}

// respond runs endpoint with a deadline, and sends its result as JSON or its error as a status.
func respond[T any](timeout time.Duration, endpoint func(context.Context, *http.Request) (T, error)) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		ctx, cancel := context.WithTimeout(r.Context(), timeout)
		defer cancel()
		r.Body = http.MaxBytesReader(w, r.Body, maxBody)

		switch result, err := endpoint(ctx, r); {
		case err == nil:
			w.Header().Set("Content-Type", "application/json")
			_ = json.NewEncoder(w).Encode(result) // it fails only if the client has gone
		case errors.Is(err, errBadRequest):
			http.Error(w, err.Error(), http.StatusBadRequest)
		case errors.Is(err, corral.ErrNotFound):
			http.Error(w, "no such product", http.StatusNotFound)
		case errors.Is(err, corral.ErrOverloaded), errors.Is(err, context.DeadlineExceeded), ctx.Err() != nil:
			w.Header().Set("Retry-After", "1")
			http.Error(w, "try again later", http.StatusServiceUnavailable)
		default:
			slog.ErrorContext(ctx, "a request failed", "route", r.Pattern, "error", err)
			http.Error(w, "internal error", http.StatusInternalServerError)
		}
	}
}
