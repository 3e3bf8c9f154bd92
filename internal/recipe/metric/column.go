package metric

import (
	"errors"
	"fmt"
	"math"
	"slices"

	planv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/plan/v1"
	recipev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/recipe/v1"
)

// column is a result column of the SQL that some metric reads.
type column struct {
	name string
	// place is where a kept row has its value. SketchPlace is where it has the value's cell in the distinct sketch, or 0.
	place, sketchPlace int
	// A numeric column has bounds. If the query gives none it is unbounded, and they are the widest there are.
	numeric, unbounded, whole bool
	low, high                 float64
}

func (c column) middle() float64 { return (c.low + c.high) / 2 }

// typical is the size of value that forecasts assume.
func (c column) typical() float64 { return (math.Abs(c.low) + math.Abs(c.high)) / 2 }

type metric struct {
	kind recipev1.Aggregation
	// column has no name in a count of rows.
	column column
	// denominator and name are a ratio's.
	denominator column
	name        string
}

func (m metric) countsRows() bool { return m.column.name == "" }

// field returns the metric's place in the query file.
func (m metric) field() string { return "query.metricCols." + Name(m.kind) }

// The aggregations, under shorter names.
const (
	kindCount     = recipev1.Aggregation_AGGREGATION_COUNT
	kindSum       = recipev1.Aggregation_AGGREGATION_SUM
	kindMean      = recipev1.Aggregation_AGGREGATION_MEAN
	kindVariance  = recipev1.Aggregation_AGGREGATION_VARIANCE
	kindQuantile  = recipev1.Aggregation_AGGREGATION_QUANTILE
	kindDistinct  = recipev1.Aggregation_AGGREGATION_DISTINCT
	kindHistogram = recipev1.Aggregation_AGGREGATION_HISTOGRAM
	kindRatio     = recipev1.Aggregation_AGGREGATION_RATIO
)

// Aggregations lists the aggregations in the order of a result's columns.
var Aggregations = []recipev1.Aggregation{kindCount, kindSum, kindMean, kindVariance, kindQuantile, kindDistinct, kindHistogram, kindRatio}

// Name returns an aggregation's name in the query file.
func Name(kind recipev1.Aggregation) string {
	return map[recipev1.Aggregation]string{
		kindCount: "count", kindSum: "sum", kindMean: "mean", kindVariance: "variance",
		kindQuantile: "quantile", kindDistinct: "distinct", kindHistogram: "histogram", kindRatio: "ratio",
	}[kind]
}

// ReadsNumbers reports whether an aggregation takes only numbers.
func ReadsNumbers(kind recipev1.Aggregation) bool { return kind != kindCount && kind != kindDistinct }

// has reports whether some metric of a kind reads a column.
func (s *spec) has(kind recipev1.Aggregation, c column) bool {
	return slices.ContainsFunc(s.metrics, func(m metric) bool { return m.kind == kind && m.column == c })
}

func (s *spec) columnIndex(name string) int {
	return slices.IndexFunc(s.columns, func(c column) bool { return c.name == name })
}

func (s *spec) column(name string) (c column) {
	if i := s.columnIndex(name); i >= 0 {
		c = s.columns[i]
	}
	return c
}

// readMetrics sets the columns, and then the metrics that read them.
func (s *spec) readMetrics(r *recipev1.Recipe) error {
	for _, m := range r.GetMetrics() {
		kind, names := m.GetAggregation(), []string{m.GetColumn()}
		isRatio := kind == kindRatio
		if Name(kind) == "" || m.GetColumn() == "" && kind != kindCount || isRatio != (m.GetDenominator() != "") || isRatio != (m.GetName() != "") {
			return errors.New("the recipe has a metric that this build does not know")
		}
		if isRatio && m.GetColumn() == m.GetDenominator() {
			return &Refusal{metric{kind: kind}.field(), fmt.Sprintf("the ratio %q divides %q by itself", m.GetName(), m.GetColumn()), "name two columns"}
		}
		for _, name := range append(names, m.GetDenominator()) {
			if name == "" {
				continue
			}
			if err := s.addColumn(kind, name, r); err != nil {
				return err
			}
		}
	}
	for _, name := range r.GetWholeNumbers() {
		if !s.column(name).numeric {
			return &Refusal{"query.wholeNumbers", fmt.Sprintf("no metric reads the numbers of %q", name), "remove it from wholeNumbers"}
		}
	}
	for _, m := range r.GetMetrics() {
		s.metrics = append(s.metrics, metric{m.GetAggregation(), s.column(m.GetColumn()), s.column(m.GetDenominator()), m.GetName()})
	}
	return nil
}

