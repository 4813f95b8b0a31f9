package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"time"

	"github.com/corralcache/corral/cmd/corral/internal/human"
	"github.com/corralcache/corral/internal/admin"
	"github.com/corralcache/corral/internal/codec"
	"github.com/corralcache/corral/internal/entry"
)

const inspectHelp = `Usage: corral inspect [flags] KEY

Shows the state, age, TTL, fetch cost, version, size, lease, mark and tags of one
key, and never its value. Exits with 3 if there is no such key.
`

// An inspection is a key's description. Times are in seconds, and what does not apply is left out.
type inspection struct {
	Key        string   `json:"key"`
	State      string   `json:"state"`
	Holds      string   `json:"holds,omitempty"`
	Age        *float64 `json:"age_seconds,omitempty"`
	TTL        *float64 `json:"ttl_seconds,omitempty"` // negative once expired
	NotAfter   *float64 `json:"not_after_seconds,omitempty"`
	RedisTTL   *float64 `json:"redis_ttl_seconds,omitempty"`
	Delta      *float64 `json:"delta_seconds,omitempty"`
	Version    *uint16  `json:"version,omitempty"`
	Codec      string   `json:"codec,omitempty"`
	Size       *int64   `json:"size_bytes,omitempty"`
	Lease      *float64 `json:"lease_seconds,omitempty"`
	Failures   uint8    `json:"failures,omitempty"`
	RetryAfter *float64 `json:"retry_after_seconds,omitempty"`
	Unsettled  *float64 `json:"unsettled_seconds,omitempty"`
	Outdated   bool     `json:"outdated,omitempty"`
	Undeleted  *float64 `json:"undeleted_seconds,omitempty"` // of a tag

	Tags []tagInspection `json:"tags,omitempty"`
}

type tagInspection struct {
	Tag       string   `json:"tag"`
	State     string   `json:"state"`
	Unsettled *float64 `json:"unsettled_seconds,omitempty"`
}

// inspectTags describes e's tags, and reports whether they all hold.
func inspectTags(e *entry.Entry, states map[string]entry.TagState, now entry.Time) (tags []tagInspection, hold bool) {
	hold = true
	for tag, token := range e.Tags.All() {
		t, state := tagInspection{Tag: tag, State: "current"}, states[tag]
		if state.Token == 0 {
			t.State, hold = "missing", false
		} else if state.Token != token {
			t.State, hold = "deleted", false
		}
		if state.Unsettled > now {
			t.Unsettled = new(state.Unsettled.Sub(now).Seconds())
		}
		tags = append(tags, t)
	}
	return tags, hold
}

func inspect(ctx context.Context, args []string, stdout, stderr io.Writer) error {
	f := newOperatorFlags("inspect", inspectHelp, stdout)
	var key string
	if err := f.parse(args, &key); err != nil {
		return err
	}
	s, closeStore, err := f.open()
	if err != nil {
		return err
	}
	defer closeStore()
	if err := s.Check(ctx); err != nil {
		return explain(err)
	}
	d, err := s.Describe(ctx, key)
	if err != nil {
		return explain(err)
	}

	in := newInspection(f.prefix+key, &d, s.Now())
	if err := f.print(stdout, in, in.text()); err != nil {
		return err
	}
	if f.prefix == "" && slices.ContainsFunc(in.Tags, func(t tagInspection) bool { return t.State == "missing" }) {
		_, _ = fmt.Fprintln(stderr, "Hint: if the cache has a WithPrefix, give it as -prefix, or the tags' keys are not found.")
	}
	if in.State == "absent" {
		hintAtPattern(stderr, "a key", in.Key)
		if f.prefix != "" && strings.HasPrefix(key, f.prefix) {
			_, _ = fmt.Fprintln(stderr, "Hint: -prefix is put before KEY, so give KEY without it.")
		}
		return verdictError{errors.New("there is no such key")}
	}
	return nil
}

