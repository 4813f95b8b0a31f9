package faulttest

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"sort"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/corralcache/corral"
)

// A row is what the origin has under an id. Each change raises the version, and
// the cache is told of it.
type row struct {
	ID, Version int
	BySet       bool
	Schema      uint16 // the WithVersion of the instance that made it
	Draft       int64  // if it is not committed, the transaction that wrote it
	Scratch     []int  // zeros, which each caller overwrites in the value that it gets
}

// exists says which versions have a row: few enough lack one for a not-found
// answer to tell how old it is.
func exists(version int) bool { return version%8 != 7 }

const otherProgram = -1

// An op is one call, as it concerns one id.
type op struct {
	name         string
	instance, id int
	start, end   time.Duration
	err          error
	expired      bool   // its context had ended when it returned
	late         bool   // by a long way
	schema       uint16 // of its instance
	unhurried    bool   // its deadline was too far off to be a reason

	// A write announces version. A read that was answered got row, or not-found
	// if that is nil, and version is the origin's when it returned.
	write, answered bool
	version         int
	row             *row

	draft   int64 // a read was made inside this transaction, after its change to the row
	gradual bool  // a write, or a read of a replica, that need only be right after limits.settle
	commit  bool  // a write that is only the commit of a transaction, which has marked the key

	byTag bool // a write that deletes the row's tag, or a read of its page, which no other write reaches

	outdates   bool // a write that is an Expire
	takesStale bool // a read whose options let it be served what an Expire has left

	limited, closing bool // its instance has limits on the origin, or had begun to close
	mayFail          bool // it returns Redis's errors
	shared           bool // its value had another caller's change
	outlived         bool // its function ran later than the options allow
}

func (o op) String() string {
	return fmt.Sprintf("%s of id %d on instance %d, from %v to %v (origin at version %d, got %+v, error %v)",
		o.name, o.id, o.instance, o.start, o.end, o.version, o.row, o.err)
}

// failedWithoutCause reports whether o has an error that docs/failures.md gives no reason for.
func (o op) failedWithoutCause() bool {
	switch {
	case o.err == nil, o.write, o.mayFail, errors.Is(o.err, errOrigin):
		return false
	case errors.Is(o.err, corral.ErrOverloaded):
		return !o.limited
	case errors.Is(o.err, corral.ErrClosed):
		return !o.closing
	}
	return !o.expired || !isContextError(o.err)
}

// A history is the calls that a workload made.
type history struct {
	began time.Time
	mu    sync.Mutex
	ops   []op
}

func (h *history) now() time.Duration { return time.Since(h.began) }

func (h *history) add(o op) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.ops = append(h.ops, o)
}

func (h *history) snapshot() []op {
	h.mu.Lock()
	defer h.mu.Unlock()
	return slices.Clip(h.ops)
}

// limits are those of promise 3 in docs/failures.md, as they apply to a run.
type limits struct {
	local        map[int]bool  // instances that hear of others' writes by notification
	redisTimeout time.Duration // a few of which a Set may go on for after its context has ended
	lostBefore   time.Duration // a failover may have lost the writes that began earlier

	settle time.Duration // how long an old value may outlast any write; 0 is for ever
	pauses []pause       // do not count towards that
}

// A pause is a time in which the machine did not get on.
type pause struct{ from, to time.Duration }

func (l limits) paused(from, to time.Duration) (sum time.Duration) {
	for _, p := range l.pauses {
		sum += max(min(p.to, to)-max(p.from, from), 0)
	}
	return sum
}

// settled reports whether every instance must know of w by the time at.
func (l limits) settled(w op, at time.Duration) bool {
	if l.settle == 0 || w.err != nil || at-w.end <= l.settle {
		return false
	}
	lapsed := w.commit && l.paused(w.end-2*time.Second, w.end) > time.Second/2 // the mark was not renewed in time
	return !lapsed && at-w.end-l.paused(w.end, at) > l.settle
}

