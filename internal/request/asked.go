package request

import (
	"slices"
	"sync"
)

const maxAsked = 64

// askedKeys are the latest keys that fetches have asked for, and so the ones
// to read before a call returns. A context cannot list its keys.
type askedKeys struct {
	mu   sync.Mutex
	keys []any // replaced, never changed
}

func (a *askedKeys) all() []any {
	a.mu.Lock()
	defer a.mu.Unlock()
	return a.keys
}

// add notes key, if it is comparable.
func (a *askedKeys) add(key any) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if isComparable(key) && !slices.Contains(a.keys, key) {
		a.keys = slices.Concat([]any{CloneID(key)}, a.keys[:min(len(a.keys), maxAsked-1)])
	}
}
