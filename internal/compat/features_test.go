package compat

import (
	"flag"
	"fmt"
	"slices"
	"strings"
	"testing"
)

// A feature is something that only some releases do.
// .ci/compat says which each release has.
type feature string

const (
	loaders  feature = "loaders" // and corralcodec, side keys and the finding of cycles
	tags     feature = "tags"
	marks    feature = "marks" // Transaction, WithReplicaLag and RecentlyChanged
	expiring feature = "expire"
	take     feature = "take"
	channels feature = "channels" // a lease's holder announces on a channel of its own
	moves    feature = "moves"    // a side key's value takes its key over with no fetch; the working tree lacks this
)

var releaseFeatures []feature

func init() {
	flag.Func("features", "the release's features, with spaces between them", func(list string) error {
		known := []feature{loaders, tags, marks, expiring, take, channels, moves}
		for name := range strings.FieldsSeq(list) {
			if !slices.Contains(known, feature(name)) {
				return fmt.Errorf("no feature %q", name)
			}
			releaseFeatures = append(releaseFeatures, feature(name))
		}
		return nil
	})
}

func releaseHas(f feature) bool { return slices.Contains(releaseFeatures, f) }

// needs skips a test unless the release has all of features.
func needs(t *testing.T, features ...feature) {
	t.Helper()
	needsPrograms(t)
	for _, f := range features {
		if !releaseHas(f) {
			t.Skipf("the release lacks %q", f)
		}
	}
}

// predates skips a test unless the release lacks f. Another test says what holds if it has f.
func predates(t *testing.T, f feature) {
	t.Helper()
	needsPrograms(t)
	if releaseHas(f) {
		t.Skipf("the release has %q", f)
	}
}

func needsPrograms(t *testing.T) {
	t.Helper()
	if *released == "" {
		t.Skip("run .ci/compat, which builds the instances")
	}
}
