package main

import (
	"cmp"
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"io"
	"os"
	"strings"
	"time"

	"github.com/corralcache/corral/internal/admin"
	"github.com/corralcache/corral/internal/redisurl"
	"github.com/corralcache/corral/internal/store"
)

// redisURLVar keeps a password out of the process list.
const redisURLVar = "CORRAL_REDIS_URL"

// operatorFlags are what inspect, forecast and tune have in common.
type operatorFlags struct {
	*flag.FlagSet
	redisURL string
	prefix   string
	timeout  time.Duration
	json     bool
}

func newOperatorFlags(name, help string, out io.Writer) *operatorFlags {
	f := &operatorFlags{FlagSet: flag.NewFlagSet(name, flag.ContinueOnError), timeout: 10 * time.Second}
	f.SetOutput(out)
	f.Usage = func() {
		_, _ = fmt.Fprint(f.Output(), help, "\nFlags:\n")
		f.PrintDefaults()
	}
	f.StringVar(&f.redisURL, "redis", "", "`URL` of Redis: redis://, rediss://, redis+cluster://, rediss+cluster:// or unix://\n(default $"+redisURLVar+")")
	f.StringVar(&f.prefix, "prefix", "", "the `text` that the Redis keys start with, as given to WithPrefix; not a pattern")
	quantityFlag(f.FlagSet, &f.timeout, "timeout", "the longest `duration` to wait for each answer from a server")
	f.BoolVar(&f.json, "json", false, "print JSON")
	return f
}

// parse reads the flags, and one argument into each of operands, among them or after them.
func (f *operatorFlags) parse(args []string, operands ...*string) error {
	if err := parseFlags(f.FlagSet, args); err != nil {
		return err
	}
	for _, operand := range operands {
		if *operand = f.Arg(0); *operand == "" {
			return usagef("an argument is missing")
		}
		if err := parseFlags(f.FlagSet, f.Args()[1:]); err != nil {
			return err
		}
	}
	switch {
	case f.NArg() > 0:
		return usagef("too many arguments") // not quoted: it may be a URL
	case f.timeout <= 0:
		return usagef("-timeout must be positive")
	}
	return nil
}

func usagef(format string, args ...any) error { return usageError{fmt.Errorf(format, args...)} }

// open returns the Redis and the function that closes it. It does not wait for Redis.
func (f *operatorFlags) open() (*admin.Redis, func(), error) {
	url := cmp.Or(f.redisURL, os.Getenv(redisURLVar))
	if url == "" {
		return nil, nil, usagef("give -redis, or set %s", redisURLVar)
	}
	client, err := redisurl.Dial(url)
	if err != nil {
		return nil, nil, usageError{err}
	}
	s := admin.Open(client, f.prefix, f.timeout)
	return s, func() {
		_ = client.Close() // first, which frees whatever waits on a silent server
		s.Close()
	}, nil
}

// explain words an error of package admin for the command line.
func explain(err error) error {
	switch {
	case errors.Is(err, admin.ErrClusterNode):
		return usagef("%w: start the URL with redis+cluster:// or rediss+cluster://", err)
	case errors.Is(err, store.ErrTimeout):
		return errors.New("no answer from Redis within -timeout")
	default:
		return fmt.Errorf("redis: %w", err)
	}
}

// hintAtPattern is for a result that may come from taking text for a pattern.
func hintAtPattern(stderr io.Writer, what, text string) {
	if i := strings.IndexAny(text, "*?["); i >= 0 {
		_, _ = fmt.Fprintf(stderr, "Hint: %s is plain text and not a pattern, so its %q matches only itself.\n", what, text[i:i+1])
	}
}

// print writes report as one line of JSON, or else text.
func (f *operatorFlags) print(w io.Writer, report any, text string) error {
	if f.json {
		return json.NewEncoder(w).Encode(report)
	}
	_, err := io.WriteString(w, text)
	return err
}
