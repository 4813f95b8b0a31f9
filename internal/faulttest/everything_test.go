package faulttest

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"iter"
	"math/rand/v2"
	"runtime"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/corralcache/corral"
	"github.com/corralcache/corral/internal/testenv/redistest"
)

// This history uses only the public API and knows nothing of what goes to Redis,
// so that it holds for any design that keeps the promises.

var seeds = flag.Uint64("fault.seeds", 1, "how many seeds the history of everything runs in virtual time")

func TestHistoryOfEverything(t *testing.T) {
	for n := range *seeds {
		t.Run(fmt.Sprint("seed ", *seed+n), func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				runEverything(t, redistest.Bubble(t), *seed+n, *duration)
			})
		})
	}
	t.Run("standalone", func(t *testing.T) {
		runEverything(t, redistest.Standalone(t), *seed, *duration/2)
	})
}

// A role is how the instances in one place of the fleet are set up. Their version and shape are drawn.
type role struct {
	opts           []corral.Option
	local, limited bool
	hits           bool // WithTransactionHits
}

var roles = [...]role{
	{},
	{opts: []corral.Option{corral.WithFetchLimit(3)}, limited: true, hits: true},
	{opts: []corral.Option{corral.WithFleetRate(200), corral.WithOutageLimit(2)}, limited: true, local: true},
	{local: true, hits: true},
}

const (
	firstLocal     = 2 // of the roles; those before it owe their callers every write at once
	callersPerRole = 3
	mostServers    = 256
)

// A server is an instance, and what a service builds on it.
type server struct {
	*instance
	fleet       *mixedFleet
	index       int  // in the history
	hits        bool // WithTransactionHits
	rand        *rand.Rand
	loaderPairs [len(layerNames)][]loaderPair // by policy

	transactions atomic.Int64
	retiring     atomic.Bool // it begins no more transactions
}

func (s *server) upTo(d time.Duration) time.Duration { return caller{rand: s.rand}.upTo(d) }

// policyFor mostly gives an id the same policy, or a long TTL would crowd the others out.
func (s *server) policyFor(id int) int {
	if s.rand.IntN(10) == 0 {
		return s.rand.IntN(len(policies))
	}
	return id % len(policies)
}

// A mixedFleet is a workload whose instances differ, and are replaced one by one.
type mixedFleet struct {
	workload
	t       *testing.T
	redis   *redistest.Server
	seed    uint64
	limits  limits
	started int
	serving [len(roles)]atomic.Pointer[server]
	keepers sync.WaitGroup
	drafts  atomic.Int64
	seen    sync.Map // the names of what has happened
}

func runEverything(t *testing.T, s *redistest.Server, seed uint64, d time.Duration) {
	earlier := libraryGoroutines()
	f := &mixedFleet{t: t, redis: s, seed: seed, limits: limits{local: map[int]bool{}, redisTimeout: patience}}
	f.began = time.Now()
	f.profiles = profiles
	f.instances = make([]*instance, mostServers)
	f.virtual = s.Mini != nil
	if f.virtual {
		f.limits.redisTimeout = historyTimeout
		f.limits.settle = time.Second + slowestFetch // of a local copy
	}
	for place := range roles {
		f.serving[place].Store(f.startServer(place))
	}
	f.startCallers()

	random := rand.New(rand.NewPCG(seed, 1<<35))
	for f.started < mostServers && (f.now() < d || len(f.missing()) > 0 && f.now() < d+patience) {
		time.Sleep(200*time.Millisecond + caller{rand: random}.upTo(400*time.Millisecond))
		place := random.IntN(len(roles))
		f.retire(f.serving[place].Swap(f.startServer(place)))
	}
	f.stop()
	f.readAll(random)
	for place := range roles {
		f.retire(f.serving[place].Load())
	}
	f.keepers.Wait()

	f.requireKept(t, f.limits)
	require.Empty(t, f.missing(), "these never happened")
	f.requireNoGoroutinesBut(earlier)
	t.Logf("%d ops on %d instances in %v", len(f.snapshot()), f.started, f.now())
}

