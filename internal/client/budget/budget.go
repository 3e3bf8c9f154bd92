// Package budget charges a device's answers to the days of data that they read.
//
// A cap on each week's spending would bound no row, because a row outlives the
// week, and it would starve daily queries, whose windows share no row. So an answer
// is charged to every day that its window touches, and each day has one cap for
// good. With a finer grain, a lasting fact could be asked for through thousands of tiny windows.
//
// The package does no I/O, so that the server can forecast with the device's own arithmetic.
package budget

import "time"

// What a device allows, unless its app says otherwise.
const (
	// DefaultEpsilon and DefaultDelta cap each day of data.
	DefaultEpsilon = 10
	DefaultDelta   = 1e-5
	// DefaultPeriod is that of a rolling budget.
	DefaultPeriod = 7 * 24 * time.Hour
	// DefaultQueriesPerDay bounds the answers in any 24 hours.
	DefaultQueriesPerDay = 100
	// MaxRetention is the longest that any row is kept.
	MaxRetention = 30 * 24 * time.Hour
)

// A Charge is what one answer cost the rows of some days.
type Charge struct {
	Span
	Cost
}

// Charges are all that has been spent.
type Charges []Charge

// With adds one answer.
func (c Charges) With(days Spans, cost Cost) Charges {
	for _, span := range days {
		c = append(c, Charge{span, cost})
	}
	return c
}

// Peak returns the most of each kind of cost that any row of some days has been charged.
func (c Charges) Peak(days Spans) (peak Cost) {
	// The total rises only where a charge starts. There are few such moments, because most are midnights.
	tried := map[int64]bool{}
	for _, span := range days {
		for _, charge := range c {
			shared := charge.within(span)
			if shared.empty() || tried[shared.Start] {
				continue
			}
			tried[shared.Start] = true
			var total Cost
			for _, other := range c {
				if other.has(shared.Start) {
					total = total.Plus(other.Cost)
				}
			}
			peak = Cost{max(peak.Epsilon, total.Epsilon), max(peak.Delta, total.Delta), max(peak.MuSquared, total.MuSquared)}
		}
	}
	return peak
}
