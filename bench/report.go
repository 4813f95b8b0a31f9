package main

import (
	"fmt"
	"os"
	"runtime"
	"runtime/debug"
	"strings"
	"time"
)

// A section is a workload's part of the report.
type section struct {
	workload workload
	table    table
	verdicts []verdict
}

// A table is a heading and rows.
type table [][]string

func (t table) String() string {
	var b strings.Builder
	for i, row := range t {
		b.WriteString("| " + strings.Join(row, " | ") + " |\n")
		if i == 0 {
			b.WriteString(strings.Repeat("|---", len(row)) + "|\n")
		}
	}
	return b.String()
}

func (b *bench) report(sections []section) string {
	targets, others := table{{"Work", "Target", "Measured", "Result"}}, table{{"Work", "Against the fastest peer"}}
	var details strings.Builder
	for _, s := range sections {
		for _, v := range s.verdicts {
			switch {
			case v.target == "":
				others = append(others, []string{v.work, v.measured})
			case v.met:
				targets = append(targets, []string{v.work, v.target, v.measured, "met"})
			default:
				targets = append(targets, []string{v.work, v.target, v.measured, "**missed**"})
			}
		}
		if s.table != nil {
			fmt.Fprintf(&details, "### %s (`%s`)\n\n%s\n", s.workload.title, s.workload.name, s.table)
		}
	}

	var out strings.Builder
	if len(targets) > 1 {
		fmt.Fprintf(&out, "## Targets\n\n%s\n", targets)
	}
	if len(others) > 1 {
		fmt.Fprintf(&out, "## Other work\n\n%s\n", others)
	}
	fmt.Fprintf(&out, "## Figures\n\n%s## Method\n\n", &details)
	fmt.Fprintf(&out, "%s, GOMAXPROCS %d, %s, Redis %s on loopback%s.\n", processor(), runtime.GOMAXPROCS(0), runtime.Version(), b.redis.version, versions())
	fmt.Fprintf(&out, "%d keys and a four-field struct unless stated. Medians of %d interleaved rounds, with -duration %s.\n\n%s", b.keys, b.rounds, b.duration, setups)
	return out.String()
}

func processor() string {
	info, _ := os.ReadFile("/proc/cpuinfo") // Linux only
	for line := range strings.Lines(string(info)) {
		if field, value, _ := strings.Cut(line, ":"); strings.TrimSpace(field) == "model name" {
			return strings.TrimSpace(value)
		}
	}
	return runtime.GOOS + "/" + runtime.GOARCH
}

func versions() (list string) {
	if build, ok := debug.ReadBuildInfo(); ok {
		for _, m := range build.Deps {
			if strings.Contains(m.Path, "redis/") {
				list += ", " + strings.TrimPrefix(m.Path, "github.com/") + " " + m.Version
			}
		}
	}
	return list
}

func count(n float64) string {
	switch {
	case n >= 999_500:
		return fmt.Sprintf("%.3gM", n/1e6)
	case n >= 1000:
		return fmt.Sprintf("%.3gk", n/1e3)
	default:
		return fmt.Sprintf("%.0f", n)
	}
}

func millis(d time.Duration) string { return fmt.Sprintf("%.3g ms", d.Seconds()*1000) }

func megabytes(n float64) string { return fmt.Sprintf("%.1f MB", n/1e6) }
