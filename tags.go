package corral

import (
	"context"
	"fmt"
	"reflect"
	"runtime/debug"

	"github.com/corralcache/corral/internal/entry"
	"github.com/corralcache/corral/internal/lease"
	"github.com/corralcache/corral/internal/store"
)

// Tag gives a fetch's value tags, by which [Cache.DeleteTags] can invalidate it. Call it
// inside the fetch, at any point, with the fetch's context. In a batch it applies to every
// id, and it applies to a not-found answer too. Outside a fetch it does nothing.
//
// A fetch also takes on the tags of every entry that it reads with that context, by a hit
// or a miss. So a page that is built from tagged values needs no tags of its own.
//
// A tag is any text of 1 to 1,024 bytes, and a value may have 10,000, with those that
// it takes on. Past either limit the value is returned and logged, but not stored.
func Tag(ctx context.Context, tags ...string) {
	if ctx != nil {
		lease.Tag(ctx, tags)
	}
}

// WithTags gives each value the tags that the function returns for it, beside those of
// [Tag]. It is for batches, loaders and [Set]. T must be the call's type, or an interface
// that it implements. nil turns it off.
//
// The function is called as part of the fetch, so it must be safe for concurrent use, and
// capture nothing that is reused. A not-found answer has no value, and gets no tags from it.
func WithTags[T any](tags func(T) []string) EntryOption {
	return func(s settings) settings {
		if s.tagger = tagFunc[T](tags); tags == nil {
			s.tagger = nil
		}
		return s
	}
}

// A tagger is the function of WithTags, whatever its type.
type tagger interface {
	valueType() reflect.Type
	tagsAt(pointer any) []string
}

type tagFunc[T any] func(T) []string

func (tagFunc[T]) valueType() reflect.Type { return reflect.TypeFor[T]() }

func (f tagFunc[T]) tagsAt(pointer any) []string {
	v, _ := reflect.TypeAssert[T](reflect.ValueOf(pointer).Elem()) // it fails only for a nil interface
	return f(v)
}

// DeleteTags invalidates every entry that has one of tags, as [Cache.Delete] would, with one
// write for each tag. That includes the values of fetches that are under way, and have yet to
// name their tags. It fails, is retried and acts in a [Cache.Transaction] as Delete does.
//
// The entries stay in Redis until they expire or are replaced, but nobody is given them.
func (c *Cache) DeleteTags(ctx context.Context, tags ...string) error {
	if err := c.usable(ctx); err != nil {
		return err
	}
	keys := make([]string, len(tags))
	for i, tag := range tags {
		if err := entry.CheckTag(tag); err != nil {
			return fmt.Errorf("corral: delete tags: %w", err)
		}
		keys[i] = entry.TagPrefix + tag
	}
	c.report.deletedTags.Add(uint64(len(tags)))
	c.report.observe(ctx, Event{Kind: EventDeleteTags, Count: len(tags)})
	return c.invalidate(ctx, keys, store.Remove)
}

// checkTagger returns an error if k has a WithTags for another type.
func (k *call[T]) checkTagger() error {
	if k.tagger == nil || k.values.Type.Is(k.tagger.valueType()) {
		return nil
	}
	return fmt.Errorf("corral: WithTags is for values of type %s, and this call's are of type %s", k.tagger.valueType(), k.values.Type)
}

// tagsOf returns the tags that WithTags gives v.
func (k *call[T]) tagsOf(v *T) (entry.Tags, error) {
	var tags entry.TagSet
	if k.tagger != nil {
		for _, tag := range k.tagger.tagsAt(k.values.Pointer(v)) {
			tags.Add(tag, 0)
		}
	}
	return tags.Tags()
}

// tagsToSet is tagsOf outside a fetch, where nothing else turns a panic into an error.
func (k *call[T]) tagsToSet(v *T) (tags entry.Tags, err error) {
	defer func() {
		if p := recover(); p != nil {
			err = fmt.Errorf("the function of WithTags panicked: %v\n%s", p, debug.Stack())
		}
	}()
	return k.tagsOf(v)
}

// passOnTags gives the fetch that ctx is of, if any, the tags of an entry that it has read.
func (c *Cache) passOnTags(ctx context.Context, e *entry.Entry) {
	if e.Tags != "" {
		c.fetches.ReadTagged(ctx, e.Tags)
	}
}
