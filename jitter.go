package corral

import (
	"math"
	"time"
)

// ttlFloor is the least that jitter and early expiry shorten a TTL to.
const ttlFloor = time.Second

// jitter returns ttl moved by up to pct percent, for u uniform in [0, 1).
func jitter(ttl time.Duration, pct, u float64) time.Duration {
	return scale(ttl, 1+min(max(pct, 0), 100)/100*(2*u-1))
}

// expireEarly shortens one TTL in ten, for u uniform in [0, 1).
func expireEarly(ttl time.Duration, u float64) time.Duration {
	switch {
	case u < 0.05:
		return scale(ttl, 0.6)
	case u < 0.10:
		return scale(ttl, 0.8)
	}
	return ttl
}

// scale multiplies a TTL that is at least the floor, and keeps it so.
func scale(ttl time.Duration, factor float64) time.Duration {
	if ttl < ttlFloor || factor == 1 {
		return ttl
	}
	if scaled := float64(ttl) * factor; scaled < math.MaxInt64 {
		return max(time.Duration(scaled), ttlFloor)
	}
	return math.MaxInt64
}

// sum adds two durations that are not negative, without overflow.
func sum(a, b time.Duration) time.Duration { return a + min(b, math.MaxInt64-a) }
