package local

import (
	"hash/maphash"
	"strconv"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/corralcache/corral/internal/entry"
)

func copyWith(tags ...string) *Copy {
	var set entry.TagSet
	for _, tag := range tags {
		set.Add(tag, 1)
	}
	c := &Copy{Until: 2}
	c.Entry.Tags, _ = set.Tags()
	return c
}

func TestDeletedTagEndsTheCopiesFromBeforeIt(t *testing.T) {
	tier, err := New(1 << 20)
	require.NoError(t, err)
	read, write := tier.Ticket(), tier.WriteTicket()
	tier.Put("kept", read, copyWith("a", "b"))
	tier.Put("other", read, copyWith("a"))
	tier.Put("untagged", read, copyWith())
	tier.Evict(entry.TagPrefix + "unused")
	require.NotNil(t, tier.Get("kept", 1))

	tier.Evict(entry.TagPrefix + "b")
	tier.Put("being read", read, copyWith("b"))
	tier.Replace("being written", write, copyWith("b"))
	tier.Put("later", tier.Ticket(), copyWith("b"))
	tier.Evict(entry.TagPrefix + "unused")
	for range 2 {
		for key, stays := range map[string]bool{"kept": false, "being read": false, "being written": false, "other": true, "untagged": true, "later": true} {
			assert.Equal(t, stays, tier.Get(key, 1) != nil, key)
		}
	}
}

func TestTagsThatShareASlot(t *testing.T) {
	tier, err := New(1 << 20)
	require.NoError(t, err)
	slotOf := func(tag string) uint64 { return maphash.String(tier.seed, tag) % uint64(len(tier.tags.slots)) }
	n := 0
	for slotOf(strconv.Itoa(n)) != slotOf("t") {
		n++
	}
	neighbour := entry.TagPrefix + strconv.Itoa(n)

	tier.Put("k", tier.Ticket(), copyWith("t"))
	tier.Evict(neighbour)
	tier.Evict(neighbour)
	assert.NotNil(t, tier.Get("k", 1), "another tag's deletions")

	tier.Evict(entry.TagPrefix + "t")
	tier.Evict(neighbour)
	tier.Evict(neighbour)
	assert.Nil(t, tier.Get("k", 1), "the slot no longer names its tag")
}
