package lease

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"sync"

	"github.com/corralcache/corral/internal/entry"
	"github.com/corralcache/corral/internal/flight"
	"github.com/corralcache/corral/internal/store"
)

// This file collects a fetch's tags, and has the store confirm them before its values are stored.

// fetchTags are the tags of all the values of one fetch. Its goroutines may add to them at once.
type fetchTags struct {
	mu  sync.Mutex
	set entry.TagSet
}

func (t *fetchTags) get() (entry.Tags, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.set.Tags()
}

// Tag adds tags to ctx's fetch, if it has one.
func Tag(ctx context.Context, tags []string) {
	if run := runningIn(ctx, runningKey{}); run != nil {
		run.tags.mu.Lock()
		defer run.tags.mu.Unlock()
		for _, tag := range tags {
			run.tags.set.Add(tag, 0)
		}
	}
}

// ReadTagged gives ctx's fetch, if it has one, the tags of a value that it has been given by r's Cache.
func (r *Runner) ReadTagged(ctx context.Context, tags entry.Tags) {
	run := runningIn(ctx, runningKey{})
	if run == nil {
		return
	}
	if run.runner != r { // its tags' keys may be others
		tags = tags.WithTokens(func(string, uint64) uint64 { return 0 })
	}
	run.tags.mu.Lock()
	defer run.tags.mu.Unlock()
	run.tags.set.AddAll(tags)
}

// tagsUnsettled reports whether one of the tags that r has so far has a mark. It asks Redis, if there is time.
func (r *running) tagsUnsettled(ctx context.Context) bool {
	tags, err := r.tags.get()
	if tags == "" || err != nil || r.Outage {
		return false
	}
	if last := r.Call.Budget.LastMoment(); !last.IsZero() {
		var cancel context.CancelFunc
		ctx, cancel = context.WithDeadline(ctx, last)
		defer cancel()
	}
	got := r.runner.entries.ReadTags(ctx, tags)
	return got.Entry.Unsettled != 0 || errors.Is(got.Err, store.ErrPending) && r.runner.ReplicaLag > 0
}

// tagResult adds the fetch's tags to those of its result. An error has them too: it may be a driver's "no such row".
func (j *job) tagResult(res *flight.Result) {
	if !res.Fetched || res.Timeout > 0 {
		return
	}
	tags, err := j.fetched.tags, j.fetched.tagsErr
	switch own := res.Entry.Tags; {
	case tags == "":
		tags = own
	case own != "" && err == nil:
		var both entry.TagSet
		both.AddAll(tags)
		both.AddAll(own)
		tags, err = both.Tags()
	}
	res.Entry.Tags, res.Unstorable, res.TagsAt = tags, cmp.Or(res.Unstorable, err), j.running.Began()
}

// confirmTags returns those of writes, and of their tasks, that their tags allow. It adds the others to releases.
func (j *job) confirmTags(writes []store.Write, writers []*task, releases []store.Release) ([]store.Write, []*task, []store.Release) {
	var tagged []*store.Write
	for i := range writes {
		if w := &writes[i]; w.Entry != nil && w.Entry.Tags != "" {
			w.Entry = new(*w.Entry) // callers may be reading the result's
			w.Entry.Tags, tagged = expectSeen(w.Entry.Tags, writers[i].Seen.Tags), append(tagged, w)
		}
	}
	if len(tagged) == 0 {
		return writes, writers, releases
	}
	stamp := j.Flights.NextStamp()
	j.entries.ConfirmTags(tagged, j.running.moment)
	for i, t := range writers {
		w := &writes[i]
		if w.Entry == nil || w.Entry.Tags == "" {
			continue
		} else if w.Err == nil {
			t.Confirm(w.Entry, stamp)
			continue
		}
		w.Entry.Tags = w.Entry.Tags.Void() // nor is anything to be stored that is built from it
		t.Confirm(w.Entry, j.running.Began())
		if !errors.Is(w.Err, store.ErrRevoked) {
			// Nobody can use this entry. But it shows other instances its tags, so that while one's shard
			// is away they fetch at once, and do not wait in turn for holders who cannot store.
			if t.Token != 0 && !t.Seen.Answers() {
				t.unconfirmed, w.Err = w.Err, nil
				continue
			}
			j.Reporter.StoreFailed(j.call.Ctx, t.Name, w.Err)
		}
		if release := j.withhold(t, w.Err); t.Token != 0 {
			releases = append(releases, release)
		}
		writers[i] = nil
	}
	return slices.DeleteFunc(writes, func(w store.Write) bool { return w.Err != nil }), slices.DeleteFunc(writers, func(t *task) bool { return t == nil }), releases
}

// expectSeen gives tags the tokens that were seen before the fetch, where they have none. That
// shows a deletion whatever the clocks say, and even if the tag's key has been evicted since.
func expectSeen(tags, seen entry.Tags) entry.Tags {
	if seen == "" {
		return tags
	}
	tokens := map[string]uint64{}
	for tag, token := range seen.All() {
		tokens[tag] = token
	}
	return tags.WithTokens(func(tag string, token uint64) uint64 { return cmp.Or(token, tokens[tag]) })
}
