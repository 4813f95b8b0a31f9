package store

import (
	"cmp"
	"context"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/cespare/xxhash/v2"

	"github.com/corralcache/corral/internal/entry"
)

// This file has the rules of tags, for both Stores. A tag's key holds a token, which
// [Store.Invalidate] replaces. An entry is valid while its tags' keys have the tokens that it stores.

// Tags is what a [Store] does for tagged entries, beside checking the tags of all that it reads.
type Tags interface {
	// Moment returns the present, for ConfirmTags.
	Moment() Moment

	// ConfirmTags gives the entries of writes, whose fetch began at the given moment, their
	// tags' tokens, and makes the tags' keys outlast them. It shortens an entry that began under
	// a tag's mark. A write gets ErrRevoked if a tag may have been deleted since the moment,
	// or does not have the token that its entry names.
	ConfirmTags(writes []*Write, began Moment)

	// ReadTags returns what reading an entry with these tags would, but for its header.
	ReadTags(ctx context.Context, tags entry.Tags) Reading
}

// A Moment is a time, and a place among what one Store has seen of tags. The time of a
// deletion is known only to within a round trip, and the place settles most close cases.
type Moment struct {
	time   entry.Time
	serial uint64
}

const (
	// keepTag is how long a tag's key outlasts its last entry or deletion. So a tag
	// with no key has not been deleted in that time, unless the key was evicted.
	keepTag = 5 * time.Minute

	forEver      = 100 * 365 * 24 * time.Hour // PERSIST would be one more command for every ACL
	holdTries    = 3
	maxSightings = 1 << 14
)

// A heldTag is a tag that is about to be stored with some entries.
type heldTag struct {
	name string
	keep time.Duration // its key is to last at least so long

	// The outcome. Deleted is the latest time at which that can have been. With no token, it is to be asked for again.
	entry.TagState
	earliest entry.Time
	err      error

	order order
}

// An order says how a tag's last deletion stands to a Moment.
type order uint8

const (
	unsure order = iota
	before
	after
)

// tagHistory is what a Store remembers of the tags that were deleted lately.
type tagHistory struct {
	clock  *entry.Clock
	events Events
	hold   func([]*heldTag) // fills in their outcomes, and makes the keys that are missing

	serial    atomic.Uint64
	mu        sync.Mutex
	sightings map[uint64]sighting // by the hash of the tag
}

type sighting struct {
	token   uint64
	seen    uint64 // the serial at which that token was first seen
	deleted uint64 // the serial of this Store's last deletion, which no eviction can hide
}

// Moment implements [Tags].
func (h *tagHistory) Moment() Moment { return Moment{h.clock.Now(), h.serial.Load()} }

func (h *tagHistory) change(tag string, do func(*sighting)) {
	hash := xxhash.Sum64String(tag)
	h.mu.Lock()
	defer h.mu.Unlock()
	s, known := h.sightings[hash]
	if h.sightings == nil {
		h.sightings = map[uint64]sighting{}
	} else if !known && len(h.sightings) >= maxSightings {
		for other := range h.sightings { // which is one at random
			delete(h.sightings, other)
			break
		}
	}
	do(&s)
	h.sightings[hash] = s
}

func (h *tagHistory) deleting(tag string) {
	h.change(tag, func(s *sighting) { s.deleted = h.serial.Add(1) })
}

// saw notes tag's token, unless its deletion is too long ago to be in doubt.
func (h *tagHistory) saw(tag string, state entry.TagState) {
	if state.Deleted.Add(keepTag/2) < h.clock.Now() {
		return
	}
	h.change(tag, func(s *sighting) {
		if s.token != state.Token {
			s.token, s.seen = state.Token, h.serial.Add(1)
		}
	})
}

func (h *tagHistory) orderOf(t *heldTag, m Moment) order {
	h.mu.Lock()
	s := h.sightings[xxhash.Sum64String(t.name)]
	h.mu.Unlock()
	switch {
	case t.Token == 0:
		return unsure
	case s.deleted > m.serial:
		return after
	case s.token == t.Token && s.seen <= m.serial, t.Deleted < m.time:
		return before
	case t.earliest > m.time:
		return after
	}
	return unsure
}

