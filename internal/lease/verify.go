package lease

import (
	"context"
	"time"

	"github.com/corralcache/corral/internal/entry"
	"github.com/corralcache/corral/internal/flight"
	"github.com/corralcache/corral/internal/store"
)

// This file finds forgotten Deletes. A refresh that gets another value than the cached one
// is only a suspect, since a Delete comes after its commit. Every write changes the key's
// ID, so it is a mismatch if the key still has the refresh's ID a little later.

const (
	writeFollowsIn = 2 * time.Second
	lookMargin     = time.Second // for that look to reach Redis
	maxSuspects    = 1 << 14
)

// compare notes whether t's refresh has found a changed value. It then has w keep the key's ID for a while.
func (j *job) compare(t *task, res *flight.Result, w *store.Write) {
	// Only a lease on the entry itself shows that no write has come. A value with a hard expiry is meant to change.
	old := &t.Seen
	if !t.refreshOnly() || t.Token == 0 || t.Unsettled != 0 || old.Outdated || old.NotAfter != 0 || res.Entry.NotAfter != 0 {
		return
	}
	path, differs := j.call.Origin.Differs(old, res)
	if !differs {
		return
	}
	t.changed = &path
	quiet := entry.Sum(j.ReplicaLag, writeFollowsIn+lookMargin)
	if e := w.Entry; e == nil {
		w.Entry, w.Keep = blank(), quiet
	} else if e.RetryAfter = e.Written.Add(quiet); e.Expiry != 0 {
		e.RetryAfter = min(e.RetryAfter, e.Expiry-(e.Expiry-e.Written)/4) // or it would expire unrefreshed
	}
}

// awaitWrites reports those of the changed values that no write follows.
func (j *job) awaitWrites(tasks []*task, writes []store.Write) {
	var keys, paths []string
	var ids []uint64
	var tags []entry.Tags
	for i, t := range tasks {
		if w := &writes[i]; t.changed != nil && w.Err == nil && !w.Shortened {
			id := w.Entry.ID
			if t.Key != t.Name {
				id = sideID(t.Key[len(t.Name):])
			}
			keys, paths, ids = append(keys, t.Name), append(paths, *t.changed), append(ids, id)
			tags = append(tags, t.Seen.Tags+w.Entry.Tags)
		}
	}
	r := j.Runner
	if len(keys) == 0 || r.suspects.Load() >= maxSuspects {
		return
	}
	r.suspects.Add(int32(len(keys)))
	r.Goroutines.Go(func() {
		defer r.suspects.Add(-int32(len(keys)))
		if !r.Goroutines.Sleep(context.Background(), entry.Sum(r.ReplicaLag, writeFollowsIn)) {
			return
		}
		for i, got := range r.entries.ReadMany(r.Goroutines.Context(), keys) {
			if got.Entry.ID != ids[i] { // after an error the entry is absent
				continue
			}
			if got = r.entries.ReadTags(r.Goroutines.Context(), tags[i]); got.Err == nil && !got.TagDeleted {
				r.Reporter.Mismatch(keys[i], paths[i])
			}
		}
	})
}