func (f *mixedFleet) startServer(place int) *server {
	r := roles[place]
	s := &server{fleet: f, index: f.started, hits: r.hits}
	s.rand = rand.New(&lockedSource{source: rand.NewPCG(f.seed, 1<<36+uint64(s.index))})
	f.started++

	// The first instances have each version with each shape.
	schema, wide := uint16(1+s.index%2), s.index/2%2 == 1
	if s.index >= len(roles) {
		schema, wide = uint16(1+s.rand.IntN(2)), s.rand.IntN(2) == 1
	}
	opts := append(slices.Clip(r.opts), corral.WithVersion(schema), corral.WithTransactionHits(r.hits), corral.WithRedisTimeout(f.limits.redisTimeout))
	if r.local {
		opts = append(opts, corral.WithLocal(1<<20), corral.WithLocalMaxAge(time.Hour))
	}
	s.instance = newInstance(f.t, f.client(s), opts...)
	s.schema, s.limited = schema, r.limited
	f.instances[s.index] = s.instance
	f.limits.local[s.index] = r.local

	same := func(r row) row { return r }
	for l := range layer(len(layerNames)) {
		for _, p := range policies {
			if wide {
				s.loaderPairs[l] = append(s.loaderPairs[l], newLoaderPair(s, l, p, widen, narrow))
			} else {
				s.loaderPairs[l] = append(s.loaderPairs[l], newLoaderPair(s, l, p, same, same))
			}
		}
	}
	f.keepers.Go(s.keepFresh)
	return s
}

// client returns one whose round trips take time, and now and then overtake each other.
func (f *mixedFleet) client(s *server) redis.UniversalClient {
	if !f.virtual {
		return f.redis.Client(f.t)
	}
	client := f.redis.Client(f.t, func(o *redis.UniversalOptions) { o.Protocol = 2 }) // RESP3's handshake would stop the clock
	client.AddHook(latency(func() {
		longest := time.Millisecond
		if s.rand.IntN(20) == 0 {
			longest = 30 * time.Millisecond
		}
		time.Sleep(time.Microsecond + s.upTo(longest))
	}))
	return client
}

// retire closes s under its callers. Transactions end first, as the manual asks.
func (f *mixedFleet) retire(s *server) {
	s.retiring.Store(true)
	eventually(f.t, "the transactions end", func() bool { return s.transactions.Load() == 0 })
	s.closing.Store(true)
	assert.NoError(f.t, s.Close())
}

func (f *mixedFleet) startCallers() {
	ctx, cancel := context.WithCancel(bg)
	var wg sync.WaitGroup
	var callers uint64
	repeat := func(step func(*rand.Rand)) {
		random := rand.New(rand.NewPCG(f.seed, callers))
		callers++
		wg.Go(func() {
			for ctx.Err() == nil {
				step(random)
				time.Sleep(caller{rand: random}.upTo(20 * time.Millisecond))
			}
		})
	}
	for n := range len(roles) * callersPerRole {
		repeat(func(random *rand.Rand) { f.user(n%len(roles), random).act() })
	}
	// Chance alone seldom gives these orders, so each way has a caller who makes them.
	for _, w := range ways() {
		repeat(func(random *rand.Rand) {
			f.user(random.IntN(firstLocal), random).overtake(w)
			f.user(firstLocal+random.IntN(len(roles)-firstLocal), random).reread(w)
		})
	}
	f.stop = func() {
		cancel()
		wg.Wait()
	}
	f.t.Cleanup(f.stop)
}

// readAll looks for old values that no later write will remove.
func (f *mixedFleet) readAll(random *rand.Rand) {
	time.Sleep(2 * f.limits.settle)
	var wg sync.WaitGroup
	for place := range roles {
		for id := range rowCount {
			u := f.user(place, rand.New(rand.NewPCG(random.Uint64(), 0)))
			wg.Go(func() {
				for range 2 {
					u.read(bg, u.target(id), pick(u.rand, ways()))
				}
			})
		}
	}
	wg.Wait()
}

// A user is a caller who has chosen a server.
type user struct {
	caller
	server *server
	fleet  *mixedFleet
}

func (f *mixedFleet) user(place int, random *rand.Rand) user {
	s := f.serving[place].Load()
	return user{caller{&f.workload, s.index, random}, s, f}
}

// fork returns a user of the same server, for another goroutine.
func (u user) fork() user {
	u.rand = rand.New(rand.NewPCG(u.rand.Uint64(), 0))
	return u
}

func (u user) anywhere() user { return u.fleet.user(u.rand.IntN(len(roles)), u.rand) }

// A target is an entry, and the options to read it with.
type target struct {
	id     int
	layer  layer
	policy int
}

func (u user) target(id int) target {
	at := target{id: id, policy: u.server.policyFor(id)}
	if tagged(id) && u.rand.IntN(2) == 0 {
		at.layer = layer(1 + u.rand.IntN(len(layerNames)-1))
	}
	return at
}

