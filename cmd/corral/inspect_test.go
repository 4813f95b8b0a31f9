package main

import (
	"context"
	"errors"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/corralcache/corral"
	"github.com/corralcache/corral/cmd/corral/internal/forecast"
	"github.com/corralcache/corral/corralcodec"
	"github.com/corralcache/corral/internal/codec"
	"github.com/corralcache/corral/internal/entry"
	"github.com/corralcache/corral/internal/testenv/redistest"
)

func TestInspect(t *testing.T) {
	const secret = "swordfish"
	eachServer(t, func(t *testing.T, s *redistest.Server, url string) {
		ctx, client := t.Context(), s.Client(t)
		c := newCache(t, s, corral.WithPrefix("app:"), corral.WithLock(time.Minute))
		look := func(key, state string) inspection {
			t.Helper()
			args := []string{"inspect", "-redis", url, key, "-prefix", "app:"}
			in := executeJSON[inspection](t, args...)
			assert.Equal(t, state, in.State, key)
			text := execute(t, args...).stdout
			assert.Regexp(t, `state +`+state+`\n`, text)
			assert.NotContains(t, text+execute(t, append(args, "-json")...).stdout, secret)
			return in
		}

		_, err := corral.GetOrFetch(ctx, c, "user:1", time.Hour, func(context.Context) (string, error) {
			in := look("user:1", "fetching")
			if assert.NotNil(t, in.Lease) {
				assert.InDelta(t, 45, *in.Lease, 15)
			}
			return secret, nil
		}, corral.WithVersion(7), corral.WithStaleIfError(time.Hour))
		require.NoError(t, err)
		in := look("user:1", "fresh")
		assert.Equal(t, []any{"app:user:1", "value", "raw", uint16(7), int64(entry.HeaderSize + len(secret))},
			[]any{in.Key, in.Holds, in.Codec, *in.Version, *in.Size})
		assert.InDelta(t, 3600, *in.TTL+*in.Age, 0.01)
		assert.InDelta(t, 3600, *in.TTL, 60)
		assert.InDelta(t, 7200, *in.RedisTTL, 60)
		assert.Positive(t, *in.Delta)
		assert.Nil(t, in.Lease)

		require.NoError(t, corral.Refresh(ctx, c, "user:1", 0, func(context.Context) (string, error) {
			assert.NotNil(t, look("user:1", "fresh").Lease)
			return secret, nil
		}, corral.WithVersion(7)))
		in = look("user:1", "fresh")
		assert.Nil(t, in.TTL)
		assert.Nil(t, in.RedisTTL)

		missing := errors.New("no such user")
		_, err = corral.GetOrFetch(ctx, c, "user:2", time.Hour, func(context.Context) (int, error) { return 0, missing }, corral.WithNotFound(missing, time.Hour))
		require.ErrorIs(t, err, missing)
		assert.Equal(t, "not-found", look("user:2", "fresh").Holds)

		now := entry.Time(time.Now().UnixMicro())
		old := (&entry.Entry{
			Kind: entry.Value, Codec: codec.JSON, Payload: secret, Failures: 3, Token: 1,
			Written: now.Add(-2 * time.Hour), Expiry: now.Add(-time.Hour), Deadline: now.Add(-time.Hour), RetryAfter: now.Add(time.Hour),
		}).Encode(0)
		require.NoError(t, client.Set(ctx, "app:old", old, 0).Err())
		in = look("old", "expired")
		assert.InDelta(t, -3600, *in.TTL, 60)
		assert.InDelta(t, 3600, *in.RetryAfter, 60)
		assert.EqualValues(t, 3, in.Failures)
		assert.Nil(t, in.Lease, "it has run out")

		require.NoError(t, client.Set(ctx, "app:cut", old[:len(old)-1], 0).Err())
		look("cut", "corrupt")
		require.NoError(t, client.Set(ctx, "app:theirs", secret, 0).Err())
		assert.EqualValues(t, len(secret), *look("theirs", "foreign").Size)
		require.NoError(t, client.RPush(ctx, "app:list", secret).Err())
		assert.Equal(t, "list", look("list", "foreign").Holds)

		assert.Contains(t, execute(t, "inspect", "-redis", url, "app:user:*").stderr, "not a pattern")
		assert.Contains(t, execute(t, "inspect", "-redis", url, "-prefix", "app:", "app:user:1").stderr, "give KEY without it")

		absent := execute(t, "inspect", "-redis", url, "-json", "--", "-x")
		assert.Equal(t, exitVerdict, absent.code)
		assert.JSONEq(t, `{"key":"-x","state":"absent"}`, absent.stdout)
	})
}

