package corral

import (
	"context"
	"fmt"
	"reflect"
	"time"

	"github.com/corralcache/corral/internal/codec"
)

// Take is [GetOrFetch] for an interface that fills a destination. dst is a pointer. If
// key has a value, Take puts it in dst, in place of all that was there. If not, it calls
// fill, which is to fill dst, and caches what dst then holds. So start with an empty dst.
// Take of a *T shares entries with the typed calls for T. Under corralcodec.Protobuf, dst
// may be the message itself.
//
// Unlike a fetch, fill has always ended when Take returns, so it may use anything of the
// request. But other callers get its result, so outside a [Cache.Transaction] it must not read
// uncommitted rows or an older snapshot. It may run on another goroutine.
// Give [SetTTL], [ExpireAt] and [Tag] the context that it gets.
//
// That context ends when ctx does. The result is then dropped, and the fill of another
// caller takes over. So nothing runs in the background, whatever the options, and a fill
// that is slower than all of its callers' deadlines is never cached. If fill ignores its
// context, Take overruns its deadline.
//
// If Take fails, it puts back what dst held, except for changes that fill has made through
// a pointer, a map or a slice in it.
func (c *Cache) Take(ctx context.Context, key string, ttl time.Duration, dst any,
	fill func(context.Context) error, opts ...EntryOption) error {
	if fill == nil {
		return errNilFetch
	}
	if err := c.check(ctx, key); err != nil {
		return err
	}
	var k call[codec.Untyped]
	if err := k.apply(c, ttl, opts); err != nil {
		return err
	}
	d, err := destinationOf(dst)
	if err != nil {
		return err
	}
	if err := k.use(d.codec(k.codec)); err != nil {
		return err
	}

	r := reading[codec.Untyped]{key: key}
	if uncached(ctx) {
		r.value, r.err = k.withOrigin(fetchOne(d.filledBy(fill))).serveOneUncached(ctx, r)
	} else {
		kept, now := c.localCopy(ctx, key)
		if b := k.read(ctx, &r, kept, now); k.needsOrigin(&r) {
			r = k.withOrigin(fetchConfined(ctx, d.filledBy(fill))).serveOne(ctx, b, r)
		}
		k.served(ctx, &r)
	}
	d.finish(r.value, r.err)
	return r.err
}

// A destination is what Take's dst points to.
type destination struct {
	target  reflect.Value
	before  reflect.Value // a shallow copy of target, if a fill may have changed it
	message bool          // the codec takes a pointer to target's type, and not the type itself
}

func destinationOf(dst any) (destination, error) {
	p := reflect.ValueOf(dst)
	switch {
	case p.Kind() != reflect.Pointer:
		return destination{}, fmt.Errorf("corral: Take's dst must be a pointer, not %T", dst)
	case p.IsNil():
		return destination{}, fmt.Errorf("corral: Take's dst is a nil %T", dst)
	case p.Elem().Kind() == reflect.Interface && p.Elem().Elem().Kind() == reflect.Pointer:
		// A hit would replace the pointer, and leave empty what it points to.
		return destination{}, fmt.Errorf("corral: Take's dst points to an interface that holds a %T; pass that pointer itself", p.Elem().Interface())
	}
	return destination{target: p.Elem()}, nil
}

// codec returns custom as a codec for d's values.
func (d *destination) codec(custom Codec) (codec.Of[codec.Untyped], error) {
	values, refusal := codec.ForType(d.target.Type(), custom)
	if refusal != nil {
		if byPointer, err := codec.ForType(d.target.Addr().Type(), custom); err == nil {
			d.message = true
			return byPointer, nil
		}
	}
	return values, refusal
}

// filledBy returns fill as a fetch function. Each run finds d as the caller gave it.
func (d *destination) filledBy(fill func(context.Context) error) func(context.Context) (codec.Untyped, error) {
	d.before = codec.NewUntyped(d.target).Value()
	target, before, message := d.target, d.before, d.message
	return func(ctx context.Context) (codec.Untyped, error) {
		target.Set(before)
		if err := fill(ctx); err != nil {
			return codec.Untyped{}, err
		}
		filled := codec.NewUntyped(target)
		if message {
			filled = codec.NewUntyped(filled.Value().Addr())
		}
		return filled, nil
	}
}

// finish gives d its value, or if there is an error, what it had.
func (d *destination) finish(value codec.Untyped, err error) {
	switch {
	case err != nil && d.before.IsValid():
		d.target.Set(d.before)
	case err != nil:
	case !d.message:
		d.target.Set(value.Value())
	case value.Value().IsNil():
		d.target.SetZero()
	default:
		d.target.Set(value.Value().Elem())
	}
}