func (u user) act() {
	at, w := u.target(u.rand.IntN(rowCount)), pick(u.rand, ways())
	switch n := u.rand.IntN(100); {
	case n < 66:
		u.read(bg, at, w)
	case n < 74:
		for place := range roles {
			u.fleet.user(place, u.rand).get(at.id)
		}
	case n < 77:
		u.warm()
	case n < 80:
		u.refresh(at.id)
	case n < 86:
		u.write(at.id)
		u.anywhere().read(bg, at, w)
	default:
		u.transact(at)
		u.anywhere().read(bg, at, w)
	}
}

func (u user) write(id int) {
	switch n := u.rand.IntN(20); {
	case n < 15:
		u.change(id)
	case n < 16:
		u.change(1, 5, 9) // the rows under sharedPrefix
	default:
		u.expireOrSet(id)
	}
	time.Sleep(time.Microsecond) // the history has no order within an instant
}

// overtake has another instance write during a fetch, and then a caller come who could join that fetch.
func (u user) overtake(w way) {
	at := u.target(u.rand.IntN(rowCount))
	writer := u.anywhere()
	for writer.server == u.server {
		writer = u.anywhere()
	}
	writer.write(at.id)
	var wg sync.WaitGroup
	first := u.fork()
	wg.Go(func() { first.read(bg, at, w) })
	time.Sleep(slowestFetch / 10)
	writer.write(at.id)
	u.read(bg, at, w)
	wg.Wait()
}

// reread changes a value that may be a local copy, and reads it again.
func (u user) reread(w way) {
	at := u.target(u.rand.IntN(rowCount))
	if u.rand.IntN(2) == 0 {
		at.policy = 0 // no options
	}
	for range 4 {
		u.read(bg, at, w)
	}
}

// read reads an entry, and others of its layer if w takes many.
func (u user) read(ctx context.Context, at target, w way) {
	id := at.id
	r := &reading{server: u.server, layer: at.layer, policy: at.policy}
	others := idsUpTo(rowCount)
	if at.layer > 0 {
		others = others[rowCount/2:] // only tagged rows have pages
	}
	ids := []int{id}
	if w.many {
		others = slices.DeleteFunc(others, func(other int) bool { return other == id })
		u.rand.Shuffle(len(others), func(i, j int) { others[i], others[j] = others[j], others[i] })
		ids = append(ids, others[:pick(u.rand, []int{1, 1, 2, len(others)})]...)
	}

	var rows map[int]row
	o := u.call(ctx, w.name+" of "+layerNames[r.layer], func(ctx context.Context) (err error) {
		rows, err = r.run(ctx, w, ids)
		return err
	})
	o.byTag = r.layer > 0
	o.takesStale = policies[r.policy].takesStale
	tx, inTransaction := ctx.Value(transactionKey{}).(transaction)
	u.fleet.note(o.name, o.err == nil)
	u.fleet.note(transactionHit, inTransaction && o.err == nil && !w.loader && !r.fetched.Load())
	u.fleet.note(closedUnderACall, errors.Is(o.err, corral.ErrClosed))
	u.fleet.note(leftAtItsDeadline, o.expired && o.err != nil)
	for _, id := range ids {
		got, found := rows[id]
		// A transaction's write of a key does not reach the pages, so it may hit an old one.
		if inTransaction && tx.hits && o.byTag && !tx.byTag && got.Draft == 0 {
			u.addRead(bg, o, id, got, found, !found && o.err == nil)
		} else {
			u.addRead(ctx, o, id, got, found, !found && o.err == nil)
		}
	}
}

func (u user) get(id int) {
	var got row
	var found bool
	o := u.call(bg, "Get", func(ctx context.Context) (err error) {
		got, found, err = corral.Get[row](ctx, u.server.Cache, awkwardKey(id), policies[id%len(policies)].opts...)
		return err
	})
	o.mayFail = true
	u.fleet.note(o.name, found)
	u.addRead(bg, o, id, got, found, errors.Is(o.err, errNoRows))
}

var warmPace = corral.Pace{Batch: 10, Pause: time.Millisecond}

func (u user) warm() {
	name, ids := pick(u.rand, []string{"Warm", "a loader's Warm"}), u.rand.Perm(rowCount)
	policy := u.rand.IntN(len(policies))
	var progress corral.Progress
	o := u.call(bg, name, func(ctx context.Context) (err error) {
		if p := policies[policy]; name == "Warm" {
			progress, err = corral.Warm(ctx, u.server.Cache, each(ids), awkwardKey, p.ttl, u.server.query, warmPace, p.opts...)
		} else {
			progress, err = u.server.loaderPairs[0][policy].batch.warm(ctx, ids)
		}
		return err
	})
	o.mayFail = true
	u.fleet.note(name, progress.Stored > 0)
	u.add(o)
}

