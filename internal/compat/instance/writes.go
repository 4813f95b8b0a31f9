package main

// This file has what no release can compile.

import (
	"context"
	"log"
	"net/http"
	"os"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/corralcache/corral"
)

func init() {
	serveWrites = func(mux *http.ServeMux, client redis.UniversalClient) {
		serveTagged(mux, client)
		for tier, lag := range map[string]time.Duration{"prompt": 0, "lagging": ttl} {
			cache, err := corral.New(client, corral.WithPrefix(os.Args[2]), corral.WithReplicaLag(lag), corral.WithRedisTimeout(time.Minute))
			if err != nil {
				log.Fatal(err)
			}
			at := "/" + tier + "/struct/"
			mux.Handle(at+"{call}/{key}", calls(cache, newRow, row.name))
			mux.HandleFunc(at+"Expire/{key}", func(w http.ResponseWriter, r *http.Request) {
				answer(w, "", cache.Expire(r.Context(), r.PathValue("key")))
			})
			mux.HandleFunc(at+"DeleteTags/{tag}", func(w http.ResponseWriter, r *http.Request) {
				answer(w, "", cache.DeleteTags(r.Context(), r.PathValue("tag")))
			})
			// It deletes the key, and ends when the origin has answered.
			mux.HandleFunc(at+"Transaction/{key}", func(w http.ResponseWriter, r *http.Request) {
				answer(w, "", cache.Transaction(r.Context(), func(ctx context.Context) error {
					err := cache.Delete(ctx, r.PathValue("key"))
					if err == nil {
						_, err = askOrigin(r.FormValue("with"))
					}
					return err
				}))
			})
		}
	}
}

// serveTagged offers the values "row" and "v1" in the tier "tagged". Every value has the tag "t".
func serveTagged(mux *http.ServeMux, client redis.UniversalClient) {
	cache, err := corral.New(client, corral.WithPrefix(os.Args[2]), corral.WithNotFound(errNoRow, ttl), corral.WithRedisTimeout(time.Minute))
	if err != nil {
		log.Fatal(err)
	}
	tagged := corral.WithTags(func(row) []string { return []string{"t"} })
	serve(mux, "/tagged/row", cache, newRow, row.name, tagged)
	serve(mux, "/tagged/v1", cache, newRow, row.name, tagged, corral.WithVersion(1))
	mux.HandleFunc("/tagged/row/NotFound/{key}", func(w http.ResponseWriter, r *http.Request) {
		_, err := corral.GetOrFetch(r.Context(), cache, r.PathValue("key"), ttl, func(ctx context.Context) (row, error) {
			corral.Tag(ctx, "t")
			return row{}, errNoRow
		})
		answer(w, "", err)
	})
}
