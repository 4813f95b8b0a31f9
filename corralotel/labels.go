package corralotel

import (
	"slices"
	"sync"

	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/metric"
)

// labels are the attributes of a measurement. Those that are empty are left out.
type labels struct{ group, result, cause, outcome string }

// A labelSet is labels in the forms that instruments take without allocating.
type labelSet struct {
	add    []metric.AddOption
	record []metric.RecordOption
}

type labelSets struct {
	common []attribute.KeyValue
	sets   sync.Map // of *labelSet by labels, whose values a Cache bounds
}

func (s *labelSets) of(l labels) *labelSet {
	if set, ok := s.sets.Load(l); ok {
		return set.(*labelSet)
	}
	own := slices.DeleteFunc([]attribute.KeyValue{
		groupKey.String(l.group), resultKey.String(l.result), causeKey.String(l.cause), outcomeKey.String(l.outcome),
	}, func(kv attribute.KeyValue) bool { return kv.Value.AsString() == "" })
	option := metric.WithAttributeSet(attribute.NewSet(slices.Concat(s.common, own)...))
	set := &labelSet{add: []metric.AddOption{option}, record: []metric.RecordOption{option}}
	s.sets.Store(l, set)
	return set
}
