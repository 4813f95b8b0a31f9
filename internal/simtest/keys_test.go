package simtest

import (
	"maps"
	"slices"
	"strings"
	"time"
)

type item struct {
	value  string
	scores map[string]float64 // of a sorted set
	expiry time.Time
}

// span turns Redis's inclusive offsets, which may count from the end, into a slice's.
func span(first, last, length int) (from, to int) {
	if first < 0 {
		first += length
	}
	if last < 0 {
		last += length
	}
	from = min(max(first, 0), length)
	return from, min(max(last+1, from), length)
}

func (s *server) find(key string) *item {
	it := s.items[key]
	if it != nil && !it.expiry.IsZero() && time.Now().After(it.expiry) {
		delete(s.items, key)
		return nil
	}
	return it
}

func (s *server) findOrAdd(key string) *item {
	if s.find(key) == nil {
		s.items[key] = &item{}
	}
	return s.items[key]
}

func (s *server) get(key string) any {
	if it := s.find(key); it != nil {
		return it.value
	}
	return nil
}

func (s *server) set(key, value string, options []string) any {
	old, it := s.find(key), &item{value: value}
	allowed, wantsOld := true, false
	for i := 0; i < len(options); i++ {
		switch option := strings.ToLower(options[i]); option {
		case "nx":
			allowed = old == nil
		case "xx":
			allowed = old != nil
		case "get":
			wantsOld = true
		case "keepttl":
			if old != nil {
				it.expiry = old.expiry
			}
		case "px", "ex":
			i++
			ttl := time.Duration(s.integer(options[i])) * ms
			if option == "ex" {
				ttl *= 1000
			}
			if ttl <= 0 {
				return s.reject("a TTL of %v in SET", ttl)
			}
			it.expiry = time.Now().Add(ttl)
		default:
			return s.reject("unknown option %q of SET", option)
		}
	}
	var reply any
	if wantsOld {
		reply = s.get(key)
	} else if allowed {
		reply = status("OK")
	}
	if allowed {
		s.items[key] = it
	}
	return reply
}

func (s *server) count(keys []string) (n int) {
	for _, key := range keys {
		if s.find(key) != nil {
			n++
		}
	}
	return n
}

func (s *server) del(keys []string) (n int) {
	for _, key := range keys {
		if s.find(key) != nil {
			delete(s.items, key)
			n++
		}
	}
	return n
}

func (s *server) withPrefix(prefix string) (keys []any) {
	for _, key := range slices.Sorted(maps.Keys(s.items)) {
		if strings.HasPrefix(key, prefix) && s.find(key) != nil {
			keys = append(keys, key)
		}
	}
	return keys
}

func (s *server) setRange(key string, at int, part string) int {
	it := s.findOrAdd(key)
	value := make([]byte, max(len(it.value), at+len(part)))
	copy(value, it.value)
	copy(value[at:], part)
	it.value = string(value)
	return len(value)
}

func (s *server) pttl(key string) int {
	switch it := s.find(key); {
	case it == nil:
		return -2
	case it.expiry.IsZero():
		return -1
	default:
		return int(time.Until(it.expiry) / ms)
	}
}

func (s *server) expire(key string, millis int, options []string) any {
	if len(options) > 0 {
		return s.reject("unknown option %q of PEXPIRE", options[0])
	}
	it := s.find(key)
	if it == nil {
		return 0
	}
	it.expiry = time.Now().Add(time.Duration(millis) * ms)
	if millis <= 0 {
		delete(s.items, key)
	}
	return 1
}
