package corral

import (
	"cmp"
	"fmt"
	"maps"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"unicode/utf8"

	"github.com/corralcache/corral/internal/budget"
	"github.com/corralcache/corral/internal/codec"
)

// WithGroups sets how a key maps to its group. Metrics, logs and tuned TTLs know a
// key only by its group. By default that is the key up to its first colon.
// The Cache also learns for each group how long a fetch usually takes.
//
// The group is "other" for a key without a colon, for a name that is empty, over 64
// bytes or not UTF-8, and for every group after the first 100.
func WithGroups(group func(key string) string) Option {
	return cacheOption(func(c *config) { c.groupOf = group })
}

const (
	otherGroup     = "other"
	maxGroupLength = 64
	maxNames       = 100
)

// groupName returns the group of key, however many groups there are.
func (r *reporter) groupName(key string) (name string) {
	if r.config.groupOf != nil {
		defer func() {
			if recover() != nil {
				name = otherGroup
			}
		}()
		name = r.config.groupOf(key)
	} else if before, _, found := strings.Cut(key, ":"); found {
		name = before
	}
	if name == "" || len(name) > maxGroupLength || !utf8.ValidString(name) {
		return otherGroup
	}
	return name
}

// A group is what the Cache keeps for the keys of one name, or of one loader.
type group struct {
	name   string
	usual  budget.Usual
	absent atomic.Int32 // see noteAbsence
}

func (r *reporter) group(key string) string { return cmp.Or(r.groupOf(key).name, otherGroup) }

// groupOf returns the group of key, if that is among the first maxNames.
func (r *reporter) groupOf(key string) *group {
	name := r.groupName(key)
	known, ok := r.groups.get(name)
	if !ok && name != otherGroup && len(r.groups.all()) < maxNames {
		name := strings.Clone(name) // not to retain the key
		r.groups.add(name, &group{name: name})
		known, _ = r.groups.get(name)
	}
	return cmp.Or(known, &r.other)
}

// names holds the first maxNames names that it is given. Reading it takes no lock.
type names[K comparable, V any] struct {
	mu    sync.Mutex
	known atomic.Pointer[map[K]V]
}

func (n *names[K, V]) all() map[K]V {
	if known := n.known.Load(); known != nil {
		return *known
	}
	return nil
}

func (n *names[K, V]) get(key K) (V, bool) {
	name, ok := n.all()[key]
	return name, ok
}

// add reports whether key is new, and there was room for it.
func (n *names[K, V]) add(key K, name V) bool {
	if _, ok := n.get(key); ok || len(n.all()) >= maxNames {
		return false
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	if _, ok := n.get(key); ok || len(n.all()) >= maxNames {
		return false
	}
	grown := map[K]V{key: name}
	maps.Copy(grown, n.all())
	n.known.Store(&grown)
	return true
}

// codecNames turns what an entry records of its codec back into a name, for the log.
type codecNames struct{ names[uint32, string] }

func (c *codecNames) name(id uint32) string {
	switch name, ok := c.get(id); {
	case ok:
		return strconv.Quote(name)
	case id == codec.JSON:
		return `"json"`
	case id == codec.Raw:
		return `"raw" (a string or []byte)`
	}
	return fmt.Sprintf("%08x", id)
}
