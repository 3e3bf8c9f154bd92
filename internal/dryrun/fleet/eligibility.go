package fleet

import (
	"github.com/pawpaw-fa/pawpaw/internal/recipe/eligibility"
	recipev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/recipe/v1"
)

// Unknowable returns the attributes of the conditions for which no file has a column.
func (f *Fleet) Unknowable(conditions []*recipev1.Condition) (attributes []string) {
	for _, c := range conditions {
		if _, known := f.attribute(0, c.GetAttribute()); !known {
			attributes = append(attributes, c.GetAttribute())
		}
	}
	return attributes
}

// eligible takes a device's attributes from its cells in the columns of the same
// names. It passes a condition for which there is no column.
func (f *Fleet) eligible(device int, conditions []*recipev1.Condition) bool {
	for i, c := range conditions {
		values, known := f.attribute(device, c.GetAttribute())
		if _, unmet := eligibility.Unmet(conditions[i:i+1], eligibility.Attributes{c.GetAttribute(): values}); known && unmet {
			return false
		}
	}
	return true
}

func (f *Fleet) attribute(device int, name string) (values []string, known bool) {
	for _, p := range f.parts {
		if column := p.data.Find(name); column >= 0 {
			known = true
			for _, row := range p.rowsOf(device) {
				values = append(values, p.data.Cell(int(row), column))
			}
		}
	}
	return values, known
}
