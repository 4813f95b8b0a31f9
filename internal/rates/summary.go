package rates

import (
	"cmp"
	"encoding/binary"
	"maps"
	"math/rand/v2"
	"slices"
)

const (
	// sendsPerPeriod is about how often a large fleet adds to one key's count in a
	// period. A key that is read less often than that is counted exactly.
	sendsPerPeriod = 50

	summaryFormat = 1
	droppedBits   = 16 // of a hash, to keep a summary short
)

// A summary is what one instance of a large fleet has read from the sets, for
// the others. It is never changed once it is made.
type summary map[uint64]rate

type rate struct {
	perMinute uint32
	recent    uint32 // reads in the current period or the last, whichever had more
}

func (s summary) of(hash uint64) rate { return s[hash>>droppedBits] }

// summarize keeps the topKept highest of perMinute.
func summarize(perMinute, current, last Counts) summary {
	hashes := slices.Collect(maps.Keys(perMinute))
	if len(hashes) > topKept {
		slices.SortFunc(hashes, func(a, b uint64) int { return cmp.Compare(perMinute[b], perMinute[a]) })
		hashes = hashes[:topKept]
	}
	s := make(summary, len(hashes))
	for _, hash := range hashes {
		s[hash>>droppedBits] = rate{perMinute[hash], max(current[hash], last[hash])}
	}
	return s
}

// sample returns counts with the same expected sums, and fewer keys. A count
// under its key's step becomes the step or nothing.
func (s summary) sample(counts Counts, random *rand.Rand) Counts {
	kept := Counts{}
	for hash, n := range counts {
		if step := s.of(hash).recent / sendsPerPeriod; n >= step || random.Uint32N(step) < n {
			kept[hash] = max(n, step)
		}
	}
	return kept
}

// encode writes the format that internal/entry/README.md describes.
func (s summary) encode() []byte {
	data, last := []byte{summaryFormat}, uint64(0)
	for _, name := range slices.Sorted(maps.Keys(s)) {
		for _, n := range []uint64{name - last, uint64(s[name].perMinute), uint64(s[name].recent)} {
			data = binary.AppendUvarint(data, n)
		}
		last = name
	}
	return data
}

// decodeSummary returns nil for anything but a summary.
func decodeSummary(data []byte) summary {
	if len(data) == 0 || data[0] != summaryFormat {
		return nil
	}
	s, name := make(summary, min(len(data)/8, topKept)), uint64(0)
	for data = data[1:]; len(data) > 0; {
		var fields [3]uint64
		for i := range fields {
			n, size := binary.Uvarint(data)
			if size <= 0 || len(s) == topKept {
				return nil
			}
			fields[i], data = n, data[size:]
		}
		name += fields[0]
		s[name] = rate{uint32(min(fields[1], maxCount)), uint32(min(fields[2], maxCount))}
	}
	return s
}
