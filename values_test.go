package corral_test

import (
	"context"
	"database/sql/driver"
	"encoding/json"
	"math"
	"math/big"
	"net/url"
	"regexp"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/corralcache/corral"
	"github.com/corralcache/corral/internal/entry"
	"github.com/corralcache/corral/internal/testenv/redistest"
)

// survives checks that in comes back as want from a miss and from hits of both tiers.
func survives[T any](t *testing.T, f *fleet, c *corral.Cache, key string, in, want T) {
	t.Helper()
	assert.Equal(t, want, get(t, c, key, time.Hour, fetchOf(in)), "%s: miss", key)
	for _, c := range []*corral.Cache{c, f.instance()} {
		got, found, err := corral.Get[T](bg, c, key)
		require.NoError(t, err)
		assert.True(t, found, key)
		assert.Equal(t, want, got, key)
	}
}

type (
	name     string
	anything interface{}
	secret   struct{ pin int }
	Base     struct {
		Data any `json:"inner"`
	}
	shadowing struct {
		Base
		Data string
	}
	mixed struct {
		Public  int
		private int
		sync.Mutex
	}
)

func TestValuesSurvive(t *testing.T) {
	everywhere(t, func(t *testing.T, f *fleet) {
		c := f.instance(corral.WithLocal(1 << 20))
		survives[*product](t, f, c, "nil pointer", nil, nil)
		survives[any](t, f, c, "nil interface", nil, nil)
		survives(t, f, c, "empty slice", []int{}, []int{})
		survives(t, f, c, "empty string", "", "")
		survives(t, f, c, "zero", 0, 0)
		survives(t, f, c, "false", false, false)
		survives(t, f, c, "empty struct", struct{}{}, struct{}{})
		survives[[]byte](t, f, c, "nil bytes", nil, nil)
		survives(t, f, c, "empty bytes", []byte{}, []byte{})
		survives(t, f, c, "bytes", []byte("\xff\x00\xc1"), []byte("\xff\x00\xc1"))
		survives(t, f, c, "string", "\xff\x00\xc1", "\xff\x00\xc1")
		survives[name](t, f, c, "named string", "\xff", "\xff")
		survives[int64](t, f, c, "big", 1<<53+1, 1<<53+1)
		survives(t, f, c, "big in any", map[string]any{"n": int64(1<<53 + 1)}, map[string]any{"n": json.Number("9007199254740993")})
		survives(t, f, c, "big in driver.Value", []driver.Value{int64(1<<53 + 1)}, []driver.Value{json.Number("9007199254740993")})
		survives(t, f, c, "big in a named interface", struct{ ID anything }{[]any{1<<53 + 1}}, struct{ ID anything }{[]any{json.Number("9007199254740993")}})
		survives[anything](t, f, c, "big as a named interface", 1<<53+1, json.Number("9007199254740993"))
		survives(t, f, c, "big and shadowed", shadowing{Base: Base{1<<53 + 1}}, shadowing{Base: Base{json.Number("9007199254740993")}})
		survives(t, f, c, "pointer marshaler", *big.NewInt(5), *big.NewInt(5))
		survives(t, f, c, "as a hit would", &mixed{Public: 1, private: 2}, &mixed{Public: 1})
	})
}

type (
	// An amount marshals itself, as a decimal does.
	amount struct{ cents int }
	price  struct {
		amount
		Currency string
	}
	Buyer  struct{ ID, Orders int }
	Seller struct{ ID, Sales int }
	sale   struct {
		Buyer
		Seller
	}
	account struct {
		Name     string
		Password string `json:"-"`
		balance  int
	}
	optional struct {
		List []int `json:",omitempty"`
	}
	bookmark struct{ Link *url.URL }
	envelope struct{ Data any }
)

func (a amount) MarshalJSON() ([]byte, error)     { return json.Marshal(a.cents) }
func (a *amount) UnmarshalJSON(data []byte) error { return json.Unmarshal(data, &a.cents) }

// A change is one of those that docs/values.md lists.
type change struct {
	row    string
	warned []string // the paths that the log names
	check  func(*testing.T, *fleet, *corral.Cache)
}

func changes[T any](row string, in, want T, warned ...string) change {
	return change{row, warned, func(t *testing.T, f *fleet, c *corral.Cache) { survives(t, f, c, row, in, want) }}
}

