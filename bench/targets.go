package main

import (
	"fmt"
	"slices"
)

// A verdict is one row of the summary. Without a target it only reports.
type verdict struct {
	work, target, measured string
	met                    bool
}

// A judge compares the contenders of a race, of which corral is the first.
type judge func(work string, scores []score) []verdict

func againstFastestPeer(s score, scores []score) (ratio float64, text string) {
	var best score
	for _, peer := range scores {
		if !peer.corral && !peer.floor && peer.rate > best.rate {
			best = peer
		}
	}
	ratio = s.rate / best.rate
	return ratio, fmt.Sprintf("%.2f× %s", ratio, best.name)
}

func atLeast(times float64) judge {
	return func(work string, scores []score) []verdict {
		ratio, text := againstFastestPeer(scores[0], scores)
		return []verdict{{work, fmt.Sprintf("≥ %g× the fastest peer", times), text, ratio >= times}}
	}
}

func noTarget(work string, scores []score) (verdicts []verdict) {
	for _, s := range scores {
		if s.corral {
			_, text := againstFastestPeer(s, scores)
			verdicts = append(verdicts, verdict{work: work + ": " + s.name, measured: text})
		}
	}
	return verdicts
}

func tailAtMost(times float64) judge {
	return func(work string, scores []score) []verdict {
		plain := scores[slices.IndexFunc(scores, func(s score) bool { return s.name == plainGET })]
		ratio := float64(scores[0].p99) / float64(plain.p99)
		return []verdict{{work, fmt.Sprintf("p99 ≤ %g× plain GET", times), fmt.Sprintf("%.2f×", ratio), ratio <= times}}
	}
}

// costAtMost compares corral with a feature, first, and without it, second.
func costAtMost(percent float64) judge {
	return func(work string, scores []score) []verdict {
		cost := 100 * (1 - scores[0].rate/scores[1].rate)
		return []verdict{{work, fmt.Sprintf("≤ %g %% slower than without", percent), fmt.Sprintf("%.1f %%", cost), cost <= percent}}
	}
}
