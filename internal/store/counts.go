package store

import (
	"context"
	"slices"
	"strconv"
	"time"

	"github.com/corralcache/corral/internal/transport"
)

func (s *Redis) countsKey(period int64) string {
	return s.ownKey("reads:" + strconv.FormatInt(period, 10))
}

// FleetTime returns the time on the clock that numbers the periods of read
// counts, which is the same for every instance.
func (s *Redis) FleetTime(ctx context.Context) (time.Time, error) {
	now, err := s.t.Now(ctx, s.ownKey("reads"))
	return time.UnixMicro(int64(now)), err
}

// AddCounts adds to the fleet's counts for a period, of which the top highest
// are kept for ttl.
func (s *Redis) AddCounts(ctx context.Context, period int64, counts map[uint64]uint32, top int, ttl time.Duration) error {
	if len(counts) == 0 {
		return nil
	}
	key := s.countsKey(period)
	cmds := make([]transport.Command, 0, 1+len(counts))
	for hash, n := range counts {
		cmds = append(cmds, update(key, "zincrby", n, strconv.FormatUint(hash, 36)))
		if len(cmds) == 1 { // with the first write, in case this process gets no further
			cmds = append(cmds, update(key, "pexpire", Millis(ttl)))
		}
	}
	if err := s.do(ctx, cmds); err != nil || !slices.ContainsFunc(cmds, addedMember) {
		return err
	}
	return s.do(ctx, []transport.Command{update(key, "pexpire", Millis(ttl)), update(key, "zremrangebyrank", 0, -top-1)})
}

// addedMember reports whether c is a ZINCRBY that made its set larger, or made the set.
func addedMember(c transport.Command) bool {
	n, isIncrement := c.Args[2].(uint32)
	return isIncrement && scoreOf(c.Val) <= float64(n)
}

// scoreOf reads a score, which RESP2 gives as text.
func scoreOf(reply any) float64 {
	score, _ := reply.(float64)
	if text, ok := reply.(string); ok {
		score, _ = strconv.ParseFloat(text, 64)
	}
	return score
}

// LoadCounts returns the top highest of the fleet's counts for a period. It
// leaves out the keys read once, which are most keys and none of them hot.
func (s *Redis) LoadCounts(ctx context.Context, period int64, top int) (map[uint64]uint32, error) {
	r := s.t.One(ctx, Query(s.countsKey(period), "zrevrangebyscore", "+inf", 2, "withscores", "limit", 0, top))
	flat, _ := r.Val.([]any)
	counts := make(map[uint64]uint32, len(flat))
	for len(flat) > 0 {
		pair, nested := flat[0].([]any) // RESP3 nests the pairs
		if nested {
			flat = flat[1:]
		} else {
			pair, flat = flat[:min(2, len(flat))], flat[min(2, len(flat)):]
		}
		if len(pair) != 2 {
			return nil, transport.ErrReply
		}
		member, _ := pair[0].(string)
		score := scoreOf(pair[1])
		if hash, err := strconv.ParseUint(member, 36, 64); err == nil && score > 0 {
			counts[hash] = uint32(min(score, 1<<31))
		}
	}
	return counts, r.Err
}

const summaryKey = "reads:summary"

// LoadSummary returns the summary of the fleet's counts, if there is one. It
// tells one caller in every interval to renew it.
func (s *Redis) LoadSummary(ctx context.Context, interval time.Duration) (data []byte, renew bool, err error) {
	cmds := []transport.Command{
		update(s.ownKey(summaryKey), "get"), // with the write, to share its round trip
		update(s.ownKey("reads:turn"), "set", "", "nx", "px", Millis(interval)),
	}
	if err := s.do(ctx, cmds); err != nil {
		return nil, false, err
	}
	text, _ := cmds[0].Val.(string)
	return []byte(text), cmds[1].Val != nil, nil
}

// SaveSummary replaces the summary of the fleet's counts, for ttl.
func (s *Redis) SaveSummary(ctx context.Context, data []byte, ttl time.Duration) error {
	return s.do(ctx, []transport.Command{update(s.ownKey(summaryKey), "set", data, "px", Millis(ttl))})
}