func newInspection(key string, d *admin.Description, now entry.Time) inspection {
	e, in := &d.Entry, inspection{Key: key}
	until := func(t entry.Time) *float64 {
		if t == 0 {
			return nil
		}
		return new(t.Sub(now).Seconds())
	}
	if d.TTL >= 0 {
		in.RedisTTL = new(d.TTL.Seconds())
	}
	if d.Type == "string" {
		in.Size = &d.Size
	}
	in.Unsettled = until(e.MarkAt(now))
	if e.Leased(now) {
		if in.Lease = until(e.Deadline); e.Kind == entry.Claimed {
			in.Lease = in.RedisTTL // without a value, the key's TTL is the lease
		}
	}

	var tagsHold bool
	in.Tags, tagsHold = inspectTags(e, d.Tags, now)

	switch {
	case d.Type == "none":
		in.State = "absent"
	case d.Tag.Token != 0:
		in.State, in.Undeleted = "tag", new(now.Sub(d.Tag.Deleted).Seconds())
		if d.Tag.Unsettled > now {
			in.Unsettled = until(d.Tag.Unsettled)
		}
	case d.Foreign:
		in.State, in.Holds = "foreign", d.Type
	case (e.Kind == entry.Claimed || e.Kind == entry.Blank) && e.Leased(now):
		in.State = "fetching"
	case e.Kind == entry.Claimed: // a header that outlives its lease for a moment
		in.State = "absent"
	case e.Kind == entry.Blank:
		in.State = "blank"
	case !e.Answers():
		in.State = "corrupt"
	case !tagsHold:
		in.State = "invalidated"
	case e.Expired(now):
		in.State = "expired"
	default:
		in.State = "fresh"
	}
	if !e.Answers() {
		return in
	}
	if in.Holds = "not-found"; e.Kind != entry.NotFound {
		in.Holds, in.Codec = "value", codecName(e)
	}
	in.Age, in.Delta = new(now.Sub(e.Written).Seconds()), new(e.Delta.Seconds())
	in.TTL, in.NotAfter = until(e.Expiry), until(e.NotAfter)
	in.Version, in.Failures, in.Outdated = &e.Version, e.Failures, e.Outdated
	if e.RetryAfter > now {
		in.RetryAfter = until(e.RetryAfter)
	}
	return in
}

func codecName(e *entry.Entry) string {
	if e.Shaped {
		return fmt.Sprintf("fingerprint %08x", e.Codec)
	}
	for _, name := range []string{"json", "raw", "msgpack", "protobuf", "s2+default", "s2+msgpack", "s2+protobuf"} {
		if codec.ID(name) == e.Codec {
			return name
		}
	}
	return fmt.Sprintf("custom %08x", e.Codec)
}

func (in *inspection) text() string {
	var b strings.Builder
	line := func(name, value string) {
		if value != "" {
			fmt.Fprintf(&b, "%-11s%s\n", name, value)
		}
	}
	span := func(seconds *float64, otherwise string) string {
		if seconds == nil {
			return otherwise
		}
		return human.Duration(time.Duration(*seconds * float64(time.Second)).Round(time.Millisecond))
	}
	line("key", fmt.Sprintf("%q", in.Key))
	line("state", in.State)
	line("holds", in.Holds)
	if in.Outdated {
		line("outdated", "by Expire")
	}
	if in.Version != nil {
		line("age", span(in.Age, ""))
		line("ttl", span(in.TTL, "none"))
		line("not after", span(in.NotAfter, ""))
		line("delta", span(in.Delta, ""))
		line("version", fmt.Sprint(*in.Version))
		line("codec", in.Codec)
	}
	if in.Size != nil {
		line("size", human.Count(*in.Size, "byte"))
	}
	if in.State != "absent" {
		line("redis ttl", span(in.RedisTTL, "none"))
	}
	if in.State != "absent" && in.State != "tag" {
		line("lease", span(in.Lease, "none"))
	}
	line("undeleted", span(in.Undeleted, ""))
	if in.Failures > 0 {
		line("failures", fmt.Sprint(in.Failures))
	}
	line("retry in", span(in.RetryAfter, ""))
	line("unsettled", span(in.Unsettled, ""))
	for _, t := range in.Tags {
		text := fmt.Sprintf("%q: %s", t.Tag, t.State)
		if t.Unsettled != nil {
			text += ", unsettled for " + span(t.Unsettled, "")
		}
		line("tag", text)
	}
	return b.String()
}
