package simulate

import (
	"math"
	"slices"

	"github.com/pawpaw-fa/pawpaw/internal/recipe/result"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/value"
	analystv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/analyst/v1"
)

// Accuracy sets a result beside the exact answer.
type Accuracy struct {
	// Keys is how many the exact answer has, and Withheld how many of those the result lacks.
	Keys     int              `json:"keys"`
	Withheld int              `json:"keysWithheld"`
	Columns  []ColumnAccuracy `json:"columns"`
}

// ColumnAccuracy covers the released rows in which neither value is NULL.
type ColumnAccuracy struct {
	Name      string  `json:"name"`
	Rows      int     `json:"rows"`
	MeanError float64 `json:"meanError"`
	MaxError  float64 `json:"maxError"`
	// Covered is how many of the rows' intervals hold the exact value.
	Covered int `json:"covered"`
}

// Compare returns how far a result is from the truth, or nil if the result is a CDF.
func (t *Truth) Compare(r *analystv1.Result) *Accuracy {
	if t.cdf {
		return nil
	}
	a := &Accuracy{Keys: len(t.groups), Withheld: len(t.groups), Columns: make([]ColumnAccuracy, len(r.GetEstimates()))}
	for i, name := range r.GetEstimates() {
		a.Columns[i].Name = name
	}
	released, bases := make([]bool, len(t.groups)), t.bases(r)
	for _, row := range r.GetRows() {
		if at, _, held := t.find(row); held && !released[at] {
			a.Withheld, released[at] = a.Withheld-1, true
		}
		exact, _ := t.Row(row)
		for i, e := range row.GetEstimates()[:len(exact)] {
			a.Columns[i].add(e, exact[i], math.Abs(exact[i]))
		}
		if r.GetComparison() == nil || row.GetBase() {
			continue
		}
		base := bases[otherDimensions(r, row)]
		for i := len(exact); i < len(a.Columns) && base != nil; i++ {
			of := slices.Index(r.GetEstimates(), result.ParseName(a.Columns[i].Name).Of)
			a.Columns[i].add(row.GetEstimates()[i], exact[of]-base[of], math.Abs(exact[of])+math.Abs(base[of]))
		}
	}
	return a
}

// bases returns the exact values of a comparison's base rows, by their other dimensions.
func (t *Truth) bases(r *analystv1.Result) map[string][]float64 {
	bases := map[string][]float64{}
	for _, row := range r.GetRows() {
		if row.GetBase() {
			bases[otherDimensions(r, row)], _ = t.Row(row)
		}
	}
	return bases
}

func otherDimensions(r *analystv1.Result, row *analystv1.Row) string {
	var key []byte
	for i, v := range row.GetKey() {
		if r.GetDimensions()[i] != r.GetComparison().GetDimension() {
			key = value.AppendKey(key, value.FromProto(v))
		}
	}
	return string(key)
}

// add takes one estimate. The truth is summed in floating point from terms of some size, so it has rounding errors of its own.
func (c *ColumnAccuracy) add(e *analystv1.Estimate, exact, size float64) {
	distance, rounding := math.Abs(e.GetValue()-exact), 1e-11*size
	if math.IsNaN(distance) {
		return
	} else if distance <= rounding {
		distance = 0
	}
	c.Rows++
	c.MeanError += (distance - c.MeanError) / float64(c.Rows)
	c.MaxError = max(c.MaxError, distance)
	if e.GetLow()-rounding <= exact && exact <= e.GetHigh()+rounding {
		c.Covered++
	}
}
