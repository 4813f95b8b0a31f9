package main

import (
	"context"
	"fmt"
	"net/http"

	pb "google.golang.org/protobuf/cmd/protoc-gen-go/testdata/proto2"

	"github.com/corralcache/corral"
	"github.com/corralcache/corral/corralcodec"
)

func init() { routes = append(routes, serveTake) }

// serveTake adds the call "Take" to some of the values, with their types and options.
func serveTake(mux *http.ServeMux, at string, cache *corral.Cache) {
	const call = "/Take/{key}"
	msgpack, protobuf := corralcodec.MessagePack(), corralcodec.Protobuf()
	nameOf := (*pb.FieldTestMessage).GetOptionalString
	mux.Handle(at+"struct"+call, take(cache, newRow, row.name))
	mux.Handle(at+"bytes"+call, take(cache, func(s string) []byte { return []byte(s) }, func(b []byte) string { return string(b) }))
	mux.Handle(at+"any"+call, take(cache, func(s string) any { return s }, func(v any) string { return fmt.Sprint(v) }))
	mux.Handle(at+"v1"+call, take(cache, newRow, row.name, corral.WithVersion(1)))
	mux.Handle(at+"msgpack"+call, take(cache, newWideRow, wideRow.name, corral.WithCodec(msgpack)))
	mux.Handle(at+"protobuf"+call, take(cache, newMessage, nameOf, corral.WithCodec(protobuf)))
	mux.Handle(at+"s2"+call, take(cache, newWideRow, wideRow.name, corral.WithCodec(corralcodec.Compressed(nil))))
}

func take[T any](cache *corral.Cache, wrap func(string) T, unwrap func(T) string, opts ...corral.EntryOption) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		var value T
		err := cache.Take(r.Context(), r.PathValue("key"), ttl, &value, func(context.Context) error {
			text, err := askOrigin(r.FormValue("with"))
			value = wrap(text)
			return err
		}, opts...)
		answer(w, unwrap(value), err)
	}
}