func (u user) refresh(id int) {
	loader := u.server.loaderPairs[0][u.server.policyFor(id)].single
	o := u.call(bg, "Refresh", func(ctx context.Context) error { return loader.Refresh(ctx, id) })
	o.id, o.mayFail = id, true
	u.fleet.note(o.name, o.err == nil)
	u.add(o)
}

// keepFresh refreshes one row until s closes.
func (s *server) keepFresh() {
	id := pick(s.rand, []int{2, 8}) // one has a tag
	p := policies[id%len(policies)]
	err := corral.KeepFresh(bg, s.Cache, awkwardKey(id), p.ttl, func(ctx context.Context) (row, error) {
		s.fleet.note("KeepFresh", true)
		return oneOf(ctx, s.query, id)
	}, p.opts...)
	assert.ErrorIs(s.t, err, corral.ErrClosed)
	assert.True(s.t, s.closing.Load(), "KeepFresh ended before Close")
}

// expireOrSet makes the writes that change does not.
func (u user) expireOrSet(id int) {
	r := &u.rows[id]
	if !r.writer.TryLock() {
		return
	}
	defer r.writer.Unlock()
	version := int(r.version.Add(1))
	var o op
	if exists(version) && u.rand.IntN(2) == 0 {
		loader := u.server.loaderPairs[0][u.server.policyFor(id)].batch
		value := row{ID: id, Version: version, BySet: true, Schema: u.server.schema, Scratch: []int{0}}
		o = u.call(bg, "a loader's Set", func(ctx context.Context) error { return loader.set(ctx, value) })
		value.Scratch[0]++
	} else {
		o = u.call(bg, "Expire", func(ctx context.Context) error { return u.server.Expire(ctx, awkwardKey(id)) })
		o.outdates = true
	}
	o.write, o.id, o.version = true, id, version
	u.add(o)
}

// transactionKey is in a transaction's context, with what a read needs to know of it.
type transactionKey struct{}

type transaction struct{ hits, byTag bool }

var errNotAwaited = errors.New("its last write may be going on")

// transact changes a row in a Transaction, which reads that row and others.
func (u user) transact(at target) {
	id, s, r := at.id, u.server, &u.rows[at.id]
	s.transactions.Add(1)
	defer s.transactions.Add(-1)
	if s.retiring.Load() || !r.writer.TryLock() {
		return
	}
	defer r.writer.Unlock()

	draft := row{ID: id, Schema: s.schema, Draft: u.fleet.drafts.Add(1)}
	tx := transaction{hits: s.hits, byTag: tagged(id) && u.rand.IntN(2) == 0}
	version, outdates := 0, false
	var ending error
	o := u.call(bg, "Transaction", func(outside context.Context) error {
		return s.Transaction(outside, func(ctx context.Context) error {
			ctx = context.WithValue(ctx, draftKey{}, draft)
			ctx = context.WithValue(ctx, transactionKey{}, tx)
			switch n := u.rand.IntN(3); { // it goes on if the write fails
			case tx.byTag:
				_ = s.DeleteTags(ctx, tagOf(id))
			case n == 0:
				_ = corral.Set(ctx, s.Cache, awkwardKey(id), draft, time.Hour)
			case n == 1:
				outdates = true
				_ = s.Expire(ctx, awkwardKey(id))
			default:
				_ = s.Delete(ctx, awkwardKey(id))
			}
			for range 3 {
				w := pick(u.rand, ways())
				u.read(ctx, at, w)
				u.read(outside, at, w) // must not get the draft, and caches the row that it replaces
			}
			u.read(ctx, u.target(u.rand.IntN(rowCount)), pick(u.rand, ways()))
			if ctx.Err() != nil || u.rand.IntN(4) == 0 {
				ending = errRolledBack
			} else {
				version = int(r.version.Add(1))
			}
			return ending
		})
	})
	assert.Equal(s.t, ending, o.err)
	o.id = id
	if ending != nil {
		u.fleet.note(rolledBack, true)
		o.mayFail = true
	} else {
		o.write, o.version, o.byTag, o.outdates = true, version, tx.byTag, outdates
		if !o.unhurried {
			o.err = errNotAwaited
		}
	}
	u.add(o)
	time.Sleep(time.Microsecond)
}

const (
	transactionHit    = "a hit in a transaction"
	rolledBack        = "a rollback"
	closedUnderACall  = "Close under a call"
	leftAtItsDeadline = "a call that left at its deadline"
	startedLater      = "a fetch that started after its call"
	sideBySide        = "two versions of a row cached side by side"
)

