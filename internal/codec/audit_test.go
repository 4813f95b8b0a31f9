package codec

import (
	"encoding/json"
	"fmt"
	"math"
	"math/big"
	"net/url"
	"reflect"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/timestamppb"
)

type (
	// decimal is built as the usual ones are, and has a field that it does not store.
	decimal struct {
		value  *big.Int
		cached string
	}
	money struct {
		decimal
		Currency string
	}
	// stamped has a marshaler of its own, which leaves out Draft on purpose.
	stamped struct {
		time.Time
		Note, Draft string
	}
	writeOnly struct{ N int }
	pin       struct{ value string }
	account   struct {
		Name     string
		Password string `json:"-"`
		balance  int
	}
	node struct {
		Kids   []*node
		Parent *node `json:"-"`
	}
)

func (d decimal) MarshalJSON() ([]byte, error)  { return json.Marshal(d.value) }
func (d *decimal) UnmarshalJSON(b []byte) error { return json.Unmarshal(b, &d.value) }

func (s stamped) MarshalJSON() ([]byte, error)  { return json.Marshal([]any{s.Time, s.Note}) }
func (s *stamped) UnmarshalJSON(b []byte) error { return json.Unmarshal(b, &[]any{&s.Time, &s.Note}) }

func (w writeOnly) MarshalJSON() ([]byte, error) { return json.Marshal(map[string]int{"number": w.N}) }

// lost returns the paths that are lost of v, sorted.
func lost[T any](t *testing.T, custom Custom, v T) []string {
	t.Helper()
	c := mustFor[T](t, custom)
	roundTrip(t, c, v)
	paths := Audit(new(Auditor), c, &v, mustEncode(t, c, v))
	assert.NotContains(t, fmt.Sprint(paths), "classified")
	slices.Sort(paths)
	return paths
}

// compared returns a lossFinder that has compared a with b under the default codec.
func compared(t *testing.T, a, b reflect.Value) *lossFinder {
	l := mustFor[any](t, nil).lossFinder()
	l.walk(place{a: a, b: b, rule: l.values})
	return l
}

func TestLosses(t *testing.T) {
	type (
		Buyer  struct{ ID, A int }
		Seller struct{ ID, B int }
		sale   struct {
			Buyer
			*Seller
		}
		shadow struct {
			Buyer
			ID string
		}
		page struct{ Home *url.URL }
		bag  struct{ Data any }
	)
	five, secret := decimal{big.NewInt(5), ""}, account{"a", "classified", 1}
	assert.Equal(t, []string{"Currency"}, lost(t, nil, money{five, "classified"}))
	assert.Equal(t, []string{"[].A"}, lost(t, nil, map[string]embedsTime{"classified": {time.Now(), 1}}))
	assert.Equal(t, []string{"Int", "Time"}, lost(t, nil, embedsTwoMarshalers{time.Now(), big.NewInt(1), 1}))
	assert.Equal(t, []string{"Buyer.ID", "Seller.ID"}, lost(t, nil, sale{Buyer{1, 2}, &Seller{3, 4}}))
	assert.Equal(t, []string{"Buyer.ID"}, lost(t, nil, shadow{Buyer{1, 2}, "3"}))
	assert.Equal(t, []string{"Password", "balance"}, lost(t, nil, &secret))
	assert.Equal(t, []string{"From.balance", "To[].balance"},
		lost(t, nil, struct {
			From account
			To   [2]*account
		}{account{balance: 1}, [2]*account{nil, {balance: 2}}}))
	assert.Equal(t, []string{"[].Tags[]"}, lost(t, nil, []line{{}, {Tags: []string{"a", "classified\xff"}}}))
	assert.Equal(t, []string{"[key]"}, lost(t, nil, map[string]int{"classified\xff": 1}))
	assert.Equal(t, []string{"Data[][]"}, lost(t, nil, bag{map[int][]string{1: {"\xff"}}}))
	for _, held := range []any{secret, &secret, time.Now(), []byte("classified"), five} {
		assert.Equal(t, []string{"Data"}, lost(t, nil, bag{held}), "%T", held)
	}
	assert.Equal(t, []string{"Data[][]"}, lost(t, nil, bag{map[Label]any{"classified": []line{{}}}}))
	assert.Equal(t, []string{"(the whole value)"}, lost[any](t, nil, secret))
	assert.Equal(t, []string{"[]"}, lost(t, nil, []writeOnly{{1}}))
	assert.Equal(t, []string{"Home.User"}, lost(t, nil, page{&url.URL{User: url.UserPassword("a", "classified")}}))
	assert.Equal(t, []string{"P.value"}, lost(t, nil, struct{ P *pin }{&pin{"classified"}}))
	assert.Equal(t, []string{"[]"}, lost(t, nil, []time.Time{time.Now().In(time.FixedZone("", 90))}),
		"JSON drops the seconds of an offset")

	assert.Equal(t, []string{"balance"}, lost(t, gobCodec{}, secret))
	assert.Equal(t, []string{"N"}, lost(t, gobCodec{}, struct{ N *int }{new(0)}), "gob makes it nil")
}

