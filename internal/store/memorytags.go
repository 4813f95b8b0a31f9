package store

import (
	"context"

	"github.com/corralcache/corral/internal/entry"
)

// In Memory, a tag's key is a record like any other: a Blank, whose ID is the token.

func (m *Memory) setTagLocked(key string, state entry.TagState, dropAt entry.Time) {
	m.setLocked(key, &entry.Entry{Kind: entry.Blank, ID: state.Token, Written: state.Deleted, Unsettled: state.Unsettled}, dropAt)
}

func (r *record) tagState() entry.TagState {
	if r.Kind != entry.Blank {
		return entry.TagState{}
	}
	return entry.TagState{Token: r.ID, Deleted: r.Written, Unsettled: r.Unsettled}
}

// readTag counts as a read, so that a tag is evicted no sooner than its entries.
func (m *Memory) readTag(tag string) (entry.TagState, error) {
	r := m.get(entry.TagPrefix + tag)
	r.countRead()
	return r.tagState(), nil
}

// ReadTags implements [Tags].
func (m *Memory) ReadTags(_ context.Context, tags entry.Tags) Reading {
	return m.check(Reading{Entry: entry.Entry{Tags: tags}}, m.readTag)
}

func (m *Memory) holdTags(tags []*heldTag) {
	m.mu.Lock()
	defer m.unlock()
	for _, t := range tags {
		key, now := entry.TagPrefix+t.name, m.clock.Now()
		r := m.get(key)
		if t.TagState = r.tagState(); t.Token == 0 {
			t.TagState = entry.TagState{Token: entry.NewToken(), Deleted: max(now.Add(-keepTag), m.forgot)}
		}
		r.countRead()
		t.earliest = t.Deleted
		m.setTagLocked(key, t.TagState, max(r.DropAt, now.Add(t.keep)))
	}
}

// deleteTagLocked does what deleteTagScript does, and reports whether the tag has a new token.
func (m *Memory) deleteTagLocked(tag string, action Action, till entry.Time) bool {
	key, now := entry.TagPrefix+tag, m.clock.Now()
	r := m.get(key)
	state, dropAt := r.tagState(), till.Add(keepTag)
	kept := action == Extend && state.Unsettled > now
	if kept {
		dropAt = max(dropAt, r.DropAt)
	} else {
		state = entry.TagState{Token: entry.NewToken(), Deleted: now}
		m.saw(tag, state)
	}
	if till > now {
		state.Unsettled = till
	}
	m.setTagLocked(key, state, dropAt)
	return !kept
}
