package corral

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"reflect"
	"time"

	"github.com/corralcache/corral/internal/budget"
	"github.com/corralcache/corral/internal/codec"
	"github.com/corralcache/corral/internal/entry"
	"github.com/corralcache/corral/internal/store"
)

// Set stores value under key for about ttl, or without expiry if ttl is 0 or
// less, as redis.KeepTTL is. ttl is jittered, as a fetch's is. Like [Cache.Delete],
// Set stops fetches that are under way from storing their results.
//
// If T is an interface, Set goes by the type of what it holds, so typed calls find the entry.
//
// If Redis fails, value cannot be encoded or its tags are past the limits, Set returns
// the error and deletes the old entry, as Delete would. If ctx ends first, Set returns
// ctx's error and the write is carried out all the same.
func Set[T any](ctx context.Context, c *Cache, key string, value T, ttl time.Duration, opts ...EntryOption) error {
	if reflect.TypeFor[T]().Kind() == reflect.Interface && any(value) != nil {
		return c.setHeld(ctx, key, codec.Held(value), ttl, opts)
	}
	var k call[T]
	if err := k.initFor(ctx, c, key, ttl, opts); err != nil {
		return err
	}
	return k.set(ctx, key, value)
}

// setHeld is Set for what an interface holds.
func (c *Cache) setHeld(ctx context.Context, key string, value reflect.Value, ttl time.Duration, opts []EntryOption) error {
	var k call[codec.Untyped]
	if err := c.check(ctx, key); err != nil {
		return err
	}
	if err := k.apply(c, ttl, opts); err != nil {
		return err
	}
	if err := k.use(codec.ForHeld(value, k.codec)); err != nil {
		return errors.Join(err, c.Delete(ctx, key)) // it is this value that is refused
	}
	return k.set(ctx, key, codec.NewUntyped(value))
}

func (k *call[T]) set(ctx context.Context, key string, value T) error {
	c := k.c
	if inTransaction(ctx) {
		return c.Delete(ctx, key)
	}
	e, err := k.encode(&value)
	if err == nil {
		e.Tags, err = k.tagsToSet(&value)
	}
	if err = cmp.Or(err, k.values.Fits(&e)); err != nil {
		return errors.Join(fmt.Errorf("corral: set: %w", err), c.Delete(ctx, key))
	}
	keep := k.seal(&e, k.chooseTTL(key), 0)
	if e.Expiry != 0 {
		// No fetch has been timed. Without a guess, XFetch would let a hot key expire.
		e.Delta = min(e.Expiry.Sub(e.Written)/50, 100*time.Millisecond)
	}
	keys := []string{key}
	c.fetches.Flights.Revoke(keys)
	if err := c.written(ctx, "set", keys, c.store.Set(ctx, key, &e, keep)); err != nil {
		return err
	}
	c.seen.add(key)
	k.wrote(ctx, key, "set", &e)
	return nil
}

// encode returns an entry that holds v, and warns of what the codec loses of it.
func (k *call[T]) encode(v *T) (entry.Entry, error) {
	e, err := k.values.Encode(*v)
	if err != nil {
		return e, err
	}
	for _, path := range codec.Audit(&k.c.auditor, k.values, v, &e) {
		k.c.report.warn("corral: part of a value does not survive the codec, on a miss as on a hit",
			"type", k.values.Type.String(), "field", path, "remedy", "see corral's docs/values.md#lost-fields")
	}
	if k.codec != nil {
		k.c.report.codecs.add(k.values.ID, k.values.Name())
	}
	e.Codec, e.Shaped = k.codecID, k.codecID != k.values.ID
	return e, nil
}

// Delete removes keys. Call it after the change to the origin has committed. Once
// it has returned nil, no call that starts later, on any instance, returns a value
// whose fetch began before it.
//
// If it fails it returns the error, and deletes the keys when Redis is back. Until
// then this instance does not serve their old entries, though others may. At most
// 50,000 keys wait like that; more are counted in [Stats] and logged. If ctx ends
// first, Delete returns ctx's error and the keys are deleted all the same.
func (c *Cache) Delete(ctx context.Context, keys ...string) error {
	return c.invalidate(ctx, keys, store.Remove)
}

