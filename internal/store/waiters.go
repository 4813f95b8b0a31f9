package store

import (
	"github.com/corralcache/corral/internal/entry"
	"github.com/corralcache/corral/internal/notify"
	"github.com/corralcache/corral/internal/transport"
)

// This file finds the channel on which a lease's waiters listen. Its holder knows
// it from the token. Any other writer reads the token just before its write.

// newToken returns a token of holder, which is odd. Its fourth byte repeats its seventh, which
// tells it from the random token of a release that announces on no such channel. The first
// bytes stay random, because WithAgeRefresh draws by them, and a batch has one holder.
func newToken(holder uint32) uint64 {
	return entry.NewToken()>>40<<40 | uint64(byte(holder>>8))<<32 | uint64(holder)
}

// announcer returns the holder of token, or 0 if there is none that has a channel.
func announcer(token uint64) uint32 {
	if token == 0 || byte(token>>32) != byte(token>>8) {
		return 0
	}
	return Holder(token) | 1 // see entry.Entry.Lease
}

// peeking returns c as a write that reads the header which it replaces.
func peeking(c transport.Command) transport.Command {
	c.Peek = entry.HeaderSize
	return c
}

// wake tells the waiters of the lease in head, if there is one, that key has been written.
// Whether it is awaited does not count: a waiter may have come since head was read.
func (s *Redis) wake(key, head string) {
	if holder := announcer(entry.Decode(head, 0).Token); holder != 0 {
		s.duties.queueAnnouncements(notify.Change{Key: key, Kind: notify.Revoked, Holder: holder})
	}
}
