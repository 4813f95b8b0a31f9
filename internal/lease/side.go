package lease

import (
	"cmp"
	"fmt"
	"strconv"
	"time"

	"github.com/corralcache/corral/internal/entry"
)

// A side key is named by the ID of the key's own entry, which is new for every write. So its
// value is current for as long as the key has that ID, and after that nobody finds it again.

const (
	maxSideKeep = 24 * time.Hour // nobody removes a side key, so it must expire
	sideMark    = "#corral:"
)

// SideSuffix returns what a reader adds to a key whose entry has the given ID, for its side key.
func SideSuffix(id uint64, version uint16, codec uint32) string {
	return fmt.Sprintf("%s%016x%04x%08x", sideMark, id, version, codec)
}

// sideID returns the ID that a suffix was made for.
func sideID(suffix string) uint64 {
	id, _ := strconv.ParseUint(suffix[len(sideMark):][:16], 16, 64) // SideSuffix wrote it
	return id
}

// limitSide makes e expire, and returns a keep that ends, within maxSideKeep, for u uniform in [0, 1).
func limitSide(e *entry.Entry, keep time.Duration, u float64) time.Duration {
	longest := maxSideKeep - time.Duration(u*float64(maxSideKeep/4))
	if keep > 0 && keep <= longest {
		return keep
	}
	latest := e.Written.Add(longest - maxSideKeep/8) // the rest is for a stale window
	e.Expiry = min(cmp.Or(e.Expiry, latest), latest)
	return longest
}