func (f *mixedFleet) note(what string, happened bool) {
	if happened {
		f.seen.Store(what, true)
	}
}

// missing returns what has yet to happen, and to work, for the history to be worth checking.
func (f *mixedFleet) missing() []string {
	wanted := []string{
		"Get", "Set", "a loader's Set", "Delete", "DeleteTags", "DeletePrefix", "Expire", "Transaction", "Refresh",
		"Warm", "a loader's Warm", "KeepFresh", transactionHit, rolledBack, closedUnderACall, leftAtItsDeadline, sideBySide,
	}
	for _, w := range ways() {
		for _, l := range layerNames {
			wanted = append(wanted, w.name+" of "+l)
		}
	}
	hits := map[[2]int]uint16{} // by id and the row's version, a bit for each WithVersion
	for _, o := range f.snapshot() {
		f.note(o.name, o.write && o.err == nil)
		if o.name == "Get" && o.row != nil {
			of := [2]int{o.id, o.row.Version}
			hits[of] |= o.schema
			f.note(sideBySide, hits[of] == 1|2)
		}
	}
	for what, count := range map[string]func(corral.Stats) uint64{
		"a local hit":                    func(s corral.Stats) uint64 { return s.LocalHits },
		"a stale hit":                    func(s corral.Stats) uint64 { return s.StaleHits },
		"a not-found hit":                func(s corral.Stats) uint64 { return s.NotFoundHits },
		"a refresh":                      func(s corral.Stats) uint64 { return s.Refreshes },
		"a shared fetch":                 func(s corral.Stats) uint64 { return s.Coalesced },
		"a wait for another instance":    func(s corral.Stats) uint64 { return s.LockWaits },
		"a write that overtakes a fetch": func(s corral.Stats) uint64 { return s.Revoked },
		"an entry that a tag has ended":  func(s corral.Stats) uint64 { return s.TagMisses },
	} {
		wanted = append(wanted, what)
		for _, in := range f.instances[:f.started] {
			f.note(what, count(in.Stats()) > 0)
		}
	}
	return slices.DeleteFunc(wanted, func(what string) bool {
		_, seen := f.seen.Load(what)
		return seen
	})
}

// libraryGoroutines returns, by their numbers, the stacks of the goroutines that corral has started or runs on.
func libraryGoroutines() map[string]string {
	dump := make([]byte, 16<<20)
	dump = dump[:runtime.Stack(dump, true)]
	stacks := map[string]string{}
	for stack := range strings.SplitSeq(string(dump), "\n\n") {
		for line := range strings.Lines(stack) {
			ours := strings.Contains(line, "github.com/corralcache/corral") && !strings.HasPrefix(line, "\t")
			if ours && !strings.Contains(line, "/faulttest.") && !strings.Contains(line, "/testenv/") {
				stacks[strings.Fields(stack)[1]] = stack
			}
		}
	}
	return stacks
}

// requireNoGoroutinesBut runs while the clients are open, since closing them could end what Close has not.
func (f *mixedFleet) requireNoGoroutinesBut(earlier map[string]string) {
	left := func() map[string]string {
		stacks := libraryGoroutines()
		for number := range earlier {
			delete(stacks, number)
		}
		return stacks
	}
	if f.virtual {
		time.Sleep(slowestFetch) // for round trips that Close has abandoned
		synctest.Wait()
		require.Empty(f.t, left())
		return
	}
	eventually(f.t, "no goroutine is left", func() bool { return len(left()) == 0 })
}

func pick[T any](random *rand.Rand, from []T) T { return from[random.IntN(len(from))] }

func each(ids []int) iter.Seq2[int, error] {
	return func(yield func(int, error) bool) {
		for _, id := range ids {
			if !yield(id, nil) {
				return
			}
		}
	}
}

// A lockedSource lets fetches share a rand.Rand.
type lockedSource struct {
	mu     sync.Mutex
	source rand.Source
}

func (s *lockedSource) Uint64() uint64 {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.source.Uint64()
}

// A latency is a hook that is called before each round trip, and after it.
type latency func()

func (latency) DialHook(next redis.DialHook) redis.DialHook { return next }

func (wait latency) ProcessHook(next redis.ProcessHook) redis.ProcessHook {
	return func(ctx context.Context, cmd redis.Cmder) error {
		wait()
		defer wait()
		return next(ctx, cmd)
	}
}

func (wait latency) ProcessPipelineHook(next redis.ProcessPipelineHook) redis.ProcessPipelineHook {
	return func(ctx context.Context, cmds []redis.Cmder) error {
		wait()
		defer wait()
		return next(ctx, cmds)
	}
}
