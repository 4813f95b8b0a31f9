package main

import (
	"context"
	"net/http"

	"github.com/corralcache/corral"
)

func init() {
	tiers["lagging"] = []corral.Option{corral.WithReplicaLag(ttl)}
	routes = append(routes, serveMarks)
}

func serveMarks(mux *http.ServeMux, at string, cache *corral.Cache) {
	mux.Handle(at+"struct/Transaction/{key}", transaction(cache, cache.Delete))
	mux.Handle(at+"struct/TransactionOnTag/{key}", transaction(cache, cache.DeleteTags))
	mux.Handle(at+"struct/RecentlyChanged/{key}", recentlyChanged(cache, false))
	mux.Handle(at+"struct/TagRecentlyChanged/{key}", recentlyChanged(cache, true))
}

// transaction invalidates the key, and ends when the origin has answered.
func transaction(cache *corral.Cache, invalidate func(context.Context, ...string) error) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		answer(w, "", cache.Transaction(r.Context(), func(ctx context.Context) error {
			err := invalidate(ctx, r.PathValue("key"))
			if err == nil {
				_, err = askOrigin(r.FormValue("with"))
			}
			return err
		}))
	}
}

// recentlyChanged is GetOrFetch, with a value that says whether RecentlyChanged was true.
// If tagged, the fetch has its key as a tag.
func recentlyChanged(cache *corral.Cache, tagged bool) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		key, with := r.PathValue("key"), r.FormValue("with")
		value, err := corral.GetOrFetch(r.Context(), cache, key, ttl, func(ctx context.Context) (row, error) {
			if tagged {
				corral.Tag(ctx, key)
			}
			source := " from a replica"
			if corral.RecentlyChanged(ctx) {
				source = " from the primary"
			}
			text, err := askOrigin(with)
			return newRow(text + source), err
		})
		answer(w, value.name(), err)
	}
}