// violations returns the ops that break promises 3 to 7.
func violations(ops []op, l limits) (found []string) {
	writes := map[int][]op{}
	for _, o := range ops {
		if o.write {
			writes[o.id] = append(writes[o.id], o)
		}
	}
	for _, of := range writes {
		slices.SortStableFunc(of, func(a, b op) int { return cmp.Compare(a.version, b.version) })
	}
	for _, o := range ops {
		switch {
		case o.late || o.expired && o.unhurried:
			found = append(found, fmt.Sprint("promise 5: ", o))
		case o.shared:
			found = append(found, fmt.Sprint("promise 6: ", o))
		case o.outlived:
			found = append(found, fmt.Sprint("promise 7: ", o))
		case o.row != nil && o.row.Draft != 0 && o.row.Draft != o.draft:
			found = append(found, fmt.Sprint("uncommitted value: ", o))
		case o.answered && o.draft != 0:
			if o.row == nil || o.row.Draft != o.draft {
				found = append(found, fmt.Sprint("not the transaction's own write: ", o))
			}
		case o.answered:
			if w, undone := l.undoneBy(o, writes[o.id]); undone {
				found = append(found, fmt.Sprint("promise 3: ", o, " came after ", w))
			} else if o.row != nil && o.row.Schema != o.schema {
				found = append(found, fmt.Sprint("another version's value: ", o))
			} else if o.row != nil && (o.row.ID != o.id || o.row.Version > o.version || !exists(o.row.Version)) {
				found = append(found, fmt.Sprint("never at the origin: ", o))
			}
		case o.failedWithoutCause():
			found = append(found, fmt.Sprint("promise 4: ", o))
		}
	}
	return found
}

// undoneBy returns a write that should have kept read from getting what it got.
func (l limits) undoneBy(read op, writes []op) (op, bool) {
	got := read.version
	if read.row != nil {
		got = read.row.Version
	} else {
		for got >= 0 && exists(got) { // the latest version that not-found could stand for
			got--
		}
	}
	newer := sort.Search(len(writes), func(i int) bool { return writes[i].version > got })
	var unfinished op // a Set that went on without its caller, and so overlaps others' writes
	if read.row != nil && read.row.BySet && newer > 0 {
		if set := writes[newer-1]; set.version == got && set.err != nil && set.expired {
			unfinished = set
			unfinished.end += 4 * l.redisTimeout
		}
	}
	for _, w := range writes[newer:] {
		if w.outdates && read.takesStale {
			continue
		}
		at := read.start
		if read.byTag && !w.byTag {
			continue
		} else if read.byTag {
			at -= time.Second + slowestFetch // a page that is built from a row's last moment lasts as long again
		}
		if l.settled(w, at) {
			return w, true
		}
		if w.end >= read.start || w.gradual || read.gradual {
			continue
		}
		if w.start < unfinished.end && w.instance != unfinished.instance {
			continue
		}
		// A write binds its own instance even if it fails.
		if w.start >= l.lostBefore && (w.instance == read.instance || w.err == nil && !l.local[read.instance]) {
			return w, true
		}
	}
	return op{}, false
}