// holdAll holds the tags of writes, and finds out which were deleted after m. It asks again
// where a round trip was too slow to tell.
func (h *tagHistory) holdAll(writes []*Write, m Moment) map[string]*heldTag {
	tags := map[string]*heldTag{}
	var open []*heldTag
	for _, w := range writes {
		for tag := range w.Entry.Tags.All() {
			t := tags[tag]
			if t == nil {
				t = &heldTag{name: tag}
				tags[tag], open = t, append(open, t)
			}
			t.keep = max(t.keep, min(cmp.Or(w.Keep, forEver), forEver)+keepTag)
		}
	}
	for try := 0; try < holdTries && len(open) > 0; try++ {
		h.hold(open)
		open = slices.DeleteFunc(open, func(t *heldTag) bool {
			t.order = h.orderOf(t, m)
			h.saw(t.name, t.TagState)
			return t.err != nil || t.order != unsure
		})
	}
	return tags
}

// ConfirmTags implements [Tags].
func (h *tagHistory) ConfirmTags(writes []*Write, began Moment) {
	tags := h.holdAll(writes, began)
	outdated := map[string]bool{}
	for _, w := range writes {
		h.giveTokens(w, tags, began.time, func(t *heldTag, token uint64) uint64 {
			if t.err == nil && token != 0 && token != t.Token {
				outdated[t.name], w.Err = true, cmp.Or(w.Err, ErrRevoked)
			} else if t.order != before {
				w.Err = cmp.Or(w.Err, ErrRevoked)
			}
			return t.Token
		})
	}
	for tag := range outdated { // or a local copy would pass its token on to the next fetch too
		h.events.Changed(entry.TagPrefix + tag)
	}
}

// confirmSet is ConfirmTags for a Set. Its value is not read from a replica, and
// it counts as having come before a deletion only if that is certain.
func (h *tagHistory) confirmSet(e *entry.Entry, keep, lag time.Duration, began Moment) (time.Duration, error) {
	if e.Tags == "" {
		return keep, nil
	}
	w := &Write{Entry: e, Keep: keep}
	tags := h.holdAll([]*Write{w}, began)
	h.giveTokens(w, tags, h.clock.Now().Add(lag), func(t *heldTag, _ uint64) uint64 {
		if t.order == after {
			return entry.NewToken()
		}
		return t.Token
	})
	return w.Keep, w.Err
}

// giveTokens completes w's tags, and shortens its entry if one has a mark beyond since.
func (h *tagHistory) giveTokens(w *Write, tags map[string]*heldTag, since entry.Time, tokenOf func(*heldTag, uint64) uint64) {
	e, mark := w.Entry, entry.Time(0)
	e.Tags = e.Tags.WithTokens(func(tag string, token uint64) uint64 {
		t := tags[tag]
		w.Err, mark = cmp.Or(w.Err, t.err), max(mark, t.Unsettled)
		return tokenOf(t, token)
	})
	if now := h.clock.Now(); mark > since {
		e.Shorten(now)
		e.Unsettled = max(e.Unsettled, mark)
		w.Keep = max(entry.Brief, e.Unsettled.Sub(now))
	}
}

// check returns got as its tags leave it. If one has been deleted, the entry is a Blank with
// their present tokens: a fetch that follows must find the same ones at its end.
func (h *tagHistory) check(got Reading, stateOf func(tag string) (entry.TagState, error)) Reading {
	e := &got.Entry
	for tag, token := range e.Tags.All() {
		state, err := stateOf(tag)
		if err != nil {
			return Reading{Err: err}
		}
		if state.Unsettled > e.Unsettled && state.Unsettled > h.clock.Now() {
			e.Unsettled = state.Unsettled
		}
		if state.Token != token || token == 0 {
			got.TagDeleted = true
			h.saw(tag, state)
		}
	}
	if got.TagDeleted {
		e.Kind, e.Payload, e.Expiry, e.NotAfter = entry.Blank, "", 0, 0
		e.Tags = e.Tags.WithTokens(func(tag string, _ uint64) uint64 {
			state, _ := stateOf(tag) // it has just been read
			return state.Token
		})
	}
	return got
}
