package main

import (
	"context"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func quick(t *testing.T) config {
	if _, err := exec.LookPath("redis-server"); err != nil && os.Getenv("CI") != "true" {
		t.Skip("redis-server is not on PATH")
	}
	return config{run: regexp.MustCompile(""), duration: 20 * time.Millisecond, rounds: 1, keys: 100}
}

func TestEveryWorkloadRuns(t *testing.T) {
	cfg := quick(t)
	var out strings.Builder
	require.NoError(t, run(t.Context(), cfg, &out, io.Discard))
	for _, w := range workloads(cfg.keys) {
		assert.Contains(t, out.String(), "(`"+w.name+"`)")
	}
	assert.NotRegexp(t, `NaN|Inf\b`, out.String())
}

func TestOneWorkloadWithProfiles(t *testing.T) {
	cfg := quick(t)
	cfg.run, cfg.rounds, cfg.profiles = regexp.MustCompile("^redis-1$"), 2, t.TempDir()
	var out strings.Builder
	require.NoError(t, run(t.Context(), cfg, &out, io.Discard))
	assert.Equal(t, 1, strings.Count(out.String(), "###"))
	profiles, err := filepath.Glob(filepath.Join(cfg.profiles, "redis-1.*.prof"))
	require.NoError(t, err)
	assert.Len(t, profiles, 2, "one for each of corral's turns")
}

func TestATurnOnTheWrongPathFails(t *testing.T) {
	cfg := quick(t)
	redis, err := startServer(t.Context())
	require.NoError(t, err)
	defer redis.stop()

	fake := func(get func(o *origin[product], id int) product) contender[product] {
		return contender[product]{open: func(_ string, o *origin[product]) (instance[product], error) {
			return instance[product]{
				get:   func(_ context.Context, _ string, id int) (product, error) { return get(o, id), nil },
				close: func() error { return nil },
			}, nil
		}}
	}
	uncached := fake((*origin[product]).fetch)
	for want, c := range map[string]struct {
		path path
		contender[product]
	}{
		"went to the origin": {redisHits, uncached},
		"stored 0 keys":      {misses, uncached},
		"wrong value":        {redisHits, fake(func(o *origin[product], id int) product { return o.fetch(id + 1) })},
		"have been local":    {localHits, goRedisCache[product](0)},
		"only 0 of":          {redisHits, goRedisCache[product](1000)},
	} {
		w := race("", "", load{path: c.path, callers: 2, keys: 10, length: 1}, products, []contender[product]{c.contender}, noTarget)
		_, err := (&bench{cfg, redis}).runWorkload(t.Context(), w)
		assert.ErrorContains(t, err, want)
	}
}

func TestJudges(t *testing.T) {
	scores := []score{
		{name: "corral", corral: true, sample: sample{rate: 85, p99: 16}},
		{name: "corral too", corral: true, sample: sample{rate: 100}},
		{name: plainGET, sample: sample{rate: 20, p99: 10}},
		{name: "quick", sample: sample{rate: 50, p99: 20}},
	}
	assert.Equal(t, []verdict{{"w", "≥ 2× the fastest peer", "1.70× quick", false}}, atLeast(2)("w", scores))
	assert.True(t, atLeast(1.5)("w", scores)[0].met)
	assert.Equal(t, []verdict{{"w", "p99 ≤ 1.5× plain GET", "1.60×", false}}, tailAtMost(1.5)("w", scores))
	assert.True(t, tailAtMost(2)("w", scores)[0].met)
	assert.Equal(t, []verdict{{"w", "≤ 10 % slower than without", "15.0 %", false}}, costAtMost(10)("w", scores))
	assert.True(t, costAtMost(20)("w", scores)[0].met)
}
