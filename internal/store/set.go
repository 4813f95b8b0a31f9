package store

import (
	"context"
	"errors"
	"strings"
	"time"

	"github.com/corralcache/corral/internal/entry"
	"github.com/corralcache/corral/internal/transport"
)

var errMayHaveLanded = errors.New("the connection broke, and the key has changed since")

// Set implements [Store].
func (s *Redis) Set(ctx context.Context, key string, e *entry.Entry, keep time.Duration) error {
	own := *e
	own.Payload = strings.Clone(e.Payload)
	keep, began := markFor(&own, keep, s.Lag, s.Now()), s.Moment()
	return s.overwrite(ctx, []string{key}, false, func(t *turn) ([]string, error) {
		r := s.set(t, &own, keep, began)
		if r.Err == nil {
			s.wake(t.keys[0], r.Peeked)
			return t.keys, nil
		}
		s.queueDeletes(t.keys, t.serial, r.Doubt)
		if r.Doubt != nil { // so that it cannot land on top of what comes next
			time.Sleep(r.Doubt.Until.Sub(s.Now()))
		}
		return nil, r.Err
	})
}

// markFor marks e, which is to be kept for keep, for the replica lag. It returns a keep that covers both.
func markFor(e *entry.Entry, keep, lag time.Duration, now entry.Time) time.Duration {
	if lag > 0 {
		e.Unsettled = now.Add(lag)
	}
	if keep == 0 {
		return 0
	}
	return max(keep, lag)
}

func (s *Redis) set(t *turn, e *entry.Entry, keep time.Duration, began Moment) transport.Reply {
	key := t.keys[0]
	scripted, err := s.scripted(key)
	if err == nil {
		keep, err = s.confirmSet(e, keep, s.Lag, began)
	}
	if err != nil {
		return transport.Reply{Err: err}
	}
	s.large.note(key, e.Size())
	s.known.set(key, e.Tags)
	if scripted {
		if r := s.setByScript(t, s.redisKey(key), e, keep); !transport.Forbidden(r.Err) {
			return r
		}
	}
	r := s.persistOne(t.command(plainSet(s.redisKey(key), e, keep, false)))
	if r.Err == nil {
		t.doubts(r.Doubt)
	}
	return r
}

// setByScript stores e at most once, and not after its deadline.
//
// A write whose connection breaks may have landed, so it cannot just be sent again.
// Where that is to be expected, the key's ID is asked for first, and the write needs
// the key to have it still. Then only one copy can land, and none after a Delete.
func (s *Redis) setByScript(t *turn, full string, e *entry.Entry, keep time.Duration) transport.Reply {
	var id string
	if s.t.Shard(full).Unchecked() {
		r := s.run(script(idScript, full, func(at transport.Sending) []any {
			blank := entry.Entry{Kind: entry.Claimed, Written: at.Now}
			return idScript.Args(full, int64(at.Now), blank.Encode(0))
		}))
		if id, _ = r.Val.(string); r.Err != nil && !WrongType(r.Err) {
			return r
		}
	}
	for late := false; ; {
		r := s.sendSet(t, full, id, e, keep)
		switch {
		case r.Val == replyChanged && r.Doubt != nil:
			return transport.Reply{Err: errMayHaveLanded}
		case r.Val == replyChanged:
			id = "" // on a busy key, no ID may last for a round trip
		case r.Val != replyNo:
			return r
		case late:
			return transport.Reply{Err: ErrTimeout}
		default:
			late = true
			s.t.Shard(full).ForgetClock() // either that has jumped, or this process was held up
		}
	}
}

// sendSet stores e if the key has that id, or in any case if it is empty.
func (s *Redis) sendSet(t *turn, full, id string, e *entry.Entry, keep time.Duration) transport.Reply {
	c := once(sized(e.Size(), script(setScript, full, func(at transport.Sending) []any {
		return setScript.Args(full, int64(at.Now), int64(at.Deadline), e.Encode(at.Ahead), Millis(keep), id, s.Lag.Microseconds())
	})))
	if id == "" {
		return s.run(t.command(c))
	}
	return s.persistOne(t.command(c))
}

func plainSet(full string, e *entry.Entry, keep time.Duration, ifAbsent bool) transport.Command {
	return once(sized(e.Size(), transport.Command{Key: full, Build: func(at transport.Sending) []any {
		args := []any{"set", full, e.Encode(at.Ahead)}
		if keep > 0 {
			args = append(args, "px", Millis(keep))
		}
		if ifAbsent {
			args = append(args, "nx")
		}
		return args
	}}))
}
