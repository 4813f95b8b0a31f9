package rates

import (
	"context"
	"time"

	"github.com/corralcache/corral/internal/entry"
)

// Alone is the Store of a fleet of one, whose Meter has all the counts already.
type Alone struct{ Clock *entry.Clock }

// FleetTime implements Store.
func (a Alone) FleetTime(context.Context) (time.Time, error) {
	return time.UnixMicro(int64(a.Clock.Now())), nil
}

// AddCounts implements Store.
func (Alone) AddCounts(context.Context, int64, Counts, int, time.Duration) error { return nil }

// LoadCounts implements Store. It returns nil, which leaves the Meter's counts as they are.
func (Alone) LoadCounts(context.Context, int64, int) (Counts, error) { return nil, nil }

// LoadSummary implements Store.
func (Alone) LoadSummary(context.Context, time.Duration) ([]byte, bool, error) {
	return nil, false, nil
}

// SaveSummary implements Store.
func (Alone) SaveSummary(context.Context, []byte, time.Duration) error { return nil }
