package codec

import (
	"cmp"
	"encoding"
	"encoding/json"
	"fmt"
	"reflect"
	"slices"
	"strings"
	"unicode"

	jsonv2 "github.com/go-json-experiment/json"
	"github.com/go-json-experiment/json/jsontext"
)

// onV2 says that encoding/json is built on json/v2, as it is from Go 1.27 and with
// GOEXPERIMENT=jsonv2. It then knows more interfaces and tags, and the types of
// go-json-experiment are aliases of the standard ones.
var onV2 = rawMessageType == reflect.TypeFor[jsontext.Value]()

func ifOnV2[T any](list ...T) []T {
	if onV2 {
		return list
	}
	return nil
}

// jsonView is how encoding/json sees types.
var jsonView = &View{
	Tag:          "json",
	Fields:       func(t reflect.Type) ([]Field, bool) { return jsonFields(t), false },
	Marshalers:   jsonMarshalers,
	Unmarshalers: jsonUnmarshalers,
	Refuse:       func(t reflect.Type) error { return emptiedByJSON(t, map[reflect.Type]bool{}) },
}

// Those of json/v2 come last, so that a type that also has an older one keeps its shape.
var (
	jsonMarshalers = append([]reflect.Type{reflect.TypeFor[json.Marshaler](), reflect.TypeFor[encoding.TextMarshaler]()},
		ifOnV2(reflect.TypeFor[jsonv2.MarshalerTo](), reflect.TypeFor[encoding.TextAppender]())...)
	jsonUnmarshalers = append([]reflect.Type{reflect.TypeFor[json.Unmarshaler](), reflect.TypeFor[encoding.TextUnmarshaler]()},
		ifOnV2(reflect.TypeFor[jsonv2.UnmarshalerFrom]())...)
)

func marshalsJSON(t reflect.Type) bool { return implemented(t, jsonMarshalers) >= 0 }

// jsonFields returns the members of t's JSON object. Among fields of one name the
// least deeply embedded wins, then the one that a tag names; a tie leaves none.
func jsonFields(t reflect.Type) (fields []Field) {
	type rival struct {
		Field
		rank int
	}
	byName := map[string][]rival{}
	visits := map[reflect.Type]int{}
	for queue := []Field{{Type: t}}; len(queue) > 0; queue = queue[1:] {
		outer := queue[0]
		// A second visit finds the ties in a struct that is embedded twice.
		if visits[outer.Type]++; visits[outer.Type] > 2 {
			continue
		}
		for _, f := range publicFields(outer.Type, "json") {
			name, options := jsonTag(f)
			inner, index := pointee(f.Type), slices.Concat(outer.Index, f.Index)
			embedded := f.Anonymous && inner.Kind() == reflect.Struct
			switch {
			case embedded && name == "":
				if visits[outer.Type] == 1 {
					queue = append(queue, Field{Index: index, Type: inner})
				}
			case embedded || f.IsExported():
				r := rival{Field{Name: cmp.Or(name, f.Name), Index: index, Type: f.Type}, 2 * len(index)}
				if name == "" {
					r.rank++
				}
				if slices.Contains(options, "string") && isScalar(inner.Kind()) {
					r.Option = "string"
				}
				for _, option := range ifOnV2(options...) {
					if option == "inline" || option == "embed" || option == "unknown" || strings.HasPrefix(option, "format:") {
						r.Option += " " + option
					}
				}
				byName[r.Name] = append(byName[r.Name], r)
			}
		}
	}
	for _, rivals := range byName {
		slices.SortFunc(rivals, func(a, b rival) int { return a.rank - b.rank })
		if len(rivals) == 1 || rivals[0].rank < rivals[1].rank {
			fields = append(fields, rivals[0].Field)
		}
	}
	return fields
}

// jsonTag splits f's tag. The name is empty if encoding/json would ignore it.
func jsonTag(f reflect.StructField) (name string, options []string) {
	parts := strings.Split(f.Tag.Get("json"), ",")
	if !onV2 && strings.ContainsFunc(parts[0], func(r rune) bool {
		return !unicode.IsLetter(r) && !unicode.IsDigit(r) && !strings.ContainsRune("!#$%&()*+-./:;<=>?@[]^_{|}~ ", r)
	}) {
		return "", parts[1:]
	}
	return parts[0], parts[1:]
}

func isScalar(k reflect.Kind) bool {
	return k >= reflect.Bool && k <= reflect.Float64 || k == reflect.String
}

// emptiedByJSON returns an error if JSON would store a struct in t as {}. It does
// not look behind a field that is a pointer, such as the User of a url.URL: that
// is often nil, and Audit reports it when it is not.
func emptiedByJSON(t reflect.Type, seen map[reflect.Type]bool) error {
	if seen[t] || marshalsJSON(t) || isLock(t) {
		return nil
	}
	seen[t] = true
	switch t.Kind() {
	case reflect.Pointer, reflect.Slice, reflect.Array, reflect.Map:
		return emptiedByJSON(t.Elem(), seen)
	case reflect.Struct:
		fields := slices.DeleteFunc(reflect.VisibleFields(t), func(f reflect.StructField) bool { return !holdsData(t, f) })
		const emptied = "JSON would store every %s as {}, because it has no exported field: %s"
		switch {
		case len(fields) > 0 || t.Size() == 0:
		case !isProtobuf(t):
			return fmt.Errorf(emptied, t, "export its fields, give it a marshaler, or use WithCodec")
		case slices.ContainsFunc(allFields(t), func(f reflect.StructField) bool { return !isBookkeeping(t, f) }):
			return fmt.Errorf(emptied, t, useProtobuf)
		}
		for _, f := range fields {
			if f.Type.Kind() == reflect.Pointer {
				continue
			}
			if err := emptiedByJSON(f.Type, seen); err != nil {
				return err
			}
		}
	}
	return nil
}

// holdsData reports whether f, a field of t or promoted to it, is meant for t's JSON.
func holdsData(t reflect.Type, f reflect.StructField) bool {
	for depth := range f.Index {
		if t.FieldByIndex(f.Index[:depth+1]).Tag.Get("json") == "-" {
			return false
		}
	}
	inner := pointee(f.Type)
	promotes := f.Anonymous && inner.Kind() == reflect.Struct && !marshalsJSON(inner)
	return f.IsExported() && !promotes && !isLock(inner)
}
