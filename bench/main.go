// Bench measures corral beside other ways to cache in Redis, on a redis-server of
// its own, and prints Markdown. From the repository's root:
//
//	go -C bench run .
//
// It exits with 1 if a workload fails or gets a wrong result. A missed target
// shows in the table only.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"os"
	"os/signal"
	"regexp"
	"slices"
	"syscall"
	"time"
)

type config struct {
	run      *regexp.Regexp
	duration time.Duration
	rounds   int
	keys     int
	profiles string // a directory, if they are wanted
}

// A bench is what every workload is given.
type bench struct {
	config
	redis *server
}

func main() {
	cfg := config{run: regexp.MustCompile("")}
	flag.Func("run", "run only the workloads whose whole name matches this `regexp`", func(s string) (err error) {
		cfg.run, err = regexp.Compile("^(?:" + s + ")$")
		return err
	})
	flag.DurationVar(&cfg.duration, "duration", 500*time.Millisecond, "length of one contender's turn; halved where there is no target, times eight for counting")
	flag.IntVar(&cfg.rounds, "rounds", 9, "turns for each contender, of which the median is reported")
	flag.IntVar(&cfg.keys, "keys", 10_000, "distinct keys; workloads of large values and of memory scale with it, and with fewer the memory figures are noise")
	flag.StringVar(&cfg.profiles, "cpuprofile", "", "write a CPU profile of each of corral's turns to this `directory`")
	list := flag.Bool("list", false, "list the workloads")
	flag.Parse()
	if flag.NArg() > 0 {
		flag.Usage()
		os.Exit(2)
	}
	if *list {
		for _, w := range workloads(cfg.keys) {
			fmt.Printf("%-14s%s\n", w.name, w.title)
		}
		return
	}

	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	err := run(ctx, cfg, os.Stdout, os.Stderr)
	stop()
	if err != nil {
		fmt.Fprintln(os.Stderr, "bench:", err)
		os.Exit(1)
	}
}

func run(ctx context.Context, cfg config, stdout, progress io.Writer) error {
	if cfg.duration <= 0 || cfg.rounds < 1 || cfg.keys < 100 {
		return errors.New("-duration and -rounds must be positive, and -keys at least 100")
	}
	chosen := slices.DeleteFunc(workloads(cfg.keys), func(w workload) bool { return !cfg.run.MatchString(w.name) })
	if len(chosen) == 0 {
		return errors.New("-run matches no workload: see -list")
	}
	redis, err := startServer(ctx)
	if err != nil {
		return err
	}
	defer redis.stop()
	b := &bench{cfg, redis}

	var sections []section
	var failures []error
	for _, w := range chosen {
		start := time.Now()
		s, err := b.runWorkload(ctx, w)
		if err != nil {
			failures = append(failures, fmt.Errorf("%s: %w", w.name, err))
			if ctx.Err() != nil {
				break
			}
			s = section{verdicts: []verdict{{work: w.title, measured: "failed"}}}
		}
		s.workload = w
		sections = append(sections, s)
		_, _ = fmt.Fprintf(progress, "%-14s%.0f s\n", w.name, time.Since(start).Seconds())
	}
	_, err = io.WriteString(stdout, b.report(sections))
	return errors.Join(append(failures, err)...)
}

func (b *bench) runWorkload(ctx context.Context, w workload) (section, error) {
	if err := b.redis.flush(ctx); err != nil {
		return section{}, err
	}
	return w.run(ctx, b)
}
