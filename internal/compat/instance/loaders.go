package main

import (
	"context"
	"errors"
	"fmt"
	"log"
	"net/http"

	pb "google.golang.org/protobuf/cmd/protoc-gen-go/testdata/proto2"

	"github.com/corralcache/corral"
	"github.com/corralcache/corral/corralcodec"
)

// A wideRow is a row after a change to the struct.
type wideRow struct {
	Name  string
	Roles []struct{ Scopes map[string]*int }
}

func newWideRow(name string) wideRow { return wideRow{Name: name} }
func (r wideRow) name() string       { return r.Name }

// The well-known messages would not do: their fingerprints are only their names.
func newMessage(name string) *pb.FieldTestMessage { return &pb.FieldTestMessage{OptionalString: &name} }

func init() { routes = append(routes, serveLoaders) }

func serveLoaders(mux *http.ServeMux, at string, cache *corral.Cache) {
	msgpack, protobuf := corralcodec.MessagePack(), corralcodec.Protobuf()
	nameOf := (*pb.FieldTestMessage).GetOptionalString
	serve(mux, at+"row", cache, newRow, row.name)
	serve(mux, at+"wide", cache, newWideRow, wideRow.name)
	serve(mux, at+"v1", cache, newRow, row.name, corral.WithVersion(1))
	serve(mux, at+"v2", cache, newRow, row.name, corral.WithVersion(2))
	serve(mux, at+"msgpack", cache, newWideRow, wideRow.name, corral.WithCodec(msgpack))
	serve(mux, at+"protobuf", cache, newMessage, nameOf, corral.WithCodec(protobuf))
	serve(mux, at+"s2", cache, newWideRow, wideRow.name, corral.WithCodec(corralcodec.Compressed(nil)))
	serve(mux, at+"s2-msgpack", cache, newWideRow, wideRow.name, corral.WithCodec(corralcodec.Compressed(msgpack)))
	serve(mux, at+"s2-protobuf", cache, newMessage, nameOf, corral.WithCodec(corralcodec.Compressed(protobuf)))
}

// An id carries the origin's URL, because a loader's fetch sees no request.
type id struct{ key, with string }

// serve offers the plain calls at path, and loaders at path.single and path.batch.
func serve[T any](mux *http.ServeMux, path string, cache *corral.Cache, wrap func(string) T, unwrap func(T) string, opts ...corral.EntryOption) {
	key := func(i id) string { return i.key }
	single, singleErr := corral.NewLoader(cache, key, ttl, func(_ context.Context, i id) (T, error) {
		text, err := askOrigin(i.with)
		return wrap(text), err
	}, opts...)
	batch, batchErr := corral.NewBatchLoader(cache, key, ttl, func(_ context.Context, ids []id) (map[id]T, error) {
		values := map[id]T{}
		for _, i := range ids {
			if text, err := askOrigin(i.with); err == nil {
				values[i] = wrap(text)
			} else if !errors.Is(err, errNoRow) {
				return nil, err
			}
		}
		return values, nil
	}, opts...)
	if err := errors.Join(singleErr, batchErr); err != nil {
		log.Fatal(err)
	}
	mux.Handle(path+"/{call}/{key}", calls(cache, wrap, unwrap, opts...))
	mux.Handle(path+".single/{call}/{key}", loaderCalls(single, wrap, unwrap))
	mux.Handle(path+".batch/{call}/{key}", loaderCalls(batch, wrap, unwrap))
}

// loaderCalls is calls for a Loader. It keeps their names, so that one test can drive both.
func loaderCalls[T any](loader *corral.Loader[id, T], wrap func(string) T, unwrap func(T) string) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		ctx, i := r.Context(), id{r.PathValue("key"), r.FormValue("with")}
		var value T
		var err error
		switch call := r.PathValue("call"); call {
		case "GetOrFetch":
			value, err = loader.Get(ctx, i)
		case "GetOrFetchMany":
			var values map[id]T
			values, err = loader.GetMany(ctx, []id{i})
			value = values[i]
		case "Refresh":
			err = loader.Refresh(ctx, i)
		case "Set":
			err = loader.Set(ctx, i, wrap(i.with))
		case "Delete":
			err = loader.Delete(ctx, i)
		default:
			err = fmt.Errorf("no call %q", call)
		}
		answer(w, unwrap(value), err)
	}
}