func TestWhatDoesNotMatterIsNoLoss(t *testing.T) {
	type guarded struct {
		sync.Mutex
		Mu    *sync.RWMutex
		once  sync.Once
		reads atomic.Int64
		memo  []int
		List  []int          `json:",omitempty"`
		Map   map[string]int `json:",omitempty"`
		Count json.Number
		*Inner
	}
	g := &guarded{Mu: new(sync.RWMutex), memo: []int{}, List: []int{}, Map: map[string]int{}}
	g.Lock()
	defer g.Unlock()
	g.once.Do(func() { g.reads.Add(1) })
	message := timestamppb.Now()
	proto.Size(message) // sets its internal fields

	assert.Empty(t, lost(t, nil, g))
	assert.Empty(t, lost(t, nil, anOrder()))
	assert.Empty(t, lost(t, nil, account{Name: "the other fields are not set"}))
	assert.Empty(t, lost(t, nil, map[time.Time]time.Time{time.Now(): time.Now().In(time.FixedZone("IST", 19800))}))
	assert.Empty(t, lost(t, nil, map[string]any{
		"n": 1, "f": 1.5, "d": time.Second, "s": Label("a"), "p": new(true), "nil": (*line)(nil), "none": []int(nil),
		"list": []string{"a"}, "map": map[int]uint8{1: 2},
	}))
	assert.Empty(t, lost(t, nil, []decimal{{big.NewInt(5), "5"}}))
	assert.Empty(t, lost(t, nil, money{decimal: decimal{big.NewInt(5), "5"}}))
	assert.Empty(t, lost(t, nil, stamped{time.Now(), "note", "draft"}))
	assert.Empty(t, lost(t, nil, []json.RawMessage{[]byte(`{ "a": "<" }`), nil}))
	assert.Empty(t, lost(t, nil, &url.URL{Scheme: "https", Host: "example.com", RawQuery: "a=b"}))
	assert.Empty(t, lost(t, nil, message))
	assert.Empty(t, lost(t, nil, "\xff"))
	assert.Empty(t, lost(t, gobCodec{}, []float64{math.NaN()}))
}

func TestDecodedValuesHaveNoLosses(t *testing.T) {
	for seed := range *randomTypes {
		g := newGenerator(seed)
		typ := g.typ(g.IntN(4))
		payload := g.json(typ, 5)
		if a, err := decodeAs(typ, payload); err == nil {
			b, _ := decodeAs(typ, payload)
			assert.Empty(t, compared(t, a, b).found, "%s differs from itself", typ)
		}
	}
}

func TestRecursiveTypeHasOnePathForAField(t *testing.T) {
	root := &node{}
	for parent, depth := root, 0; depth < 500; depth++ {
		parent.Kids = []*node{{Parent: parent}}
		parent = parent.Kids[0]
	}
	assert.Equal(t, []string{"Parent"}, lost(t, nil, root))
}

func TestLongSliceLeavesStepsForOtherFields(t *testing.T) {
	type report struct {
		Rows [][]int
		Note string
	}
	rows := make([][]int, 300)
	for i := range rows {
		rows[i] = make([]int, 300)
	}
	assert.Equal(t, []string{"Note"}, lost(t, nil, report{rows, "\xff"}))
}

func TestComparisonOfCyclesEnds(t *testing.T) {
	tree := &Tree{}
	tree.Next, tree.Kids = tree, []*Tree{tree, tree, tree}
	var circle any
	circle = &circle
	v := reflect.ValueOf([]any{circle, tree})
	l := compared(t, v, v)
	assert.Empty(t, l.found)
	assert.Less(t, l.steps, maxLossSteps/2)
}

// counted counts how often it is decoded.
type counted struct{ N int }

var decodes atomic.Int64

func (*counted) UnmarshalJSON([]byte) error { decodes.Add(1); return nil }

func TestAuditSamplesAndReportsOnce(t *testing.T) {
	var a Auditor
	c, v := mustFor[counted](t, nil), counted{1}
	e := mustEncode(t, c, v)
	decodes.Store(0)
	var reports atomic.Int64
	var callers sync.WaitGroup
	for range 4 {
		callers.Go(func() {
			for range 1 << 14 {
				reports.Add(int64(len(Audit(&a, c, &v, e))))
			}
		})
	}
	callers.Wait()
	assert.EqualValues(t, 1, reports.Load())
	assert.EqualValues(t, 16+8*12, decodes.Load())
	assert.Zero(t, testing.AllocsPerRun(100, func() { Audit(&a, c, &counted{1}, e) }))
	assert.Len(t, Audit(new(Auditor), c, &v, e), 1, "each cache has its own")
}

func TestLaterValueReportsOnlyWhatIsNew(t *testing.T) {
	var a Auditor
	c := mustFor[account](t, nil)
	audit := func(v account) []string { return Audit(&a, c, &v, mustEncode(t, c, v)) }
	assert.Empty(t, audit(account{}))
	assert.Equal(t, []string{"balance"}, audit(account{balance: 1}))
	assert.Equal(t, []string{"Password"}, audit(account{Password: "p", balance: 1}))
}

func TestReportsAreBounded(t *testing.T) {
	var values []any
	for v := any("\xff"); len(values) < 2*maxLosses; v = []any{v} {
		values = append(values, v)
	}
	type shallow struct{ A, B, C, D, E []any }
	require.Len(t, lost(t, nil, shallow{values, values, values, values, values}), maxLosses)
}

// fragile panics when it is marshaled, which the struct that embeds it never does.
type (
	fragile struct{}
	sturdy  struct{ fragile }
)

func (fragile) MarshalJSON() ([]byte, error) { panic("classified") }
func (sturdy) MarshalJSON() ([]byte, error)  { return []byte("{}"), nil }

func TestAuditSurvivesAPanic(t *testing.T) {
	assert.Equal(t, []string{"Text"}, lost(t, nil, struct {
		Text string
		S    sturdy
	}{"\xff", sturdy{fragile{}}}))
}
