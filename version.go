package corral

import (
	"errors"
	"fmt"

	"github.com/corralcache/corral/internal/entry"
	"github.com/corralcache/corral/internal/lease"
)

// WithVersion numbers the shape of a value. Raise it when you change the type, so
// that old entries are not decoded into it. A [Loader] needs it only when the
// meaning of a field changes, since it notices a changed type by itself.
//
// A call is given only values of its own version. It replaces an entry of a lower
// version. It leaves one of a higher version alone, and keeps its own value beside
// it, so old and new instances can run together. One Delete ends both. If the higher
// version's entry expires and nobody refreshes it, as after a rollback, it is a miss
// for the lower one, which replaces it.
func WithVersion(n uint16) EntryOption {
	return func(s settings) settings { s.version = n; return s }
}

// sideOf returns what to add to r's key for a side key, if r has found a foreign entry.
func (k *call[T]) sideOf(r *reading[T]) string {
	if r.freshness != lease.Foreign {
		return ""
	}
	return lease.SideSuffix(r.entry.ID, k.version, k.codecID)
}

var (
	errCorrupt = errors.New("the key holds a string that is not a whole entry")
	errNewer   = errors.New("the entry is of a higher version")
)

// unreadable returns why e is of no use to k, if that is a fault and not a plain miss.
func (k *call[T]) unreadable(e *entry.Entry) error {
	switch {
	case e.Kind == entry.Corrupt:
		return errCorrupt
	case e.Answers() && e.Version == k.version && !k.reads(e) && !k.yieldsTo(e):
		return fmt.Errorf("the key holds a value of codec %s, and was read as a %s with codec %q: is it used for two types?",
			k.c.report.codecs.name(e.Codec), k.values.Type, k.values.Name())
	}
	return nil
}
