package store

import (
	"context"
	"fmt"
	"strconv"
	"time"

	"github.com/corralcache/corral/internal/transport"
)

// maxWaits bounds the set of waits, and so the reply that every sharer reads.
const maxWaits = 4096

// Query returns a read of a Redis key that keeps out of the way of entries.
func Query(key, verb string, args ...any) transport.Command {
	return transport.Command{Key: key, Lane: transport.BulkReads, Args: append([]any{verb, key}, args...)}
}

// update is Query for a write.
func update(key, verb string, args ...any) transport.Command {
	c := Query(key, verb, args...)
	c.Lane = transport.BulkWrites
	return c
}

// amongWrites is Query in the lane of the small writes.
func amongWrites(key, verb string, args ...any) transport.Command {
	c := Query(key, verb, args...)
	c.Lane = transport.Writes
	return c
}

// Turn reserves the fleet's next turn to fetch, one every interval, and returns
// how far away it is. If that is more than patience, it reserves nothing.
func (s *Redis) Turn(interval, patience time.Duration) (wait time.Duration, ok bool, err error) {
	if s.Lockless() {
		return 0, false, ErrNoScripts
	}
	key := s.ownKey("rate")
	c := script(turnScript, key, func(at transport.Sending) []any {
		return turnScript.Args(key, int64(at.Now), interval.Microseconds(), patience.Microseconds())
	})
	c.Optional = true
	r := s.run(c)
	micros, _ := r.Val.(int64)
	return time.Duration(micros) * time.Microsecond, r.Err == nil && micros >= 0, r.Err
}

// Census signs this instance in, and returns how many have done so within lapse.
func (s *Redis) Census(ctx context.Context, lapse time.Duration) (int, error) {
	key := s.ownKey("fleet")
	now, err := s.t.Now(ctx, key)
	if err != nil {
		return 0, err
	}
	if err := s.do(ctx, []transport.Command{
		update(key, "zadd", int64(now), strconv.FormatUint(s.id, 36)),
		update(key, "zremrangebyscore", "-inf", int64(now.Add(-lapse))),
	}); err != nil {
		return 0, err
	}
	cmds := []transport.Command{update(key, "zcard"), update(key, "pexpire", Millis(lapse))}
	if err := s.do(ctx, cmds); err != nil {
		return 0, err
	}
	n, _ := cmds[0].Val.(int64)
	return int(n), nil
}

// Wait says that the fetch of holder From waits for that of holder To.
type Wait struct{ From, To uint32 }

// ShareWaits adds waits to the fleet's for ttl, and returns all that are current.
func (s *Redis) ShareWaits(waits []Wait, ttl time.Duration) ([]Wait, error) {
	key := s.ownKey("waits")
	now, err := s.t.Now(s.ctx, key)
	if err != nil {
		return nil, err
	}
	var added []any
	for _, w := range waits {
		added = append(added, int64(now.Add(ttl)), fmt.Sprintf("%x>%x", w.From, w.To))
	}
	cmds := []transport.Command{update(key, "zremrangebyscore", "-inf", int64(now))}
	if len(added) > 0 {
		cmds = append(cmds, update(key, "zadd", added...))
	}
	if err := s.do(s.ctx, cmds); err != nil {
		return nil, err
	}
	cmds = []transport.Command{
		update(key, "zrevrangebyscore", "+inf", int64(now), "limit", 0, maxWaits),
		update(key, "zremrangebyrank", 0, -maxWaits-1),
		update(key, "pexpire", Millis(max(ttl, time.Minute))), // others' waits may last longer than these
	}
	err = s.do(s.ctx, cmds)
	members, _ := cmds[0].Val.([]any)
	var all []Wait
	for _, member := range members {
		var w Wait
		text, _ := member.(string)
		if _, err := fmt.Sscanf(text, "%x>%x", &w.From, &w.To); err == nil {
			all = append(all, w)
		}
	}
	return all, err
}
