package simtest

import (
	"flag"
	"regexp"
	"runtime"
	"runtime/debug"
	"slices"
	"strings"
	"testing"

	"github.com/redis/go-redis/v9/logging"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"
	"golang.org/x/sync/errgroup"
)

var (
	allFlag      = flag.Bool("sim.all", false, "run the whole grid instead of a sample")
	matchFlag    = flag.String("sim.match", "", "run the scenarios of the grid whose names match this `regexp`")
	seedFlag     = flag.Uint64("sim.seed", 1, "the seed of the traffic and the origin")
	timelineFlag = flag.Bool("sim.timeline", false, "print failures by error, and queries, over time")
)

// margin is how many points more of its calls corral may fail than hand-written code.
const margin = 5

// One run's figure can be some points off by the luck of which queries hang. So a scenario
// that comes near the margin is run with up to this many seeds, and all its runs count.
const maxRuns = 8

// exceptions are the scenarios in which a promise forbids what hand-written code does. The first that matches counts.
var exceptions = []struct {
	scenarios string  // a regexp
	margin    float64 // in place of the usual one
}{
	// WithFleetRate is a ceiling, which the hand-written code does not keep. Without a
	// prompt Redis, each of 100 instances may start a fetch only every half second.
	{`^redis-[^w].*_deadline-200ms_slow_.*_fleet-100_limits`, 45},
	{`^redis-[^w].*_deadline-1s_slow_.*_fleet-100_limits`, 18},
	// Asking for a turn in that rate is a third round trip.
	{`^redis-60ms_origin-4x_deadline-200ms_quick_cold_.*_limits`, 25},
	// A stall is waited out, which leaves less time for an origin that is overloaded just then.
	{`^redis-(120ms|400ms|stall|frozen|dead)_origin-4x_deadline-1s_slow_cold`, 13},
	{`^redis-(frozen|flapping|dead)_origin-hangs_deadline-1s`, 10},
	// A fetch goes on to fill the cache, on a connection that the next caller needs.
	{`_origin-4x_deadline-(200ms_slow_cold|1s_slow_cold_fleet-3_limits)`, 10},
}

func TestMain(m *testing.M) {
	logging.Disable()
	debug.SetGCPercent(800) // little stays alive, and much is allocated
	// A closed Cache outlasts one collection, so at that percentage alone the heap doubles with each.
	debug.SetMemoryLimit(4 << 30)
	goleak.VerifyTestMain(m)
}

func TestSim(t *testing.T) {
	scenarios, picked := chosen(t)
	results := make([]result, len(scenarios))
	// Not t.Parallel, which would print two more lines for each scenario.
	var workers errgroup.Group
	workers.SetLimit(runtime.GOMAXPROCS(0))
	for i, s := range scenarios {
		workers.Go(func() error {
			t.Run(s.name, func(t *testing.T) {
				r := &results[i]
				r.compare(t, s, *seedFlag)
				for r.runs < maxRuns && max(r.behind(1), r.behind(2)) > allowed(s.name)-margin/2 {
					r.compare(t, s, *seedFlag+uint64(r.runs)<<32)
				}
				checkMargins(t, *r)
			})
			return nil
		})
	}
	require.NoError(t, workers.Wait())

	results = slices.DeleteFunc(results, func(r result) bool { return r.tallies == nil })
	require.NotEmpty(t, results, "no scenario ran")
	report(t.Output(), results, testing.Verbose() || *timelineFlag, *timelineFlag)
	if !picked { // corral need not win in each corner
		checkTotals(t, results)
	}
}

// chosen returns the scenarios to run, and whether they are picked by name.
func chosen(t *testing.T) (scenarios []scenario, picked bool) {
	picked = *matchFlag != "" || strings.Contains(flag.Lookup("test.run").Value.String(), "/")
	if !picked && !*allFlag {
		return sample(), false
	}
	match, err := regexp.Compile(*matchFlag)
	require.NoError(t, err)
	return slices.DeleteFunc(grid(), func(s scenario) bool { return !match.MatchString(s.name) }), picked
}

// allowed returns how many points corral may trail by in a scenario.
func allowed(scenario string) float64 {
	for _, e := range exceptions {
		if regexp.MustCompile(e.scenarios).MatchString(scenario) {
			return e.margin
		}
	}
	return margin
}

func checkMargins(t *testing.T, r result) {
	for i, c := range contenders {
		if r.behind(i) > allowed(r.scenario) {
			t.Errorf("%s failed %.1f %% of calls, and hand-written code %.1f %%",
				c.name, r.tallies[i].failedPercent(), r.tallies[0].failedPercent())
		}
	}
}

func checkTotals(t *testing.T, results []result) {
	hand := summarise(results, 0)
	for i := 1; i < len(contenders); i++ {
		ours, name := summarise(results, i), contenders[i].name
		assert.Less(t, ours.meanFailed, hand.meanFailed, "%s: the mean percentage of failed calls", name)
		assert.Less(t, ours.queries, hand.queries, "%s: queries in all", name)
	}
}
