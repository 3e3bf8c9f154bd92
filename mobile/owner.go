package mobile

import "context"

// History returns a JSON array of every query that the device has answered, and the
// newest 1,000 that it has refused, oldest first. Its text comes from the server,
// so escape it before showing it. A reason can depend on the rows, so send it nowhere.
func (d *Device) History() (entries string, err error) {
	err = d.use(func(ctx context.Context) (err error) {
		entries, err = encodeEntries(d.sdk.History(ctx))
		return err
	})
	return entries, err
}

// Budget is what a device may still spend.
type Budget struct {
	Epsilon float64
	Delta   float64
	// PeriodMillis is how long an answer counts against a rolling budget. It is zero if there is none.
	PeriodMillis int64
}

// BudgetLeft returns what a query over all rows could still take from the budget.
func (d *Device) BudgetLeft() (left *Budget, err error) {
	err = d.use(func(ctx context.Context) error {
		b, err := d.sdk.BudgetLeft(ctx)
		if err == nil {
			left = &Budget{Epsilon: b.Epsilon, Delta: b.Delta, PeriodMillis: b.Period.Milliseconds()}
		}
		return err
	})
	return left, err
}

// OptedOut reports whether the owner has opted out.
func (d *Device) OptedOut() bool { return d != nil && d.sdk.OptedOut() }

// SetOptedOut records the owner's choice. While opted out, the device records no
// rows and makes no connection. It keeps the rows that it has; Forget erases those.
func (d *Device) SetOptedOut(optedOut bool) error {
	return d.use(func(ctx context.Context) error { return d.sdk.SetOptedOut(ctx, optedOut) })
}

// Forget erases all rows, unsent reports, tokens and history. It does not reset the budget.
func (d *Device) Forget() error {
	return d.use(func(ctx context.Context) error { return d.sdk.Forget(ctx) })
}