func TestWhatJSONChanges(t *testing.T) {
	const secret = "classified"
	instant, shared := time.Date(2026, 1, 2, 3, 4, 5, 6, time.UTC), new(1)
	link := url.URL{Scheme: "https", Host: "example.com", Path: "/a b", RawQuery: "c=d"}
	withUser := func(user *url.Userinfo) *url.URL { u := link; u.User = user; return &u }
	for _, c := range []change{
		changes("unexported", account{Name: "a", balance: 1}, account{Name: "a"}, "balance"),
		changes("skipped", &account{Password: secret}, &account{}, "Password"),
		changes("embedded marshaler", price{amount{5}, secret}, price{amount: amount{5}}, "Currency"),
		changes("same name", sale{Buyer{1, 2}, Seller{3, 4}}, sale{Buyer{0, 2}, Seller{0, 4}}, "Buyer.ID", "Seller.ID"),
		changes("invalid UTF-8", []product{{Name: secret + "\xff"}}, []product{{Name: secret + "\ufffd"}}, "[].Name"),
		changes("invalid key", map[string]int{secret + "\xff": 1}, map[string]int{secret + "\ufffd": 1}, "[key]"),
		changes("struct in any", envelope{bookmark{}}, envelope{map[string]any{"Link": nil}}, "Data"),
		changes("time in any", envelope{instant}, envelope{"2026-01-02T03:04:05.000000006Z"}, "Data"),
		changes("bytes in any", envelope{[]byte("AB")}, envelope{"QUI="}, "Data"),
		changes("URL", bookmark{&link}, bookmark{&link}),
		changes("URL with a user", bookmark{withUser(url.UserPassword("a", secret))}, bookmark{withUser(&url.Userinfo{})}, "Link.User"),
		changes("number in any", envelope{1.5}, envelope{json.Number("1.5")}),
		changes("others in any", envelope{map[int][]name{1: {"a"}}}, envelope{map[string]any{"1": []any{"a"}}}),
		changes("zone", instant.In(time.FixedZone("XYZ", 4980)), instant.In(time.FixedZone("", 4980))),
		changes("RawMessage", []json.RawMessage{[]byte(`{ "a": "<" }`), nil}, []json.RawMessage{[]byte(`{"a":"\u003c"}`), []byte("null")}),
		changes("omitempty", optional{[]int{}}, optional{}),
		changes("pointer to nil", new([]int(nil)), nil),
		{row: "monotonic", check: func(t *testing.T, _ *fleet, c *corral.Cache) {
			now := time.Now()
			got := get(t, c, "k", time.Hour, fetchOf(now))
			assert.True(t, now.Equal(got))
			assert.Contains(t, now.String(), "m=")
			assert.NotContains(t, got.String(), "m=")
		}},
		{row: "shared pointer", check: func(t *testing.T, _ *fleet, c *corral.Cache) {
			got := get(t, c, "k", time.Hour, fetchOf([]*int{shared, shared}))
			assert.NotSame(t, got[0], got[1])
		}},
	} {
		t.Run(c.row, func(t *testing.T) {
			f := newFleet(t, redistest.Mini(t))
			c.check(t, f, f.instance(corral.WithLocal(1<<20)))
			assert.Equal(t, c.warned, f.lostFields())
			assert.NotContains(t, f.log.String(), secret)
		})
	}
}

// lostFields returns the path in each warning about a field that does not survive.
func (f *fleet) lostFields() (paths []string) {
	for _, match := range regexp.MustCompile(`level=WARN .* field=(\S+) remedy=`).FindAllStringSubmatch(f.log.String(), -1) {
		paths = append(paths, match[1])
	}
	return paths
}

