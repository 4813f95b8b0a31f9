// Instance offers a Cache's calls over HTTP, on loopback. It is built from each
// release and from the working tree, so this file uses only the first release's API.
// Each other file is named after a feature, and is left out for a release that lacks it.
//
// Usage: instance REDIS_ADDR PREFIX
package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log"
	"net"
	"net/http"
	"os"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/corralcache/corral"
)

const ttl = time.Hour

var errNoRow = errors.New("no such row")

type row struct{ Name string }

func newRow(name string) row { return row{name} }
func (r row) name() string   { return r.Name }

// tiers are the program's Caches, by name. A feature's file may add one.
var tiers = map[string][]corral.Option{
	"redis":  nil,
	"local":  {corral.WithLocal(1 << 20)},
	"prompt": nil, // for writes that "redis" is to learn of only through Redis
}

// routes each offer some calls of a Cache, under the path at. A feature's file adds its own.
var routes = []func(mux *http.ServeMux, at string, cache *corral.Cache){serveBasics}

func serveBasics(mux *http.ServeMux, at string, cache *corral.Cache) {
	mux.Handle(at+"struct/{call}/{key}", calls(cache, newRow, row.name))
	mux.Handle(at+"bytes/{call}/{key}", calls(cache, func(s string) []byte { return []byte(s) }, func(b []byte) string { return string(b) }))
	mux.Handle(at+"any/{call}/{key}", calls(cache, func(s string) any { return s }, func(v any) string { return fmt.Sprint(v) }))
	mux.Handle(at+"adaptive/{call}/{key}", calls(cache, newRow, row.name, corral.WithAdaptiveTTL(true)))
	mux.HandleFunc(at+"stats", func(w http.ResponseWriter, _ *http.Request) { _ = json.NewEncoder(w).Encode(cache.Stats()) })
}

func main() {
	client := redis.NewClient(&redis.Options{Addr: os.Args[1]})
	mux := http.NewServeMux()
	for tier, opts := range tiers {
		opts = append(opts, corral.WithPrefix(os.Args[2]), corral.WithLocalMaxAge(ttl), corral.WithNotFound(errNoRow, ttl),
			corral.WithRedisTimeout(time.Minute)) // a busy machine is not an outage
		cache, err := corral.New(client, opts...)
		if err != nil {
			log.Fatal(err)
		}
		for _, route := range routes {
			route(mux, "/"+tier+"/", cache)
		}
	}
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println("listening on", listener.Addr())
	log.Fatal(http.Serve(listener, mux))
}

// calls answers with a call's value or error. The parameter "with" is the value
// to set, or the URL to fetch one from.
func calls[T any](cache *corral.Cache, wrap func(string) T, unwrap func(T) string, opts ...corral.EntryOption) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		ctx, key, with := r.Context(), r.PathValue("key"), r.FormValue("with")
		fetch := func(context.Context) (T, error) {
			text, err := askOrigin(with)
			return wrap(text), err
		}
		var value T
		var err error
		switch call := r.PathValue("call"); call {
		case "Get":
			value, _, err = corral.Get[T](ctx, cache, key, opts...)
		case "GetOrFetch":
			value, err = corral.GetOrFetch(ctx, cache, key, ttl, fetch, opts...)
		case "GetOrFetchMany":
			var values map[string]T
			values, err = corral.GetOrFetchMany(ctx, cache, []string{key}, func(id string) string { return id }, ttl,
				func(ctx context.Context, _ []string) (map[string]T, error) {
					v, err := fetch(ctx)
					return map[string]T{key: v}, err
				}, opts...)
			value = values[key]
		case "Nested": // once the origin has answered, the fetch asks for the key that it named
			value, err = corral.GetOrFetch(ctx, cache, key, ttl, func(ctx context.Context) (T, error) {
				other, err := fetch(ctx)
				if err == nil {
					_, err = corral.GetOrFetch(ctx, cache, unwrap(other), ttl, fetch, opts...)
				}
				return other, err
			}, opts...)
		case "Refresh":
			err = corral.Refresh(ctx, cache, key, ttl, fetch, opts...)
		case "Set":
			err = corral.Set(ctx, cache, key, wrap(with), ttl, opts...)
		case "Delete":
			err = cache.Delete(ctx, key)
		default:
			err = fmt.Errorf("no call %q", call)
		}
		answer(w, unwrap(value), err)
	}
}

func answer(w io.Writer, value string, err error) {
	if err != nil {
		value = "error: " + err.Error()
	}
	_, _ = io.WriteString(w, value)
}

func askOrigin(url string) (string, error) {
	response, err := http.Get(url)
	if err != nil {
		return "", err
	}
	defer func() { _ = response.Body.Close() }()
	text, err := io.ReadAll(response.Body)
	if err == nil && len(text) == 0 {
		err = errNoRow
	}
	return string(text), err
}