func TestViolations(t *testing.T) {
	deleted := op{name: "Delete", write: true, instance: 0, version: 2, start: 10, end: 20}
	failedSet := op{name: "Set", write: true, instance: 2, version: 1, start: 1, end: 5, err: errors.New("EOF")}
	failed, leftSet := deleted, failedSet
	failed.err, leftSet.expired = failedSet.err, true
	ownLeftSet := leftSet
	ownLeftSet.instance = deleted.instance
	read := func(instance int, start time.Duration, got *row) op {
		return op{name: "GetOrFetch", instance: instance, start: start, end: 99, answered: true, version: 2, row: got}
	}
	crash := op{name: "commit", write: true, gradual: true, commit: true, version: 2, start: 20, end: 20}
	inside := func(o op) op { o.draft = 1; return o }
	lagging := func(o op) op { o.gradual = true; return o }
	byTag := func(o op) op { o.byTag = true; return o }
	expired := deleted
	expired.outdates = true
	staleRead := read(1, 21, &row{Version: 1})
	staleRead.takesStale = true
	draft := &row{Version: 3, Draft: 1}
	old, local := &row{Version: 1}, limits{local: map[int]bool{0: true, 1: true}}
	for name, c := range map[string]struct {
		ops    []op
		limits limits
		want   string
	}{
		"current value":           {ops: []op{deleted, read(1, 21, &row{Version: 2})}},
		"overlapping read":        {ops: []op{deleted, read(1, 19, old)}},
		"old value":               {ops: []op{deleted, read(1, 21, old)}, want: "promise 3"},
		"old not-found":           {ops: []op{deleted, read(1, 21, nil)}, want: "promise 3"},
		"page after a Delete":     {ops: []op{deleted, byTag(read(1, 21, old))}},
		"page after a DeleteTags": {ops: []op{byTag(deleted), byTag(read(1, 21, old))}, want: "promise 3"},
		"another's failed Delete": {ops: []op{failed, read(1, 21, old)}},
		"own failed Delete":       {ops: []op{failed, read(0, 21, old)}, want: "promise 3"},
		"another's local tier":    {ops: []op{deleted, read(1, 21, old)}, limits: local},
		"own local tier":          {ops: []op{deleted, read(0, 21, old)}, limits: local, want: "promise 3"},
		"failed Set":              {ops: []op{failedSet, deleted, read(1, 21, &row{Version: 1, BySet: true})}, limits: limits{redisTimeout: 6}, want: "promise 3"},
		"abandoned Set in time":   {ops: []op{leftSet, deleted, read(1, 21, &row{Version: 1, BySet: true})}, limits: limits{redisTimeout: 6}},
		"abandoned Set too late":  {ops: []op{leftSet, deleted, read(1, 21, &row{Version: 1, BySet: true})}, limits: limits{redisTimeout: 1}, want: "promise 3"},
		"own abandoned Set":       {ops: []op{ownLeftSet, deleted, read(1, 21, &row{Version: 1, BySet: true})}, limits: limits{redisTimeout: 6}, want: "promise 3"},
		"another version":         {ops: []op{read(1, 21, &row{Schema: 2})}, want: "another version"},
		"another id's value":      {ops: []op{read(1, 21, &row{ID: 1})}, want: "never at the origin"},
		"own draft":               {ops: []op{inside(read(1, 21, draft))}},
		"another's draft":         {ops: []op{read(1, 21, draft)}, want: "uncommitted"},
		"not the draft":           {ops: []op{inside(read(1, 21, old))}, want: "own write"},
		"soon after a crash":      {ops: []op{crash, read(1, 25, old)}, limits: limits{settle: 5}},
		"long after a crash":      {ops: []op{crash, read(1, 26, old)}, limits: limits{settle: 5}, want: "promise 3"},
		"after a pause":           {ops: []op{crash, read(1, 26, old)}, limits: limits{settle: 5, pauses: []pause{{19, 21}}}},
		"replica, soon":           {ops: []op{deleted, lagging(read(1, 25, old))}, limits: limits{settle: 5}},
		"replica, long after":     {ops: []op{deleted, lagging(read(1, 26, old))}, limits: limits{settle: 5}, want: "promise 3"},
		"Redis's error":           {ops: []op{{name: "GetOrFetch", err: failed.err}}, want: "promise 4"},
		"another's cancellation":  {ops: []op{{name: "GetOrFetch", err: contextErrors[0]}}, want: "promise 4"},
		"stale after an Expire":   {ops: []op{expired, staleRead}},
		"stale after a Delete":    {ops: []op{deleted, staleRead}, want: "promise 3"},
		"old after an Expire":     {ops: []op{expired, read(1, 21, old)}, want: "promise 3"},
		"over a limit":            {ops: []op{{err: corral.ErrOverloaded, limited: true}}},
		"over no limit":           {ops: []op{{err: corral.ErrOverloaded, closing: true}}, want: "promise 4"},
		"closed":                  {ops: []op{{err: corral.ErrClosed, closing: true}}},
		"closed while open":       {ops: []op{{err: corral.ErrClosed, limited: true}}, want: "promise 4"},
		"another's change":        {ops: []op{{shared: true}}, want: "promise 6"},
		"a function after a call": {ops: []op{{outlived: true}}, want: "promise 7"},
		"past the deadline":       {ops: []op{{name: "Get", late: true}}, want: "promise 5"},
	} {
		found := violations(c.ops, c.limits)
		if c.want == "" {
			require.Empty(t, found, name)
		} else {
			require.Len(t, found, 1, name)
			require.Contains(t, found[0], c.want, name)
		}
	}
}
