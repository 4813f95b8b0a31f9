package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/corralcache/corral/cmd/corral/internal/human"
	"github.com/corralcache/corral/cmd/corral/internal/tune"
	"github.com/corralcache/corral/internal/admin"
)

const tuneHelp = `Usage: corral tune -prometheus URL [flags]

Reads each group's request rate from Prometheus and publishes a TTL for it, for
the caches with WithTunedTTL and this -prefix. A failed or empty query changes
nothing; an empty one exits with 3. Published TTLs lapse unless they are renewed.
`

const defaultLapse = 15 * time.Minute

type tuner struct {
	*operatorFlags
	source *tune.Source
	tiers  tune.Tiers
	every  time.Duration
	lapse  time.Duration
	dryRun bool
	store  *admin.Redis // nil in a dry run
}

// A tuning is the outcome of one round.
type tuning struct {
	At        time.Time    `json:"at"`
	Published bool         `json:"published"`
	Lapse     float64      `json:"lapse_seconds"`
	Groups    []tunedGroup `json:"groups"`
}

type tunedGroup struct {
	Group string  `json:"group"`
	Rate  float64 `json:"requests_per_second"`
	TTL   float64 `json:"ttl_seconds,omitempty"` // left out if no tier applies
}

func tuneTTLs(ctx context.Context, args []string, stdout, stderr io.Writer) error {
	t, err := parseTune(args, stdout)
	if err != nil {
		return err
	}
	hintAtPattern(stderr, "-prefix", t.prefix) // TTLs under the wrong prefix would reach no cache
	if !t.dryRun {
		var closeStore func()
		if t.store, closeStore, err = t.open(); err != nil {
			return err
		}
		defer closeStore()
	}
	if t.every == 0 {
		return t.round(ctx, stdout)
	}
	for ticks := time.Tick(t.every); ; {
		if err := t.round(ctx, stdout); errors.As(err, new(usageError)) {
			return err
		} else if err != nil && ctx.Err() == nil {
			_, _ = fmt.Fprintf(stderr, "corral tune: %v\n", err)
		}
		select {
		case <-ticks:
		case <-ctx.Done():
			return nil
		}
	}
}

func parseTune(args []string, help io.Writer) (t tuner, err error) {
	t.operatorFlags = newOperatorFlags("tune", tuneHelp, help)
	address := t.String("prometheus", "", "`URL` of Prometheus")
	selector := t.String("selector", "", "label `matchers` that narrow the query to one service, such as job=\"shop\"")
	query := t.String("query", "", "`PromQL` that gives requests a second by the label group, in place of the query of corral_requests_total")
	tiers := t.String("tiers", tune.DefaultTiers, "`list` of RATE=TTL: the TTL of groups over RATE requests a second, or of any for 0")
	quantityFlag(t.FlagSet, &t.every, "every", "repeat at this `interval` until stopped (default once)")
	quantityFlag(t.FlagSet, &t.lapse, "lapse", "the `duration` for which published TTLs hold (default three times -every, or 15m)")
	t.BoolVar(&t.dryRun, "dry-run", false, "print the TTLs, and leave Redis alone")
	if err := t.parse(args); err != nil {
		return t, err
	}
	t.lapse = cmp.Or(t.lapse, 3*t.every, defaultLapse)
	switch {
	case *selector != "" && *query != "":
		return t, usagef("give -selector or -query, not both")
	case t.every < 0:
		return t, usagef("-every must not be negative")
	case t.lapse <= t.every:
		return t, usagef("-lapse must be positive, and longer than -every")
	}
	if t.tiers, err = tune.ParseTiers(*tiers); err != nil {
		return t, usagef("-tiers: %w", err)
	}
	if t.source, err = tune.NewSource(*address, cmp.Or(*query, tune.Query(*selector))); err != nil {
		return t, usagef("-prometheus: %w", err)
	}
	return t, nil
}

func (t *tuner) round(ctx context.Context, stdout io.Writer) error {
	queryCtx, cancel := context.WithTimeout(ctx, t.timeout)
	defer cancel()
	rates, err := t.source.Rates(queryCtx)
	if err != nil {
		if err = fmt.Errorf("nothing published: Prometheus: %w", err); errors.Is(err, tune.ErrNoSeries) {
			return verdictError{err}
		}
		return err
	}

	result := tuning{At: time.Now().UTC().Truncate(time.Second), Published: !t.dryRun, Lapse: t.lapse.Seconds()}
	ttls := map[string]time.Duration{}
	for _, group := range slices.Sorted(maps.Keys(rates)) {
		ttl := t.tiers.TTL(rates[group])
		if ttl > 0 {
			ttls[group] = ttl
		}
		result.Groups = append(result.Groups, tunedGroup{group, rates[group], ttl.Seconds()})
	}
	if !t.dryRun {
		if err := t.store.Check(ctx); err != nil {
			return explain(err)
		}
		if err := t.store.PublishTuned(ctx, ttls, t.lapse); err != nil {
			return explain(err)
		}
	}
	return t.print(stdout, result, t.text(result, ttls))
}

func (t *tuner) text(result tuning, ttls map[string]time.Duration) string {
	var b strings.Builder
	fmt.Fprintf(&b, "%-24s %12s  %s\n", "Group", "Requests/s", "TTL")
	for _, g := range result.Groups {
		ttl := "the call's"
		if d, ok := ttls[g.Group]; ok {
			ttl = human.Duration(d)
		}
		fmt.Fprintf(&b, "%-24q %12.1f  %s\n", g.Group, g.Rate, ttl)
	}
	if t.dryRun {
		return b.String() + "Dry run: nothing published.\n"
	}
	return b.String() + fmt.Sprintf("Published under the prefix %q at %s, for %s.\n", t.prefix, result.At.Format(time.RFC3339), human.Duration(t.lapse))
}
