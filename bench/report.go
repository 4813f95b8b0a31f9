package main

import (
	"fmt"
	"os"
	"runtime"
	"runtime/debug"
	"strconv"
	"strings"
	"time"
)

// A result is a workload's part of the report.
type result struct {
	table   table // joined with those of the other workloads under its heading
	details table
}

// A table is a heading and rows.
type table [][]string

func (t table) String() string {
	var b strings.Builder
	for i, row := range t {
		b.WriteString("| " + strings.Join(row, " | ") + " |\n")
		if i == 0 {
			b.WriteString("|---" + strings.Repeat("|--:", len(row)-1) + "|\n")
		}
	}
	return b.String()
}

// report returns Markdown: the tables of README.md, and then each workload's details.
func (b *bench) report(done []workload, results []result) string {
	var headings []string
	var out, details strings.Builder
	tables := map[string]table{}
	for i, w := range done {
		r := results[i]
		if tables[w.heading] == nil {
			headings, tables[w.heading] = append(headings, w.heading), table{r.table[0]}
		}
		tables[w.heading] = append(tables[w.heading], r.table[1:]...)
		if r.details != nil {
			fmt.Fprintf(&details, "\n### `%s`\n\n%s", w.name, r.details)
		}
	}
	fmt.Fprintf(&out, "%s, GOMAXPROCS %d, %s, Redis %s on loopback%s.\n", processor(), runtime.GOMAXPROCS(0), runtime.Version(), b.redis.version, versions())
	fmt.Fprintf(&out, "Run with -keys %d -rounds %d -duration %s. A ratio is the median of the rounds, with their middle half in brackets.\n", b.keys, b.rounds, b.duration)
	for _, heading := range headings {
		fmt.Fprintf(&out, "\n## %s\n\n%s", heading, tables[heading])
	}
	if details.Len() > 0 {
		out.WriteString("\n## Details\n" + details.String())
	}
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

// digits writes about three digits of n.
func digits(n float64) string {
	switch {
	case n >= 99.95:
		return fmt.Sprintf("%.0f", n)
	case n >= 9.995:
		return fmt.Sprintf("%.1f", n)
	default:
		return fmt.Sprintf("%.2f", n)
	}
}

func count(n float64) string {
	switch {
	case n >= 999_500:
		return digits(n/1e6) + "M"
	case n >= 1000:
		return digits(n/1e3) + "k"
	default:
		return fmt.Sprintf("%.0f", n)
	}
}

// whole writes n with its digits grouped.
func whole(n int) string {
	if n < 1000 {
		return strconv.Itoa(n)
	}
	return fmt.Sprintf("%s,%03d", whole(n/1000), n%1000)
}

func millis(d time.Duration) string { return digits(d.Seconds()*1000) + " ms" }

func megabytes(n float64) string { return fmt.Sprintf("%.1f MB", n/1e6) }
