package main

import (
	"net/http"

	"github.com/corralcache/corral"
)

func init() { routes = append(routes, serveExpire) }

// serveExpire also offers the value "stale", which is served while it is refreshed.
func serveExpire(mux *http.ServeMux, at string, cache *corral.Cache) {
	serve(mux, at+"stale", cache, newRow, row.name, corral.WithStaleWhileRevalidate(ttl))
	mux.HandleFunc(at+"struct/Expire/{key}", func(w http.ResponseWriter, r *http.Request) {
		answer(w, "", cache.Expire(r.Context(), r.PathValue("key")))
	})
}
