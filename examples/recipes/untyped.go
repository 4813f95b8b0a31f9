package recipes

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"reflect"
	"time"

	"github.com/corralcache/corral"
)

// ErrMiss is the error of Get for a key that has no value.
var ErrMiss = errors.New("the key is not cached")

// Untyped is a cache interface with no type parameters. Its options are those of corral.New.
type Untyped struct{ Cache *corral.Cache }

// Take puts the value of key in dst. If it is not cached, fill does that.
func (u Untyped) Take(ctx context.Context, key string, ttl time.Duration, dst any, fill func(context.Context) error) error {
	return u.Cache.Take(ctx, key, ttl, dst, fill)
}

// Set takes a value, or a pointer to it.
func (u Untyped) Set(ctx context.Context, key string, value any, ttl time.Duration) error {
	return corral.Set(ctx, u.Cache, key, value, ttl)
}

// Delete removes a key.
func (u Untyped) Delete(ctx context.Context, key string) error { return u.Cache.Delete(ctx, key) }

// Get puts the value of key in dst, in place of all that was there. It returns ErrMiss, Redis's
// error, or for a cached not-found answer the error of WithNotFound.
//
// It is not a Take whose fill returns ErrMiss. Callers of Take who missed the key at the same
// time would get that error too, and an outage of Redis would look like a miss.
//
// It reads only the default codec's entries. For another codec, or for a named string or byte
// slice type that Take stores, add a case for each type. Numbers in an interface are float64.
func (u Untyped) Get(ctx context.Context, key string, dst any) error {
	p := reflect.ValueOf(dst)
	if p.Kind() != reflect.Pointer || p.IsNil() {
		return fmt.Errorf("cannot fill a %T", dst)
	}
	switch dst := dst.(type) {
	case *string:
		return get(ctx, u.Cache, key, dst)
	case *[]byte:
		return get(ctx, u.Cache, key, dst)
	case *any:
		return get(ctx, u.Cache, key, dst)
	}
	var data json.RawMessage
	if err := get(ctx, u.Cache, key, &data); err != nil {
		return err
	}
	value := reflect.New(p.Type().Elem())
	if json.Unmarshal(data, value.Interface()) != nil {
		return ErrMiss // as an entry of another type is to corral
	}
	p.Elem().Set(value.Elem())
	return nil
}

func get[T any](ctx context.Context, cache *corral.Cache, key string, dst *T) error {
	value, found, err := corral.Get[T](ctx, cache, key)
	if err != nil {
		return err
	} else if !found {
		return ErrMiss
	}
	*dst = value
	return nil
}