func TestEveryWayToStoreWarnsOnce(t *testing.T) {
	lossy, ids := account{Password: "classified"}, []int{1, 2, 3}
	one := func(ctx context.Context, _ int) (account, error) { return lossy, ctx.Err() }
	many := func(ctx context.Context, _ []int) (map[int]account, error) {
		return map[int]account{1: {}, 2: lossy, 3: lossy}, ctx.Err()
	}
	for way, store := range map[string]func(*corral.Cache) error{
		"Set": func(c *corral.Cache) error { return corral.Set(bg, c, "2", lossy, time.Hour) },
		"GetOrFetch": func(c *corral.Cache) error {
			_, err := corral.GetOrFetch(bg, c, "2", time.Hour, fetchOf(lossy))
			return err
		},
		"GetOrFetchMany": func(c *corral.Cache) error {
			_, err := corral.GetOrFetchMany(bg, c, ids, strconv.Itoa, time.Hour, many)
			return err
		},
		"Loader": func(c *corral.Cache) error {
			l, err := corral.NewLoader(c, strconv.Itoa, time.Hour, one)
			if err == nil {
				_, err = l.GetMany(bg, ids)
			}
			return err
		},
	} {
		t.Run(way, func(t *testing.T) {
			f := newFleet(t, redistest.Mini(t))
			c := f.instance()
			for range 3 {
				require.NoError(t, c.Delete(bg, "1", "2", "3"))
				require.NoError(t, store(c))
			}
			assert.Equal(t, []string{"Password"}, f.lostFields())
			assert.Contains(t, f.log.String(), `type=corral_test.account field=Password remedy="see corral's docs/values.md#lost-fields"`)
			assert.NotContains(t, f.log.String(), "classified")
			assert.Equal(t, `{"Name":""}`, f.stored("2").Payload, "it is cached all the same")
		})
	}
}

func TestLaterLossIsNoticed(t *testing.T) {
	inBubble(t, func(t *testing.T, f *fleet) {
		c := f.instance()
		for i := range 100 {
			get(t, c, strconv.Itoa(i), time.Hour, fetchOf(account{balance: i / 50}))
		}
		assert.Equal(t, []string{"balance"}, f.lostFields())
	})
}

func TestEachCallerGetsItsOwnCopy(t *testing.T) {
	inBubble(t, func(t *testing.T, f *fleet) {
		c, original := f.instance(corral.WithLocal(1<<20)), []int{0}
		calls := herd([]*corral.Cache{c}, 10, "k", func(context.Context) ([]int, error) { time.Sleep(time.Second); return original, nil })
		for _, call := range calls {
			got := (<-call).value
			require.Equal(t, []int{0}, got)
			got[0]++
		}
		assert.Equal(t, []int{0}, original)
		for range 3 {
			get(t, c, "k", time.Hour, fetchOf([]int{9}))[0]++
			get(t, c, "bytes", time.Hour, fetchOf([]byte{0}))[0]++
		}
		assert.Equal(t, []int{0}, get(t, c, "k", time.Hour, fetchOf([]int{9})))
		assert.Equal(t, []byte{0}, get(t, c, "bytes", time.Hour, fetchOf([]byte{9})))
	})
}

func TestStructThatJSONWouldEmpty(t *testing.T) {
	inBubble(t, func(t *testing.T, f *fleet) {
		c := f.instance()
		_, err := corral.GetOrFetch(bg, c, "k", time.Hour, fetchOf(secret{1}))
		require.ErrorContains(t, err, "corral_test.secret")
		require.ErrorContains(t, corral.Set(bg, c, "k", map[string][]*secret{}, time.Hour), "corral_test.secret")
		require.ErrorContains(t, corral.Set(bg, c, "k", struct{ S secret }{}, time.Hour), "corral_test.secret")
		require.ErrorContains(t, corral.Set[any](bg, c, "k", secret{1}, time.Hour), "corral_test.secret")
		require.NoError(t, corral.Set(bg, c, "k", struct {
			When time.Time
			S    secret `json:"-"`
		}{}, time.Hour))
	})
}

type panicky struct{ N int }

func (panicky) MarshalJSON() ([]byte, error) { panic("classified") }

func TestUnstorableValueIsReturned(t *testing.T) {
	everywhere(t, func(t *testing.T, f *fleet) {
		c := f.instance()
		assert.Equal(t, panicky{1}, get(t, c, "panics", time.Hour, fetchOf(panicky{1})))
		assert.True(t, math.IsNaN(get(t, c, "nan", time.Hour, fetchOf(math.NaN()))))
		assert.Len(t, get(t, c, "huge", time.Hour, fetchOf(strings.Repeat("x", 16<<20+1))), 16<<20+1)
		assert.Equal(t, struct{ E error }{errOrigin}, get(t, c, "one way", time.Hour, fetchOf(struct{ E error }{errOrigin})))
		assert.NotNil(t, get(t, c, "func", time.Hour, fetchOf(struct{ F func() }{func() {}})).F)
		cycle := map[string]any{}
		cycle["self"] = cycle
		assert.Len(t, get(t, c, "cycle", time.Hour, fetchOf(cycle)), 1)
		for _, key := range []string{"panics", "nan", "huge", "one way", "func", "cycle"} {
			assert.Equal(t, entry.Absent, f.stored(key).Kind, key)
		}
		assert.EqualValues(t, 6, c.Stats().Unstorable)
		assert.Contains(t, f.log.String(), "corral_test.panicky")
		assert.NotContains(t, f.log.String(), "classified")

		require.NoError(t, corral.Set(bg, c, "k", 1.0, time.Hour))
		require.ErrorContains(t, corral.Set(bg, c, "k", math.NaN(), time.Hour), "NaN")
		assert.Equal(t, entry.Absent, f.stored("k").Kind, "the old value is no longer true")
	})
}

