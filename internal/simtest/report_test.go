package simtest

import (
	"fmt"
	"io"
	"maps"
	"slices"
	"strings"
)

type result struct {
	scenario string
	runs     int
	tallies  []*tally // in the order of contenders
}

// behind returns how many points more a contender failed than hand-written code.
func (r result) behind(contender int) float64 {
	return r.tallies[contender].failedPercent() - r.tallies[0].failedPercent()
}

type summary struct {
	meanFailed        float64
	queries, trailing int
}

func summarise(results []result, contender int) (s summary) {
	for _, r := range results {
		s.meanFailed += r.tallies[contender].failedPercent() / float64(len(results))
		s.queries += r.tallies[contender].queries.sum() / r.runs
		if r.behind(contender) > margin {
			s.trailing++
		}
	}
	return s
}

// report writes the totals, after a line for each scenario if lines is set.
func report(w io.Writer, results []result, lines, timeline bool) {
	var b strings.Builder
	for _, r := range results {
		if lines {
			writeLine(&b, r)
		}
		if timeline {
			writeTimeline(&b, r)
		}
	}
	if lines && len(results) > sampleSize {
		writeAxes(&b, results)
	}
	for i, c := range contenders {
		s := summarise(results, i)
		fmt.Fprintf(&b, "summary %-6s %5.2f%% failed on average, %d queries, trails by over %d points in %d of %d\n",
			c.name, s.meanFailed, s.queries, margin, s.trailing, len(results))
	}
	_, _ = io.WriteString(w, b.String())
}

// writeAxes writes the totals for each value of each axis.
func writeAxes(b *strings.Builder, results []result) {
	for _, c := range slices.Concat(axes...) {
		having := slices.DeleteFunc(slices.Clone(results), func(r result) bool {
			return !slices.Contains(strings.Split(r.scenario, "_"), c.name)
		})
		if len(having) == 0 {
			continue
		}
		fmt.Fprintf(b, "axis %-14s %4d scenarios", c.name, len(having))
		for i, contender := range contenders {
			s := summarise(having, i)
			fmt.Fprintf(b, " | %s %5.1f%% %7d q %4d trail", contender.name, s.meanFailed, s.queries, s.trailing)
		}
		fmt.Fprintln(b)
	}
}

func writeLine(b *strings.Builder, r result) {
	fmt.Fprintf(b, "%-71s", r.scenario)
	mark := ""
	for i, t := range r.tallies {
		fmt.Fprintf(b, " | %s %5.1f%% %4d q", contenders[i].name, t.failedPercent(), t.queries.sum()/r.runs)
		if r.behind(i) > margin {
			mark = " TRAILS"
		}
	}
	fmt.Fprintln(b, mark)
}

func writeTimeline(b *strings.Builder, r result) {
	var starts series
	for i := range starts {
		starts[i] = i * int(step/ms)
	}
	writeSeries(b, "ms into fault", starts)
	writeSeries(b, "calls", r.tallies[0].calls)
	for i, t := range r.tallies {
		name := contenders[i].name
		writeSeries(b, fmt.Sprintf("%s queries (a call's median %v, p99 %v)", name, t.median, t.p99), t.queries)
		for _, failure := range slices.Sorted(maps.Keys(t.failures)) {
			writeSeries(b, name+" failed: "+failure, *t.failures[failure])
		}
	}
}

func writeSeries(b *strings.Builder, label string, s series) {
	fmt.Fprintf(b, "  %4d %s\n", s, label)
}
