package entry

import (
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"iter"
	"maps"
	"slices"
	"strings"
)

// TagPrefix and a tag make the tag's key.
const TagPrefix = "corral:tag:"

// The limits on tags. Every hit in Redis reads all of its entry's.
const (
	MaxTagSize = 1 << 10
	MaxTags    = 10_000

	tagHead     = 8 + 2 // the token and the length
	MaxTagsSize = MaxTags * (tagHead + MaxTagSize)
)

// CheckTag returns why tag cannot be one, if it cannot.
func CheckTag(tag string) error {
	switch {
	case tag == "":
		return errors.New("a tag is empty")
	case len(tag) > MaxTagSize:
		return fmt.Errorf("a tag has %d bytes, and the limit is %d", len(tag), MaxTagSize)
	}
	return nil
}

// Tags are an entry's tags as they are stored, each with the token that its key must
// have for the entry to be valid. A token of 0 is yet to be asked for.
type Tags string

// RefusedTags stands for tags that are past the limits. Nothing that has them is stored.
var RefusedTags = Tags(appendTag(nil, "", 0))

func appendTag(tags []byte, tag string, token uint64) []byte {
	return append(binary.BigEndian.AppendUint16(binary.BigEndian.AppendUint64(tags, token), uint16(len(tag))), tag...)
}

// cut takes the first tag off t. It reports false if there is no whole one.
func (t *Tags) cut() (tag string, token uint64, ok bool) {
	s := string(*t)
	if len(s) < tagHead {
		return "", 0, false
	}
	end := tagHead + int(s[8])<<8 + int(s[9])
	if end > len(s) {
		return "", 0, false
	}
	*t = Tags(s[end:])
	return s[tagHead:end], binary.BigEndian.Uint64([]byte(s[:8])), true
}

// All ranges over the tags and their tokens.
func (t Tags) All() iter.Seq2[string, uint64] {
	return func(yield func(string, uint64) bool) {
		for rest := t; ; {
			if tag, token, ok := rest.cut(); !ok || !yield(tag, token) {
				return
			}
		}
	}
}

func (t Tags) whole() bool {
	for ok := true; ok; {
		_, _, ok = t.cut()
	}
	return t == ""
}

// WithTokens returns the same tags with other tokens.
func (t Tags) WithTokens(of func(tag string, token uint64) uint64) Tags {
	changed := make([]byte, 0, len(t))
	for tag, token := range t.All() {
		changed = appendTag(changed, tag, of(tag, token))
	}
	return Tags(changed)
}

// Void returns the same tags with tokens that no key has.
func (t Tags) Void() Tags { return t.WithTokens(func(string, uint64) uint64 { return NewToken() }) }

// A TagSet collects the tags of one value.
type TagSet struct {
	tokens map[string]uint64
	err    error
}

// Add adds a copy of tag. token is the one that the value is known to depend on, or 0.
func (s *TagSet) Add(tag string, token uint64) {
	earlier, known := s.tokens[tag]
	switch s.err = cmp.Or(s.err, CheckTag(tag)); {
	case s.err != nil, known && (token == 0 || token == earlier):
		return
	case earlier != 0:
		token = NewToken() // the tag was deleted between two reads, so the value is to match nothing
	case !known && len(s.tokens) == MaxTags:
		s.err = fmt.Errorf("the value has over %d tags, which is the limit", MaxTags)
		return
	case s.tokens == nil:
		s.tokens = map[string]uint64{}
	}
	s.tokens[strings.Clone(tag)] = token
}

// AddAll adds the tags of another value.
func (s *TagSet) AddAll(tags Tags) {
	if tags == RefusedTags {
		s.err = cmp.Or(s.err, errors.New("the value was built from one whose tags are past the limits"))
	}
	for tag, token := range tags.All() {
		s.Add(tag, token)
	}
}

// Tags returns the tags in order, or RefusedTags and the reason.
func (s *TagSet) Tags() (Tags, error) {
	if s.err != nil {
		return RefusedTags, s.err
	} else if len(s.tokens) == 0 {
		return "", nil
	}
	var tags []byte
	for _, tag := range slices.Sorted(maps.Keys(s.tokens)) {
		tags = appendTag(tags, tag, s.tokens[tag])
	}
	return Tags(tags), nil
}

// TagState is what a tag's key holds. The zero value is no key, which matches no entry.
type TagState struct {
	Token     uint64 // new for every DeleteTags
	Deleted   Time   // the tag has not been deleted since
	Unsettled Time   // its mark, as in Entry
}

// TagStateSize is the size of a stored TagState.
const TagStateSize = 24

// Encode returns t as it is stored.
func (t TagState) Encode() string {
	be := binary.BigEndian
	return string(be.AppendUint64(be.AppendUint64(be.AppendUint64(nil, t.Token), uint64(t.Deleted)), uint64(t.Unsettled)))
}

// DecodeTagState is the inverse of Encode, with ahead taken off the times. Anything else counts as no key.
func DecodeTagState(s string, ahead Time) TagState {
	if len(s) != TagStateSize {
		return TagState{}
	}
	at := func(i int) uint64 { return binary.BigEndian.Uint64([]byte(s[i : i+8])) }
	return TagState{at(0), Time(at(8)).shift(-ahead), Time(at(16)).shift(-ahead)}
}

// A release without tags must not serve a tagged entry, nor fight over its key. So the header says
// that it is a value of some other shape, and the true fields come after it, with the tags.
const (
	taggedCodec = 0x74616773 // "tags"
	taggedHead  = 1 + 1 + 4 + 4
)

// writeTagged changes the header h for a tagged entry, and returns what goes between it and the tags.
func (e *Entry) writeTagged(h *[HeaderSize]byte) (head [taggedHead]byte) {
	be := binary.BigEndian
	head[0], head[1] = h[AtKind], h[AtFlags]&flagShaped
	be.PutUint32(head[2:], e.Codec)
	be.PutUint32(head[6:], uint32(len(e.Tags)))
	h[AtKind], h[AtFlags] = byte(Value), h[AtFlags]|flagShaped|flagTagged
	be.PutUint32(h[atCodec:], taggedCodec)
	return head
}

// readTagged takes the true fields and the tags off e's payload, and reports whether they are whole.
func (e *Entry) readTagged() bool {
	if len(e.Payload) < taggedHead {
		return false
	}
	head, rest := []byte(e.Payload[:taggedHead]), e.Payload[taggedHead:]
	size := uint64(binary.BigEndian.Uint32(head[6:]))
	if size == 0 || size > uint64(len(rest)) || !Tags(rest[:size]).whole() {
		return false
	}
	e.Kind, e.Shaped, e.Codec = Kind(head[0]), head[1]&flagShaped != 0, binary.BigEndian.Uint32(head[2:])
	e.Tags, e.Payload = Tags(rest[:size]), rest[size:]
	return true
}
