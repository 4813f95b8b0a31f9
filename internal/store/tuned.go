package store

import (
	"context"
	"encoding/json"
	"errors"
	"time"
)

// TunedKey comes after the prefix. It holds a JSON object of TTLs in milliseconds by group, and lapses by its own TTL.
const TunedKey = "corral:tuned"

// LoadTuned returns the tuned TTLs by group, and how long they hold.
func (s *Redis) LoadTuned(ctx context.Context) (ttls map[string]time.Duration, left time.Duration, err error) {
	r := s.t.One(ctx, Query(s.Prefix+TunedKey, "get"))
	data, found := r.Val.(string)
	if !found {
		return nil, 0, r.Err
	}
	var byGroup map[string]int64
	if json.Unmarshal([]byte(data), &byGroup) != nil {
		return nil, 0, errors.New("the key " + TunedKey + " does not hold tuned TTLs")
	}
	ttls = make(map[string]time.Duration, len(byGroup))
	for group, ms := range byGroup {
		if ms > 0 {
			ttls[group] = FromMillis(ms)
		}
	}
	r = s.t.One(ctx, Query(s.Prefix+TunedKey, "pttl"))
	ms, _ := r.Val.(int64)
	return ttls, FromMillis(ms), r.Err
}
