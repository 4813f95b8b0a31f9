package simtest

import (
	"cmp"
	"maps"
	"math"
	"slices"
	"strconv"
	"strings"
)

func (s *server) sortedSet(name, key string, args []string) any {
	it := s.findOrAdd(key)
	if it.scores == nil {
		it.scores = map[string]float64{}
	}
	defer func() {
		if len(it.scores) == 0 {
			delete(s.items, key)
		}
	}()
	switch name {
	case "zadd":
		before := len(it.scores)
		for pair := range slices.Chunk(args, 2) {
			it.scores[pair[1]] = s.score(pair[0], 0)
		}
		return len(it.scores) - before
	case "zincrby":
		it.scores[args[1]] += s.score(args[0], 0)
		return strconv.FormatFloat(it.scores[args[1]], 'g', 17, 64)
	case "zremrangebyscore":
		return it.remove(it.between(s.score(args[0], 1), s.score(args[1], -1)))
	case "zremrangebyrank":
		from, to := span(s.integer(args[0]), s.integer(args[1]), len(it.scores))
		if from == to {
			return 0
		}
		return it.remove(it.ranked(slices.Collect(maps.Keys(it.scores)))[from:to])
	case "zrevrangebyscore":
		members := it.between(s.score(args[1], 1), s.score(args[0], -1))
		slices.Reverse(members)
		return s.list(it, members, args[2:])
	default:
		return len(it.scores)
	}
}

// score parses a score. An exclusive bound is moved a little, towards the sign of inward.
func (s *server) score(text string, inward int) float64 {
	text, exclusive := strings.CutPrefix(text, "(")
	score, err := strconv.ParseFloat(text, 64)
	if err != nil {
		s.reject("%v", err)
	}
	if exclusive {
		return math.Nextafter(score, math.Inf(inward))
	}
	return score
}

func (s *server) list(it *item, members, options []string) any {
	withScores := false
	for i := 0; i < len(options); i++ {
		switch option := strings.ToLower(options[i]); option {
		case "withscores":
			withScores = true
		case "limit":
			members = members[min(s.integer(options[i+1]), len(members)):]
			if count := s.integer(options[i+2]); count >= 0 {
				members = members[:min(count, len(members))]
			}
			i += 2
		default:
			return s.reject("unknown option %q of a range", option)
		}
	}
	var reply []any
	for _, member := range members {
		reply = append(reply, member)
		if withScores {
			reply = append(reply, strconv.FormatFloat(it.scores[member], 'g', 17, 64))
		}
	}
	return reply
}

func (it *item) between(low, high float64) []string {
	var members []string
	for member, score := range it.scores {
		if score >= low && score <= high {
			members = append(members, member)
		}
	}
	return it.ranked(members)
}

func (it *item) ranked(members []string) []string {
	slices.SortFunc(members, func(a, b string) int {
		return cmp.Or(cmp.Compare(it.scores[a], it.scores[b]), cmp.Compare(a, b))
	})
	return members
}

func (it *item) remove(members []string) int {
	for _, member := range members {
		delete(it.scores, member)
	}
	return len(members)
}
