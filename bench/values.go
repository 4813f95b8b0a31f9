package main

import (
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"strconv"
	"sync/atomic"
)

// A shape is a kind of value. Each carries its id, so that every answer can be checked.
type shape[T any] struct {
	build func(id int) T
	is    func(v T, id int) bool // cheap enough for the timed loop

	// For the contenders that have no codec of their own.
	encode func(T) (string, error)
	decode func(string) (T, error)
}

func jsonShape[T any](build func(int) T, is func(T, int) bool) shape[T] {
	return shape[T]{
		build: build,
		is:    is,
		encode: func(v T) (string, error) {
			data, err := json.Marshal(v)
			return string(data), err
		},
		decode: func(s string) (v T, err error) {
			err = json.Unmarshal([]byte(s), &v)
			return v, err
		},
	}
}

type product struct {
	ID      int
	Name    string
	Price   float64
	InStock bool
}

var products = jsonShape(
	func(id int) product {
		return product{id, "Product number " + strconv.Itoa(id), float64(id%1000) + 0.99, id%2 == 0}
	},
	func(p product, id int) bool { return p.ID == id && p.Name != "" },
)

type order struct {
	ID    int
	Tags  []string
	Items []product
}

var orders = jsonShape(
	func(id int) order {
		o := order{ID: id, Tags: []string{"gift", "express", "paid"}}
		for i := range 5 {
			o.Items = append(o.Items, products.build(id+i))
		}
		return o
	},
	func(o order, id int) bool { return o.ID == id && len(o.Items) == 5 },
)

// texts are strings of size bytes, which every contender stores as they are.
func texts(size int) shape[string] {
	const digits = 10
	filler := make([]byte, size-digits)
	random := rand.New(rand.NewPCG(1, 1))
	for i := range filler {
		filler[i] = byte('a' + random.IntN(26))
	}
	same := func(s string) (string, error) { return s, nil }
	return shape[string]{
		build: func(id int) string { return fmt.Sprintf("%0*d%s", digits, id, filler) },
		is: func(s string, id int) bool {
			if len(s) != size {
				return false
			}
			n, err := strconv.Atoi(s[:digits])
			return err == nil && n == id
		},
		encode: same,
		decode: same,
	}
}

// An origin stands for the database, and counts how often it is asked.
type origin[T any] struct {
	shape[T]
	fetches atomic.Int64
}

func (o *origin[T]) fetch(id int) T {
	o.fetches.Add(1)
	return o.build(id)
}