func TestInspectShowsMarksAndExpire(t *testing.T) {
	s, now := redistest.Mini(t), entry.Time(time.Now().UnixMicro())
	past, soon := now.Add(-time.Hour), now.Add(time.Hour)
	for name, c := range map[string]struct {
		entry               entry.Entry
		state, holds        string
		unsettled, outdated bool
	}{
		"blank":    {entry.Entry{Kind: entry.Blank, Unsettled: soon}, "blank", "", true, false},
		"leased":   {entry.Entry{Kind: entry.Blank, Unsettled: soon, Token: 1, Deadline: soon}, "fetching", "", true, false},
		"marked":   {entry.Entry{Kind: entry.Value, Written: now, Unsettled: soon}, "fresh", "value", true, false},
		"settled":  {entry.Entry{Kind: entry.Value, Written: past, Unsettled: past}, "fresh", "value", false, false},
		"outdated": {entry.Entry{Kind: entry.Value, Written: past, Expiry: now, Outdated: true}, "expired", "value", false, true},
	} {
		require.NoError(t, s.Client(t).Set(t.Context(), name, c.entry.Encode(0), 0).Err())
		args := []string{"inspect", "-redis", "redis://" + s.Addr(), name}
		in, text := executeJSON[inspection](t, args...), execute(t, args...).stdout
		assert.Equal(t, []any{c.state, c.holds, c.unsettled, c.outdated}, []any{in.State, in.Holds, in.Unsettled != nil, in.Outdated}, name)
		assert.Equal(t, c.unsettled, strings.Contains(text, "\nunsettled  59m"), text)
		assert.Equal(t, c.outdated, strings.Contains(text, "\noutdated   by Expire\n"), text)
		assert.Nil(t, in.RetryAfter, "the mark is stored in its place")
	}
}

func TestInspectShowsTags(t *testing.T) {
	eachServer(t, func(t *testing.T, s *redistest.Server, url string) {
		ctx, c := t.Context(), newCache(t, s, corral.WithPrefix("app:"), corral.WithReplicaLag(time.Hour))
		args := func(key string) []string { return []string{"inspect", "-redis", url, "-prefix", "app:", key} }
		require.NoError(t, corral.Set(ctx, c, "page", "swordfish", time.Hour, corral.WithTags(func(string) []string { return []string{"a", "b\n", "c"} })))
		in := executeJSON[inspection](t, args("page")...)
		assert.Equal(t, []any{"fresh", "value", "raw"}, []any{in.State, in.Holds, in.Codec})
		assert.Equal(t, []tagInspection{{"a", "current", nil}, {"b\n", "current", nil}, {"c", "current", nil}}, in.Tags)
		assert.Contains(t, execute(t, "inspect", "-redis", url, "app:page").stderr, "give it as -prefix")

		require.NoError(t, c.DeleteTags(ctx, "b\n"))
		require.NoError(t, s.Client(t).Del(ctx, "app:corral:tag:c").Err())
		text := execute(t, args("page")...).stdout
		assert.Regexp(t, `(?s)state +invalidated\n.*tag +"a": current\ntag +"b\\n": deleted, unsettled for (59m|1h).*\ntag +"c": missing\n`, text)
		assert.NotContains(t, text, "swordfish")

		in = executeJSON[inspection](t, args("corral:tag:b\n")...)
		require.Equal(t, "tag", in.State)
		assert.InDelta(t, 0, *in.Undeleted, 60)
		assert.InDelta(t, 3600, *in.Unsettled, 60)
		assert.Regexp(t, `state +tag\nsize .*\nredis ttl .*\nundeleted +5m.*\n$`, execute(t, args("corral:tag:a")...).stdout)
		assert.Equal(t, 1, executeJSON[forecast.Report](t, "forecast", "-redis", url, "-prefix", "app:").Keys)
		assert.Equal(t, 1, executeJSON[forecast.Report](t, "forecast", "-redis", url).Keys)
	})
}

func TestInspectGoesByTheClockOfRedis(t *testing.T) {
	s := redistest.Mini(t)
	s.Mini.SetTime(time.Now().Add(-24 * time.Hour))
	require.NoError(t, corral.Set(t.Context(), newCache(t, s), "k", 1, time.Hour))
	in := executeJSON[inspection](t, "inspect", "-redis", "redis://"+s.Addr(), "k")
	assert.Equal(t, "fresh", in.State)
	assert.InDelta(t, 3600, *in.TTL, 60)
}

func TestInspectNamesCodecs(t *testing.T) {
	for want, e := range map[string]entry.Entry{
		"s2+default":           {Codec: codec.ID(corralcodec.Compressed(nil).Name())},
		"s2+protobuf":          {Codec: codec.ID(corralcodec.Compressed(corralcodec.Protobuf()).Name())},
		"msgpack":              {Codec: codec.ID(corralcodec.MessagePack().Name())},
		"fingerprint 00000007": {Codec: 7, Shaped: true},
		"custom 00000007":      {Codec: 7},
	} {
		assert.Equal(t, want, codecName(&e))
	}
}
