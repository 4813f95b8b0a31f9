// Package store keeps entries and their leases, behind one small interface.
//
// Keys are given without the prefix, and times are on the Store's own clock:
// both are translated at the edge.
package store

import (
	"context"
	"sync/atomic"
	"time"

	"github.com/corralcache/corral/internal/entry"
	"github.com/corralcache/corral/internal/transport"
)

// Store holds one entry for each key, with the key's lease in it. Its methods
// are safe for concurrent use, and every one of them returns in bounded time.
//
// One Store's writes of a key (Set, Invalidate, and Commit without a token) take
// effect in the order of their calls. The keys and payloads given to a method
// that takes a context may be changed once it has returned.
type Store interface {
	// Read returns what key holds, from a look taken after the call began and
	// after this Store's earlier writes of the key. A key of another Redis type
	// is Absent. After a write that failed, it gives ErrPending until the key
	// has been deleted. All that goes for an entry's tags too, and an entry with
	// one that has been deleted is a Blank.
	Read(ctx context.Context, key string) Reading

	// ReadMany is Read for several keys.
	ReadMany(ctx context.Context, keys []string) []Reading

	// Outage returns the outage of key's shard, or nil. It never blocks. An
	// outage is declared before the errors that it causes are returned.
	Outage(key string) *Outage

	// Claim asks for leases that last ttl.
	Claim(claims []Claim, ttl time.Duration)

	// Watch reads the keys, and asks their holders to announce when they are done.
	Watch(watches []Watch)

	// Renew makes the leases that are still held last for ttl from now.
	Renew(leases []Lease, ttl time.Duration) error

	// Commit stores the entries whose leases are still held, and gives the rest
	// ErrRevoked. It releases the lease of a commit that fails. A key keeps its mark.
	// A command may be built after it has returned, so only the outcomes of writes may change from then on.
	Commit(writes []Write)

	// Release gives leases up. It waits for one attempt, unless the shard is in
	// an outage, and tries again in the background if that fails.
	Release(releases []Release)

	// Set stores e under key for keep, or for ever if that is 0, which revokes any
	// lease. If it fails, the key is deleted as soon as can be, and hidden until
	// then. If ctx ends, Set returns its error and the write goes on. It marks the key
	// for the replica lag. Under a longer mark, e lasts only for [entry.Brief].
	Set(ctx context.Context, key string, e *entry.Entry, keep time.Duration) error

	// Invalidate ends the values of keys, or for a tag's key those of its entries. It treats a failure and the end of ctx as Set does.
	Invalidate(ctx context.Context, keys []string, how Invalidation) error

	// RenewMarks makes the marks of keys last for hold and the replica lag. A key
	// that has lost its mark loses its value too.
	RenewMarks(keys []string, hold time.Duration) error

	// DeletePrefix removes every entry whose key starts with prefix. It stops when
	// ctx ends, and any error means that it is incomplete.
	DeletePrefix(ctx context.Context, prefix string) error

	Tags

	// Lockless reports whether there are no leases, so that a claim is won without a token.
	Lockless() bool

	// Pending returns the number of keys that wait to be deleted.
	Pending() int

	// OpenBreakers returns the number of shards that are in an outage.
	OpenBreakers() int

	// Close waits for the writes under way, makes a last attempt at the pending
	// deletes, returns how many are left, and stops the Store's goroutines.
	Close() (undeleted int)
}

// Events receives what no caller is there to be told. Its methods are called
// from any goroutine, with no lock held. They must not keep their strings.
type Events interface {
	Fault(err error)
	Refused(what Feature) // once for each feature
	BreakersChanged()
	PendingChanged(dropped int)

	// Changed says that another instance or program has written key, or that a
	// Set or Delete of this Store's has concluded, well or badly, or is going on
	// without its caller.
	Changed(key string)

	// PrefixChanged is Changed for a DeletePrefix.
	PrefixChanged(prefix string)

	Subscribed() // whatever was published before this may be lost
	Tuned()
}

// Reading is what a key held. With an error, the entry is Absent.
type Reading struct {
	Entry   entry.Entry
	Err     error
	Replica bool // it may lag behind the writes

	TagDeleted bool // Entry is a Blank because one of its tags was deleted, or has lost its key
}

// Outage is one spell in which a shard serves nothing.
type Outage = transport.Outage

// Claim asks for the lease of a key, if the key is still as it was seen.
type Claim struct {
	Key         string
	Seen        *entry.Entry
	RefreshOnly bool // do not bring back a key that is gone
	HeedBackoff bool // lose while the entry's back-off lasts
	Read        bool // the key has not been read, and is taken to be absent

	// The outcome. Without scripts there are no leases, and a claim is won,
	// with no token, if the key has not changed.
	Won   bool
	Token uint64
	Err   error
	Found *entry.Entry // with Read, what the key held instead, if the reply shows that
}

// seenID returns the part of its ID that the key must still have. An entry that was outdated
// already may be so again: if that lost the claim, a busy key would never be refreshed.
func (c *Claim) seenID() string {
	id := field(c.Seen.ID)
	if c.Seen.Outdated {
		return id[:4]
	}
	return id
}

// Release returns the release of c's lease that changes nothing else.
func (c *Claim) Release() Release {
	return Release{Lease: Lease{c.Key, c.Token}, RetryAfter: c.Seen.RetryAfter, Failures: c.Seen.Failures}
}

// Holder returns the part of a token that all the leases of one Claim call share.
func Holder(token uint64) uint32 { return uint32(token) }

// Watch is a waiter's look at a key.
type Watch struct {
	Key  string
	Seen *entry.Entry // its payload is not sent again

	// The outcome.
	Reading
	Held     time.Duration // what is left of the lease, by Redis's clock
	MustPoll bool          // Events.Changed cannot be expected to tell of its end
}

// Lease is a claim that was won.
type Lease struct {
	Key   string
	Token uint64
}

// Write ends a lease with the result of its fetch. With no token it is a plain write.
type Write struct {
	Lease
	Entry *entry.Entry  // nil deletes the key
	Keep  time.Duration // the key's TTL; 0 is for ever

	// Filling says that the key had no answer before. Nobody has a local copy
	// then, so only waiters are told.
	Filling bool

	IfAbsent bool // with no token, it does not overwrite

	// Replaces, if not 0, is an ID that the key had before the fetch began. In place of
	// a token it shows that no Delete has come since, and the write needs the key to have it still.
	Replaces uint64

	// Revoked, if not nil, stops a write with no token. It is checked when the
	// write's turn has come in the order of its key.
	Revoked *atomic.Bool

	// The outcome.
	Err       error
	Shortened bool // a mark or an Expire has made the entry end sooner than it says
}

// Release ends a lease, and leaves the key as it was but for its back-off.
type Release struct {
	Lease
	RetryAfter entry.Time
	Failures   uint8
	KeepID     bool // for a Write to replace
}

// A key with no answer goes with its lease, unless its header has something to
// tell the next fetch. Then that stays for keepHeader.
const keepHeader = time.Minute

func (r *Release) keepsHeader() bool { return r.KeepID || r.Failures > 0 }
