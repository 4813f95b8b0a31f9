// Package entry is the format of what corral stores under a Redis key: a
// fixed-size header, which also holds the key's lease, and a payload.
// README.md describes it for other programs.
package entry

import (
	"encoding/binary"
	"math/rand/v2"
	"strings"
	"time"
)

// Magic starts every entry. Its last byte is the format version; its first
// can start neither UTF-8, nor JSON, nor MessagePack.
const Magic = "\xc1cr\x01"

// Offsets of the header's fields. Integers are big-endian.
const (
	AtKind       = 4
	AtFlags      = 5
	atVersion    = 6
	atCodec      = 8
	atLength     = 12
	AtID         = 16
	AtWritten    = 24
	AtExpiry     = 32
	AtNotAfter   = 40
	AtDelta      = 48
	AtRetryAfter = 56
	atFailures   = 64
	AtAwaited    = 65
	AtToken      = 66
	AtDeadline   = 74
	HeaderSize   = 82
)

// MaxPayload is the size of the largest payload that is stored. A larger one
// would hold up Redis, which serves one command at a time.
const MaxPayload = 16 << 20

// The bits of the flags field.
const (
	flagFetched = 1 << iota
	flagShaped
	FlagMarked // the retry-after field holds Unsettled
	FlagOutdated
	flagTagged
)

// Kind says what a key holds.
type Kind uint8

// The kinds from Claimed to NotFound are stored, under these numbers.
const (
	Absent   Kind = 0 // no key
	Claimed  Kind = 1 // a lease and no value yet
	Value    Kind = 2
	Nil      Kind = 3 // a nil []byte, which an empty payload cannot tell from an empty one
	NotFound Kind = 4
	Corrupt  Kind = 5 // a string that is foreign or truncated

	// Blank is a header with no answer, which outlasts its leases. It is stored as a
	// NotFound that expired long ago, which is a plain miss to every release.
	Blank Kind = 6
)

// Entry is a decoded entry.
type Entry struct {
	Kind     Kind
	Fetched  bool // stored under a lease, so fetched after ID was claimed
	Shaped   bool // Codec also stands for the shape of the value's type
	Outdated bool // by Expire
	Failures uint8
	Version  uint16
	Codec    uint32
	ID       uint64 // new for every write

	Written    Time
	Expiry     Time
	NotAfter   Time
	Delta      time.Duration // what a fetch costs
	RetryAfter Time          // no refresh before this

	// Unsettled is the key's mark: until then, the origin may give a value that is about to change.
	Unsettled Time

	Token    uint64 // of the lease; 0 if there is none, and even if an Expire has come since its claim
	Deadline Time

	Tags    Tags
	Payload string
}

// Size returns how many bytes e takes when it is stored.
func (e *Entry) Size() int {
	if !e.Tagged() {
		return HeaderSize + len(e.Payload)
	}
	return HeaderSize + taggedHead + len(e.Tags) + len(e.Payload)
}

// Tagged reports whether e is an answer that has tags.
func (e *Entry) Tagged() bool { return e.Tags != "" && e.Answers() }

// NewToken returns a random lease token or entry ID. It is never 0.
func NewToken() uint64 { return rand.Uint64() | 1 }

// Answers reports whether e holds a value or a not-found marker.
func (e *Entry) Answers() bool { return e.Kind >= Value && e.Kind <= NotFound }

// Expired reports whether e is past its expiry.
func (e *Entry) Expired(now Time) bool { return e.Expiry != 0 && now >= e.Expiry || e.Outdated }

// Leased reports whether a fetch of e seems to be under way. It is a hint:
// only a script, on Redis's own clock, takes a lease over.
func (e *Entry) Leased(now Time) bool {
	return e.Token != 0 && (e.Kind == Claimed || now < e.Deadline)
}