func (s *spec) addColumn(kind recipev1.Aggregation, name string, r *recipev1.Recipe) error {
	if s.columnIndex(name) < 0 {
		s.columns, s.width = append(s.columns, column{name: name, place: s.width}), s.width+1
	}
	c := &s.columns[s.columnIndex(name)]
	if kind == kindDistinct && c.sketchPlace == 0 {
		c.sketchPlace, s.width = s.width, s.width+1
	}
	if !ReadsNumbers(kind) {
		return nil
	}
	c.numeric, c.whole = true, slices.Contains(r.GetWholeNumbers(), name)
	for _, b := range r.GetBounds() {
		if b.GetColumn() == name {
			c.low, c.high = b.GetLow(), b.GetHigh()
			return s.checkBounds(kind, *c)
		}
	}
	// A profile alone is there to find bounds.
	if findsBounds(kind, s.privacy) || r.GetProfile() == recipev1.Profile_PROFILE_ALONE {
		c.unbounded, c.low, c.high = true, -largestPoint, largestPoint
		return nil
	}
	return &Refusal{
		metric{kind: kind}.field(),
		fmt.Sprintf("%s needs bounds for column %q", Name(kind), name),
		fmt.Sprintf("add `bounds: {%s: [LOWEST, HIGHEST]}` under query; values outside are clamped, and `pawpaw simulate --tune` finds good ones", name),
	}
}

// findsBounds reports whether an aggregation of numbers can do without bounds.
func findsBounds(kind recipev1.Aggregation, privacy *planv1.Privacy) bool {
	return (kind == kindSum || kind == kindMean || kind == kindRatio) && !restricted[privacy.GetModel()].needsBounds
}

// Lacking returns the columns for which a recipe needs bounds, and has none.
func Lacking(r *recipev1.Recipe, privacy *planv1.Privacy) (columns []string) {
	for _, m := range r.GetMetrics() {
		for _, name := range []string{m.GetColumn(), m.GetDenominator()} {
			bounded := slices.ContainsFunc(r.GetBounds(), func(b *recipev1.Bounds) bool { return b.GetColumn() == name })
			if kind := m.GetAggregation(); name != "" && !bounded && ReadsNumbers(kind) && !findsBounds(kind, privacy) && !slices.Contains(columns, name) {
				columns = append(columns, name)
			}
		}
	}
	return columns
}

func (s *spec) checkBounds(kind recipev1.Aggregation, c column) error {
	field := "query.bounds." + c.name
	switch {
	case !(c.high-c.low >= minRange):
		return &Refusal{field, fmt.Sprintf("the bounds of %q are [%g, %g], but the second must be above the first", c.name, c.low, c.high), "write them as [lowest, highest]"}
	case c.low < -maxBound || c.high > maxBound:
		return overflow(c)
	case (kind == kindQuantile || kind == kindHistogram) && s.quantiles.GetLogScale() && c.low < 0:
		return &Refusal{field, fmt.Sprintf("a log scale cannot hold the negative bound of %q", c.name), "raise the bound to 0, or use `scale: linear`"}
	case c.whole && (c.low != math.Round(c.low) || c.high != math.Round(c.high)):
		return &Refusal{field, fmt.Sprintf("%q is in wholeNumbers, but its bounds are [%g, %g]", c.name, c.low, c.high), "make both bounds whole"}
	}
	return nil
}