// Expire makes the entries of keys stale, where [Cache.Delete] would make every reader wait.
// Readers with [WithStaleWhileRevalidate] are served the old value while one refresh runs. For
// the others it is a miss, with the old value to fall back on under [WithStaleIfError].
//
// A fetch that is under way still stores its value, as a stale one. So the value advances
// however often Expire is called. If Expire fails it is as if Delete had, and under
// [WithoutLock] it is Delete.
func (c *Cache) Expire(ctx context.Context, keys ...string) error {
	return c.invalidate(ctx, keys, store.Outdate)
}

func (c *Cache) invalidate(ctx context.Context, keys []string, action store.Action) (err error) {
	if err := c.usable(ctx); err != nil {
		return err
	}
	for _, key := range keys {
		if err := checkKey(key); err != nil {
			return err
		}
	}
	how := store.Invalidation{Action: action}
	t := scopeOf(ctx).transaction
	if t.addKeys(c, keys, action) {
		how.Hold = c.marks.length()
	}
	t.wait(forWrites, func(until time.Time) { err = c.invalidateNow(ctx, until, keys, how) })
	return err
}

var errNoTimeLeft = fmt.Errorf("the transaction has no more time to wait for Redis, and the write goes on: %w", context.DeadlineExceeded)

// invalidateNow waits for Redis for as long as ctx and until allow.
func (c *Cache) invalidateNow(ctx context.Context, until time.Time, keys []string, how store.Invalidation) error {
	operation := "delete"
	if how.Action == store.Outdate {
		operation = "expire"
		c.fetches.Flights.RevokeUnleased(keys)
	} else {
		c.hot.drop(keys)
		c.fetches.Flights.Revoke(keys)
	}
	limited := c.limit(ctx, until)
	defer budget.End(limited)
	err := c.store.Invalidate(limited, keys, how)
	if errors.Is(err, context.DeadlineExceeded) && limited.Err() != nil && ctx.Err() == nil {
		err = errNoTimeLeft
	}
	return c.written(ctx, operation, keys, err)
}

// written returns the error of a write of keys. The store has evicted their local
// copies, unless the write is still under way.
func (c *Cache) written(ctx context.Context, operation string, keys []string, err error) error {
	if err == nil {
		return nil
	}
	for _, key := range keys {
		c.local.Evict(key)
	}
	if ctx.Err() == nil {
		c.report.StoreFailed(ctx, keys[0], err)
	}
	return c.storeError(operation, err)
}

// DeletePrefix deletes every entry whose key starts with prefix, as [Cache.Delete]
// would. The prefix is plain text, in which * and ? match only themselves, and it
// must not be empty. It comes after that of [WithPrefix]. Redis keys that are not
// entries are left alone.
//
// It scans every key in Redis twice, in small steps, so it takes time in proportion to
// the whole database and not to what it deletes. The second scan removes values that
// were built, during the first, from old entries under the prefix. For values that are
// built from those in turn, call it again.
//
// If it fails or ctx ends, some entries may be left, and it does not go on by
// itself. Call it again, with more time: each call starts from the beginning.
func (c *Cache) DeletePrefix(ctx context.Context, prefix string) error {
	if prefix == "" {
		return errors.New("corral: the prefix is empty")
	}
	if err := c.check(ctx, prefix); err != nil || scopeOf(ctx).transaction.addPrefix(c, prefix) {
		return err
	}
	return c.deletePrefixNow(ctx, prefix)
}

func (c *Cache) deletePrefixNow(ctx context.Context, prefix string) (err error) {
	for scan := 0; scan < 2 && err == nil; scan++ {
		c.hot.dropPrefix(prefix)
		c.fetches.Flights.RevokePrefix(prefix)
		err = c.store.DeletePrefix(ctx, prefix)
	}
	if err == nil {
		return nil
	}
	if ctx.Err() == nil {
		c.report.StoreFailed(ctx, "", err)
	}
	return fmt.Errorf("corral: delete prefix: incomplete, so call it again: %w", err)
}

// wrote reports that e was stored.
func (k *call[T]) wrote(ctx context.Context, key, cause string, e *entry.Entry) {
	c := k.c
	if len(c.observers) == 0 {
		return
	}
	event := Event{Kind: EventWrite, Key: key, Cause: cause, Outcome: "stored"}
	if e.Expiry != 0 {
		event.Duration = e.Expiry.Sub(e.Written)
	}
	c.report.observe(ctx, event)
	if k.countsReads() {
		c.report.observe(ctx, Event{Kind: EventReadRate, Key: key, Count: c.rates.meter.PerMinute(key)})
	}
}