func TestBadEntryIsRepairedByOneFetch(t *testing.T) {
	everywhere(t, func(t *testing.T, f *fleet) {
		caches := f.instances(3, corral.WithLock(patience))
		require.NoError(t, corral.Set(bg, caches[0], "whole", 12345, time.Hour))
		whole := f.redis.Get(bg, f.prefix+"whole").Val()
		for key, stored := range map[string]string{
			"foreign": `{"id":1}`, "empty": "", "cut header": whole[:20], "cut payload": whole[:len(whole)-1],
			"later format": whole[:3] + "\x02" + whole[4:],
		} {
			require.NoError(t, f.redis.Set(bg, f.prefix+key, stored, 0).Err())
		}
		require.NoError(t, corral.Set(bg, caches[0], "other codec", "7", time.Hour))
		require.NoError(t, corral.Set(bg, caches[0], "other type", product{}, time.Hour))

		for _, key := range []string{"foreign", "empty", "cut header", "cut payload", "later format", "other codec", "other type"} {
			_, found, err := corral.Get[int](bg, caches[0], key)
			require.NoError(t, err)
			assert.False(t, found, key)
			origin := &counter{}
			for _, call := range herd(caches, 5, key, origin.fetch) {
				assert.Equal(t, outcome[int]{value: 1}, <-call, key)
			}
			assert.Equal(t, "1", f.stored(key).Payload, key)
		}
		assert.NotZero(t, caches[0].Stats().Undecodable)
	})
}

func TestOtherRedisTypeIsLeftAlone(t *testing.T) {
	everywhere(t, func(t *testing.T, f *fleet) {
		require.NoError(t, f.redis.HSet(bg, f.prefix+"k", "field", "theirs").Err())
		for _, lock := range []corral.Option{corral.WithLock(time.Second), corral.WithoutLock()} {
			c := f.instance(lock, corral.WithLocal(1<<20))
			assert.Equal(t, 1, get(t, c, "k", time.Hour, fetchOf(1)))
			assert.Equal(t, 2, get(t, c, "k", time.Hour, fetchOf(2)))
			assert.EqualValues(t, 2, c.Stats().RedisErrors)
		}
		assert.Equal(t, "theirs", f.redis.HGet(bg, f.prefix+"k", "field").Val())
		assert.Contains(t, f.log.String(), "another Redis type")
	})
}

func TestOneKeyTwoTypes(t *testing.T) {
	inBubble(t, func(t *testing.T, f *fleet) {
		c, g := f.instance(corral.WithLocal(1<<20)), newGate(product{ID: 1}, nil)
		first := begin(bg, c, "k", g.fetch)
		<-g.entered
		second := begin(bg, c, "k", fetchOf([]int{2}))
		pass(0)
		close(g.open)
		assert.Equal(t, outcome[product]{value: product{ID: 1}}, <-first)
		assert.Equal(t, outcome[[]int]{value: []int{2}}, <-second)
		assert.Equal(t, 3, get(t, c, "k", time.Hour, fetchOf(3)))
		assert.Equal(t, product{ID: 4}, get(t, c, "k", time.Hour, fetchOf(product{ID: 4})))
	})
}

func TestOversizeValueIsNotShared(t *testing.T) {
	inBubble(t, func(t *testing.T, f *fleet) {
		calls := herd(f.instances(1), 2, "k", func(context.Context) ([]byte, error) {
			time.Sleep(time.Second)
			return make([]byte, 16<<20+1), nil
		})
		assert.NotSame(t, &(<-calls[0]).value[0], &(<-calls[1]).value[0])
	})
}
