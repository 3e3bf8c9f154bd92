package coordinator

import (
	"github.com/pawpaw-fa/pawpaw/internal/recipe/metric"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/result"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/schema"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/value"
	"github.com/pawpaw-fa/pawpaw/internal/server/orchestrator/store"
	recipev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/recipe/v1"
)

func outputColumns(codec *metric.Codec, repeat bool) []schema.Column {
	types := []schema.Type{schema.Integer}
	if repeat {
		types = append(types, store.Timestamp)
	}
	for _, d := range codec.Recipe.GetDimensions() {
		types = append(types, dimensionType(d))
	}
	var columns []schema.Column
	for i, name := range result.TableColumns(codec, repeat) {
		column := schema.Column{Name: name, Type: schema.Numeric}
		if i < len(types) {
			column.Type = types[i]
		}
		columns = append(columns, column)
	}
	return columns
}

// dimensionType trusts only a declared domain. Whatever the schema says, a device
// can send an open key of any type, and a stricter column would fail the release.
func dimensionType(d *recipev1.Dimension) schema.Type {
	has := map[value.Kind]bool{value.KindInt: d.GetRange() != nil}
	for _, v := range d.GetValues() {
		has[value.FromProto(v).Canonical().Kind()] = true
	}
	switch numbers := has[value.KindInt] || has[value.KindReal]; {
	case has[value.KindBlob] || has[value.KindText] == numbers:
		return schema.Blob
	case has[value.KindText]:
		return schema.Text
	case has[value.KindReal]:
		return schema.Numeric
	default:
		return schema.Integer
	}
}
