package store

import (
	"context"
	"errors"
	"strings"
	"sync/atomic"
	"time"

	"github.com/maypok86/otter/v2"

	"github.com/corralcache/corral/internal/entry"
	"github.com/corralcache/corral/internal/transport"
)

// This file reads tags' keys in Redis, if it can in the same round trip as their entries.

const (
	knownTagsBytes = 32 << 20
	knownOverhead  = 128
)

// knownTags remembers the tags that keys had when they were last read or written.
type knownTags struct {
	byKey atomic.Pointer[otter.Cache[string, entry.Tags]] // nil until there is one
}

func (k *knownTags) get(key string) (tags entry.Tags) {
	if byKey := k.byKey.Load(); byKey != nil {
		tags, _ = byKey.GetIfPresent(key)
	}
	return tags
}

func (k *knownTags) set(key string, tags entry.Tags) {
	if tags == k.get(key) {
		return
	}
	if k.byKey.Load() == nil {
		k.byKey.CompareAndSwap(nil, otter.Must(&otter.Options[string, entry.Tags]{
			MaximumWeight: knownTagsBytes,
			Weigher:       func(key string, tags entry.Tags) uint32 { return uint32(knownOverhead + len(key) + len(tags)) },
			Executor:      func(upkeep func()) { upkeep() }, // no goroutine that Close would have to stop
		}))
	}
	if tags == "" {
		k.byKey.Load().Invalidate(key)
	} else {
		k.byKey.Load().Set(strings.Clone(key), entry.Tags(strings.Clone(string(tags))))
	}
}

// tagReads has the place of each tag's GET among the commands of one round trip, or hiddenTag.
type tagReads map[string]int

const hiddenTag = -1

var errUnread = errors.New("the tag has not been read")

// askTags adds to cmds a read of each of tags that has none.
func (s *Redis) askTags(ctx context.Context, reads tagReads, cmds []transport.Command, tags entry.Tags, lane transport.Lane) []transport.Command {
	for tag := range tags.All() {
		if _, asked := reads[tag]; asked {
			continue
		}
		if full := s.tagKey(tag); s.hides(ctx, full[len(s.Prefix):]) {
			reads[tag] = hiddenTag
		} else {
			reads[tag], cmds = len(cmds), append(cmds, transport.Command{Key: full, Lane: lane})
		}
	}
	return cmds
}

// checkWith checks got's tags by the replies to cmds.
func (s *Redis) checkWith(got Reading, reads tagReads, cmds []transport.Command) Reading {
	return s.check(got, func(tag string) (entry.TagState, error) {
		switch at, asked := reads[tag]; {
		case !asked:
			return entry.TagState{}, errUnread
		case at == hiddenTag:
			return entry.TagState{}, ErrPending
		default:
			return TagStateIn(cmds[at].Reply)
		}
	})
}

// checkEarly checks got by the tags that were read beside it, in a round trip that began at
// asked. It reports false, and leaves got alone, if they must be read after it.
func (s *Redis) checkEarly(got *Reading, reads tagReads, cmds []transport.Command, asked entry.Time) bool {
	checked := s.checkWith(*got, reads, cmds)
	// A new entry may have been stored between the two reads, under a new token.
	if errors.Is(checked.Err, errUnread) || checked.TagDeleted && got.Entry.Written.Add(time.Second) > asked {
		return false
	}
	*got = checked
	return true
}

// checkTags reads the tags of readings, and checks them.
func (s *Redis) checkTags(ctx context.Context, readings []*Reading, lane transport.Lane) {
	if len(readings) == 0 {
		return
	}
	reads := tagReads{}
	var cmds []transport.Command
	for _, got := range readings {
		cmds = s.askTags(ctx, reads, cmds, got.Entry.Tags, lane)
	}
	err := s.t.Do(ctx, cmds)
	for _, got := range readings {
		if err != nil {
			*got = Reading{Err: err}
		} else {
			*got = s.checkWith(*got, reads, cmds)
		}
	}
}

// readTagged is Read for a key that had the given tags.
func (s *Redis) readTagged(ctx context.Context, key string, known entry.Tags) Reading {
	hidden, asked, reads := s.hides(ctx, key), s.Now(), tagReads{}
	cmds := append(make([]transport.Command, 0, 4), s.get(key, 0, false))
	cmds = s.askTags(ctx, reads, cmds, known, cmds[0].Lane)
	if err := s.t.Do(ctx, cmds); err != nil {
		return Reading{Err: err}
	}
	got := s.reading(key, cmds[0].Reply, hidden)
	if got.Entry.Answers() && got.Entry.Tags != known {
		s.known.set(key, got.Entry.Tags)
	}
	if got.Entry.Tags == "" || s.checkEarly(&got, reads, cmds, asked) {
		return got
	}
	return s.checkOne(ctx, got)
}

func (s *Redis) checkOne(ctx context.Context, got Reading) Reading {
	s.checkTags(ctx, []*Reading{&got}, transport.Reads)
	return got
}

// ReadTags implements [Tags].
func (s *Redis) ReadTags(ctx context.Context, tags entry.Tags) Reading {
	return s.checkOne(ctx, Reading{Entry: entry.Entry{Tags: tags}})
}
