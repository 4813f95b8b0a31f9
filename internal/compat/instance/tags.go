package main

import (
	"context"
	"net/http"

	"github.com/corralcache/corral"
)

func init() { routes = append(routes, serveTags) }

// serveTags offers the values "tagged" and "tagged-v1", whose tags are "t" and their own names.
func serveTags(mux *http.ServeMux, at string, cache *corral.Cache) {
	tags := corral.WithTags(func(r row) []string { return []string{"t", r.Name} })
	serve(mux, at+"tagged", cache, newRow, row.name, tags)
	serve(mux, at+"tagged-v1", cache, newRow, row.name, tags, corral.WithVersion(1))

	// This fetch has the tags "t" and its key, even if it finds no row.
	mux.HandleFunc(at+"struct/Tag/{key}", func(w http.ResponseWriter, r *http.Request) {
		key, with := r.PathValue("key"), r.FormValue("with")
		value, err := corral.GetOrFetch(r.Context(), cache, key, ttl, func(ctx context.Context) (row, error) {
			corral.Tag(ctx, "t", key)
			text, err := askOrigin(with)
			return newRow(text), err
		})
		answer(w, value.name(), err)
	})
	mux.HandleFunc(at+"struct/DeleteTags/{tag}", func(w http.ResponseWriter, r *http.Request) {
		answer(w, "", cache.DeleteTags(r.Context(), r.PathValue("tag")))
	})
}
