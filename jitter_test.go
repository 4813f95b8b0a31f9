package corral

import (
	"math"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"pgregory.net/rapid"
)

func seeded() *rand.Rand { return rand.New(rand.NewPCG(1, 2)) }

// share returns how often draw is true.
func share(draw func(u float64) bool) float64 {
	const n = 100_000
	random, hits := seeded(), 0
	for range n {
		if draw(random.Float64()) {
			hits++
		}
	}
	return float64(hits) / n
}

func TestJitter(t *testing.T) {
	const almostOne = 1 - 1e-15
	for name, c := range map[string]struct {
		ttl    time.Duration
		pct, u float64
		want   time.Duration
	}{
		"lowest":          {1000 * time.Second, 15, 0, 850 * time.Second},
		"middle":          {1000 * time.Second, 15, 0.5, 1000 * time.Second},
		"three quarters":  {1000 * time.Second, 50, 0.75, 1250 * time.Second},
		"off":             {math.MaxInt64 - 1, 0, 0.1, math.MaxInt64 - 1},
		"below 0 is off":  {time.Hour, -5, 0, time.Hour},
		"above 100":       {time.Hour, 900, 0.75, 90 * time.Minute},
		"infinite":        {time.Hour, math.Inf(1), 0.75, 90 * time.Minute},
		"floor":           {time.Hour, 100, 0, time.Second},
		"under the floor": {300 * time.Millisecond, 100, 0, 300 * time.Millisecond},
		"no expiry":       {0, 15, almostOne, 0},
		"negative":        {-1, 15, 0, -1},
		"largest":         {math.MaxInt64, 100, almostOne, math.MaxInt64},
	} {
		assert.Equal(t, c.want, jitter(c.ttl, c.pct, c.u), name)
	}
}

func TestJitterStaysInRange(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		ttl := time.Duration(rapid.Int64Min(1).Draw(t, "ttl"))
		pct := rapid.Float64Range(0, 100).Draw(t, "pct")
		got := jitter(ttl, pct, rapid.Float64Range(0, 1).Draw(t, "u"))
		assert.GreaterOrEqual(t, got, min(ttl, time.Second))
		assert.InDelta(t, float64(ttl), float64(got), float64(ttl)*(pct/100+1e-12)+1)
	})
}

func TestJitterIsUniform(t *testing.T) {
	for tenth := range 11 {
		bound := 3060*time.Second + time.Duration(tenth)*108*time.Second
		assert.InDelta(t, float64(tenth)/10, share(func(u float64) bool { return jitter(time.Hour, 15, u) < bound }), 0.01)
	}
}

func TestEarlyExpiryShares(t *testing.T) {
	for ttl, want := range map[time.Duration]float64{60 * time.Second: 0.05, 80 * time.Second: 0.05, 100 * time.Second: 0.9} {
		assert.InDelta(t, want, share(func(u float64) bool { return expireEarly(100*time.Second, u) == ttl }), 0.005)
	}
}
