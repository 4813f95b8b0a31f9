package admin

import (
	"context"
	"strings"
	"time"

	"github.com/corralcache/corral/internal/entry"
	"github.com/corralcache/corral/internal/store"
	"github.com/corralcache/corral/internal/transport"
)

// Description is all about a key but its value.
type Description struct {
	Type    string        // as TYPE names it; "none" if there is no key
	TTL     time.Duration // Redis's own; negative if there is none
	Size    int64         // of a string, header included
	Foreign bool          // it does not start as an entry does
	Entry   entry.Entry   // without its payload

	Tags map[string]entry.TagState // what the keys of Entry's tags hold
	Tag  entry.TagState            // if the key is a tag's own
}

// Describe describes key, and changes nothing.
func (s *Redis) Describe(ctx context.Context, key string) (Description, error) {
	const longest = entry.HeaderSize + entry.MaxPayload + 2*entry.MaxTagsSize // a foreign string may be far longer
	full := s.prefix + key
	results := []transport.Command{store.Query(full, "type"), store.Query(full, "getrange", 0, longest), store.Query(full, "strlen"), store.Query(full, "pttl")}
	if err := s.t.Do(ctx, results); err != nil {
		return Description{}, err
	}
	for i := range results {
		if err := results[i].Err; err != nil && !transport.WrongType(err) {
			return Description{}, err
		}
	}
	var d Description
	d.Type, _ = results[0].Val.(string)
	stored, _ := results[1].Val.(string)
	d.Size, _ = results[2].Val.(int64)
	ms, _ := results[3].Val.(int64)
	d.TTL = store.FromMillis(ms)
	if d.Type == "none" || ms == noKey { // it may have gone in between
		return Description{Type: "none", TTL: -1}, nil
	}
	d.Foreign = !strings.HasPrefix(stored, entry.Magic)
	d.Entry = entry.Decode(stored, results[1].Ahead)
	d.Entry.Payload = ""
	if strings.Contains(full, entry.TagPrefix) { // the prefix may have been given as part of the key
		d.Tag = entry.DecodeTagState(stored, results[1].Ahead)
	}
	var err error
	d.Tags, err = s.describeTags(ctx, d.Entry.Tags)
	return d, err
}

func (s *Redis) describeTags(ctx context.Context, of entry.Tags) (states map[string]entry.TagState, err error) {
	var tags []string
	var cmds []transport.Command
	for tag := range of.All() {
		tags, cmds = append(tags, tag), append(cmds, store.Query(s.prefix+entry.TagPrefix+tag, "getrange", 0, entry.TagStateSize))
	}
	err, states = s.t.Do(ctx, cmds), map[string]entry.TagState{}
	for i := 0; err == nil && i < len(tags); i++ {
		states[tags[i]], err = store.TagStateIn(cmds[i].Reply)
	}
	return states, err
}

// noKey is PTTL's answer for a key that does not exist.
const noKey = -2