// Encode returns e as it is stored, with ahead added to its times: how far the
// clock of the server is ahead of the one that e was made by.
func (e *Entry) Encode(ahead Time) string {
	var h [HeaderSize]byte
	be := binary.BigEndian
	copy(h[:], Magic)
	h[AtKind] = byte(e.Kind)
	if e.Fetched {
		h[AtFlags] = flagFetched
	}
	if e.Shaped {
		h[AtFlags] |= flagShaped
	}
	if e.Outdated {
		h[AtFlags] |= FlagOutdated
	}
	be.PutUint16(h[atVersion:], e.Version)
	be.PutUint32(h[atCodec:], e.Codec)
	be.PutUint32(h[atLength:], uint32(e.Size()-HeaderSize))
	be.PutUint64(h[AtID:], e.ID)
	be.PutUint64(h[AtWritten:], uint64(e.Written.shift(ahead)))
	be.PutUint64(h[AtExpiry:], uint64(e.Expiry.shift(ahead)))
	be.PutUint64(h[AtNotAfter:], uint64(e.NotAfter.shift(ahead)))
	be.PutUint64(h[AtDelta:], uint64(e.Delta.Microseconds()))
	be.PutUint64(h[AtRetryAfter:], uint64(e.RetryAfter.shift(ahead)))
	h[atFailures] = e.Failures
	be.PutUint64(h[AtToken:], e.Token)
	be.PutUint64(h[AtDeadline:], uint64(e.Deadline.shift(ahead)))
	if e.Unsettled != 0 {
		h[AtFlags] |= FlagMarked
		be.PutUint64(h[AtRetryAfter:], uint64(e.Unsettled.shift(ahead)))
	}
	if e.Kind == Blank {
		h[AtKind] = byte(NotFound)
		be.PutUint64(h[AtWritten:], 0)
		be.PutUint64(h[AtExpiry:], longAgo)
	}
	var whole strings.Builder
	whole.Grow(e.Size())
	if e.Tagged() {
		head := e.writeTagged(&h)
		whole.Write(h[:])
		whole.Write(head[:])
		whole.WriteString(string(e.Tags))
	} else {
		whole.Write(h[:])
	}
	whole.WriteString(e.Payload)
	return whole.String()
}

// Decode is the inverse of Encode. Anything else is Corrupt; if it has a whole
// header, that is kept, because the lease for the repair goes there.
func Decode(s string, ahead Time) Entry {
	if len(s) < HeaderSize || !strings.HasPrefix(s, Magic) {
		return Entry{Kind: Corrupt}
	}
	var h [HeaderSize]byte
	copy(h[:], s)
	be := binary.BigEndian
	timeAt := func(at int) Time { return Time(be.Uint64(h[at:])).shift(-ahead) }
	e := Entry{
		Kind:       Kind(h[AtKind]),
		Fetched:    h[AtFlags]&flagFetched != 0,
		Shaped:     h[AtFlags]&flagShaped != 0,
		Outdated:   h[AtFlags]&FlagOutdated != 0,
		Failures:   h[atFailures],
		Version:    be.Uint16(h[atVersion:]),
		Codec:      be.Uint32(h[atCodec:]),
		ID:         be.Uint64(h[AtID:]),
		Written:    timeAt(AtWritten),
		Expiry:     timeAt(AtExpiry),
		NotAfter:   timeAt(AtNotAfter),
		Delta:      max(micros(int64(be.Uint64(h[AtDelta:]))), 0),
		RetryAfter: timeAt(AtRetryAfter),
		Token:      be.Uint64(h[AtToken:]),
		Deadline:   timeAt(AtDeadline),
		Payload:    s[HeaderSize:],
	}
	whole := int64(be.Uint32(h[atLength:])) == int64(len(e.Payload))
	tagged := h[AtFlags]&flagTagged != 0
	if e.Kind != Claimed && (!whole || tagged && !e.readTagged() || !e.Answers()) {
		e.Kind, e.Tags, e.Payload = Corrupt, "", ""
	}
	if e.Kind == NotFound && e.Written == 0 && be.Uint64(h[AtExpiry:]) == longAgo {
		e.Kind, e.Expiry = Blank, 0
	}
	if h[AtFlags]&FlagMarked != 0 {
		e.Unsettled, e.RetryAfter = e.RetryAfter, 0
	}
	return e
}
