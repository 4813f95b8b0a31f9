package store

import (
	"context"
	"errors"
	"sync/atomic"
	"time"

	"github.com/cespare/xxhash/v2"

	"github.com/corralcache/corral/internal/entry"
	"github.com/corralcache/corral/internal/transport"
)

const (
	largeSize = 32 << 10 // from which a value travels apart from the small ones
	manyKeys  = 64       // from which a batch does
	waryKeys  = 16       // from which a batch of large values could hold Redis up
	waryFor   = time.Minute

	// A batch is read in rounds, which grow as far as the values so far allow.
	firstRound = 256
	lastRound  = 4096
	roundBytes = 8 << 20
)

// Read implements [Store].
func (s *Redis) Read(ctx context.Context, key string) Reading {
	if known := s.known.get(key); known != "" {
		return s.readTagged(ctx, key, known)
	}
	hidden := s.hides(ctx, key)
	got := s.reading(key, s.t.One(ctx, s.get(key, 0, false)), hidden)
	if !got.Entry.Tagged() {
		return got
	}
	s.known.set(key, got.Entry.Tags)
	return s.checkOne(ctx, got)
}

// ReadMany implements [Store].
func (s *Redis) ReadMany(ctx context.Context, keys []string) []Reading {
	readings := make([]Reading, len(keys))
	for at, n, size := 0, firstRound, 0; at < len(keys); {
		end := min(at+n, len(keys))
		bytes, err := s.readRound(ctx, keys[at:end], readings[at:end], size, len(keys) >= manyKeys)
		if err != nil {
			for i := at; i < len(keys); i++ {
				readings[i] = Reading{Err: err}
			}
			break
		}
		size, at = bytes/(end-at), end
		n = min(4*n, lastRound, max(roundBytes/(size+1), firstRound))
	}
	return readings
}

// readRound fills in the readings of keys, whose values are probably of the given size,
// and returns the bytes that they had.
//
// One MGET of many large values would hold Redis up for long enough to look like an
// outage. So while large values are to be expected, a key of unknown size is read only
// as far as largeSize, and if it has more it is read again, apart.
func (s *Redis) readRound(ctx context.Context, keys []string, readings []Reading, size int, bulk bool) (bytes int, err error) {
	wary := len(keys) >= waryKeys && s.large.expected(s.Clock.Now(), len(keys))
	cmds, hidden := make([]transport.Command, len(keys)), make([]bool, len(keys))
	for i, key := range keys {
		if cmds[i], hidden[i] = s.get(key, size, bulk), s.hides(ctx, key); wary && cmds[i].Size < largeSize {
			cmds[i].Args = []any{"getrange", cmds[i].Key, 0, largeSize - 1}
		}
	}
	asked, reads, lane := s.Now(), tagReads{}, cmds[0].Lane
	for _, key := range keys {
		cmds = s.askTags(ctx, reads, cmds, s.known.get(key), lane)
	}
	err = s.t.Do(ctx, cmds)
	var cut []int
	var whole []transport.Command
	for i := 0; err == nil && i < len(keys); i++ {
		switch start, _ := cmds[i].Val.(string); {
		case cmds[i].Args == nil:
		case len(start) == largeSize, transport.Refused(cmds[i].Err):
			cut, whole = append(cut, i), append(whole, s.get(keys[i], 32*len(start), bulk))
		case start == "":
			cmds[i].Val = nil // as GET has it
		}
	}
	if len(whole) > 0 {
		err = s.t.Do(ctx, whole)
	}
	if err != nil {
		s.large.expect(s.Clock.Now(), len(keys))
		return 0, err
	}
	for j, i := range cut {
		cmds[i].Reply = whole[j].Reply
	}
	var unchecked []*Reading
	for i, key := range keys {
		got := &readings[i]
		*got = s.reading(key, cmds[i].Reply, hidden[i])
		n := len(got.Entry.Payload) + len(got.Entry.Tags)
		if bytes += n; n >= largeSize || errors.Is(got.Err, transport.ErrTimeout) {
			s.large.expect(s.Clock.Now(), len(keys))
		}
		if got.Entry.Answers() {
			s.known.set(key, got.Entry.Tags)
		}
		if got.Entry.Tagged() && !s.checkEarly(got, reads, cmds, asked) {
			unchecked = append(unchecked, got)
		}
	}
	s.checkTags(ctx, unchecked, lane)
	return bytes, nil
}

// hides reports whether what Redis holds under key may be older than a write of
// this Store's that has returned. It first waits for one that is still under way.
func (s *Redis) hides(ctx context.Context, key string) bool {
	return !s.order.awaitDetached(ctx, key) || s.duties.mustDelete(key)
}

// get returns the read of a key whose value is probably of the given size.
func (s *Redis) get(key string, size int, bulk bool) transport.Command {
	c := transport.Command{Key: s.redisKey(key), Size: max(size, s.large.size(key))}
	if bulk || c.Size >= largeSize {
		c.Lane = transport.BulkReads
	}
	return c
}

func (s *Redis) reading(key string, r transport.Reply, hidden bool) Reading {
	switch {
	case r.Err != nil && !WrongType(r.Err): // MGET cannot tell another type from no key, and Claim will
		return Reading{Err: r.Err}
	case hidden:
		return Reading{Err: ErrPending}
	}
	stored, ok := r.Val.(string)
	if !ok {
		return Reading{}
	}
	s.large.note(key, len(stored))
	got := Reading{Entry: entry.Decode(stored, r.Ahead), Replica: s.t.MayLag()}
	if got.Entry.Unsettled != 0 && !s.marksInUse.Load() {
		s.marksInUse.Store(true)
	}
	return got
}

// largeKeys remembers some keys that were last seen with a large value.
type largeKeys struct {
	any   atomic.Bool
	slots [1024]atomic.Uint64 // half of the key's hash, then the size
	until atomic.Int64        // batches are likely to have others
	most  atomic.Int64        // keys in a batch
}

// expected reports whether a batch of so many keys may well have large values: others
// have had them lately, or there has been none like it.
func (l *largeKeys) expected(now entry.Time, keys int) bool {
	most := l.most.Load()
	return int64(keys) > 2*most && l.most.CompareAndSwap(most, int64(keys)) || int64(now) < l.until.Load()
}

// expect notes that a batch of so many keys had a large value, or took too long.
func (l *largeKeys) expect(now entry.Time, keys int) {
	if keys >= waryKeys {
		l.until.Store(int64(now.Add(waryFor)))
	}
}

func (l *largeKeys) slot(key string) (slot *atomic.Uint64, tag uint64) {
	h := xxhash.Sum64String(key)
	return &l.slots[h%uint64(len(l.slots))], h >> 32
}

func (l *largeKeys) size(key string) int {
	if l.any.Load() {
		slot, tag := l.slot(key)
		if v := slot.Load(); v>>32 == tag {
			return int(uint32(v))
		}
	}
	return 0
}

func (l *largeKeys) note(key string, size int) {
	if size >= largeSize {
		slot, tag := l.slot(key)
		slot.Store(tag<<32 | uint64(size))
		l.any.Store(true)
	} else if l.size(key) > 0 {
		slot, _ := l.slot(key)
		slot.Store(0)
	}
}
