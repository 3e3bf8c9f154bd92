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

// Cost is an amount of privacy loss.
type Cost struct{ Epsilon, Delta float64 }

// Plus returns the cost of both.
func (c Cost) Plus(d Cost) Cost { return Cost{c.Epsilon + d.Epsilon, c.Delta + d.Delta} }

// Less returns what remains of c after d.
func (c Cost) Less(d Cost) Cost { return Cost{max(0, c.Epsilon-d.Epsilon), max(0, c.Delta-d.Delta)} }

// Exceeds reports whether a cost is past a cap, in epsilon and in delta.
func (c Cost) Exceeds(limit Cost) (epsilon, delta bool) {
	// The slack keeps ten answers of ε = 0.1 within a cap of 1.
	const slack = 1 + 1e-9
	return c.Epsilon > limit.Epsilon*slack, c.Delta > limit.Delta*slack
}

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

// Peak returns the most epsilon and the most delta that any row of some days has been charged.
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
			peak = Cost{max(peak.Epsilon, total.Epsilon), max(peak.Delta, total.Delta)}
		}
	}
	return peak
}
