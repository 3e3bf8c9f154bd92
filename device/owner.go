package device

import (
	"context"
	"errors"
	"time"

	"github.com/pawpaw-fa/pawpaw/device/internal/store"
)

// Status is what became of a query on this device.
type Status string

// The statuses.
const (
	// Refused means that nothing was sealed or spent. The device looks again at each check-in.
	Refused Status = "refused"
	// Pending means that a report is paid for, and will be sent until it is acknowledged.
	Pending Status = "pending"
	// Answered means that the server has acknowledged the report.
	Answered Status = "answered"
	// NotCounted means that a report was sealed, and will never be acknowledged.
	NotCounted Status = "not counted"
	// Repaired is no query. It marks where Repair replaced the history.
	Repaired Status = "repaired"
)

// Entry is the device's record of one window of one query. Its text comes from
// the server, so escape it before showing it.
type Entry struct {
	Time   time.Time `json:"time"`
	Query  string    `json:"query"`
	Status Status    `json:"status"`
	// Reason says why a query was refused or not counted, or why its report was empty.
	// The last depends on the rows, so show it to the owner and send it nowhere.
	Reason string `json:"reason"`
	// SQL and Platform are set if a report was sealed. Only the newest 1,000 answers keep their SQL.
	SQL      string  `json:"sql"`
	Platform string  `json:"platform"`
	Model    Model   `json:"model"`
	Epsilon  float64 `json:"epsilon"`
	Delta    float64 `json:"delta"`
	// EpsilonLeft is what remained afterwards of the budget for the query's days. Answers with
	// Gaussian noise together take less than their epsilons, and more of them may fit when it is zero.
	EpsilonLeft float64 `json:"epsilonLeft"`
}

func publicEntries(stored []store.Entry) []Entry {
	entries := make([]Entry, len(stored))
	for i, e := range stored {
		if e.Status == store.Repaired {
			e.Epsilon, e.Delta = 0, 0 // they stand for "everything"
		}
		entries[i] = Entry{
			Time: e.At, Query: e.Query, Status: Status(e.Status), Reason: e.Reason, SQL: e.SQL, Platform: e.Platform,
			Model: Model(e.Model), Epsilon: e.Epsilon, Delta: e.Delta, EpsilonLeft: e.EpsilonLeft,
		}
	}
	return entries
}

// History returns every query that the device has answered, and the newest 1,000 that it has refused, oldest first.
func (d *Device) History(ctx context.Context) (entries []Entry, err error) {
	err = d.call(ctx, storeTimeout, func(ctx context.Context) error {
		stored, err := d.store.Ledger.History(ctx)
		entries = publicEntries(stored)
		return err
	})
	return entries, err
}

// BudgetLeft returns what a query over all rows could still take: what the most charged
// of the retained days has left. Under a rolling Budget, it is at most what remained of
// that at the last check-in. Without one the Period is zero, because nothing comes back.
func (d *Device) BudgetLeft(ctx context.Context) (left Budget, err error) {
	err = d.call(ctx, storeTimeout, func(ctx context.Context) error {
		state, err := d.store.Ledger.State(ctx)
		if err != nil {
			return err
		}
		a, err := d.readAccount(ctx, state, d.config.Now())
		if err == nil {
			left = a.left(a.retained)
		}
		return err
	})
	return left, err
}

// OptedOut reports whether the owner has opted out.
func (d *Device) OptedOut() bool { return d != nil && d.store != nil && d.store.OptedOut() }

// SetOptedOut records the owner's choice. While opted out, the device records no
// rows and makes no connection. Opting out deletes any reports that have not
// been sent. It keeps the rows; Forget erases those.
func (d *Device) SetOptedOut(ctx context.Context, out bool) (err error) {
	defer contain(&err)
	// The choice is stored first, so that a check-in under way stops at its next upload.
	err = d.call(ctx, storeTimeout, func(context.Context) error { return d.store.SetOptedOut(out) })
	if err != nil || !out {
		return err
	}
	return d.exclusive(ctx, d.config.Schedule.RunLimit+storeTimeout, d.withdraw)
}

func (d *Device) withdraw(ctx context.Context) error {
	return d.store.Ledger.Withdraw(ctx, "the owner opted out before the report was acknowledged")
}

// Forget erases all rows, unsent reports, tokens and history. Of each answer it
// keeps only a hash and what it spent: otherwise erasing would reset the budget,
// and let a query be answered twice.
func (d *Device) Forget(ctx context.Context) (err error) {
	defer contain(&err)
	return d.exclusive(ctx, d.config.Schedule.RunLimit+storeTimeout, func(ctx context.Context) error {
		return errors.Join(d.store.Rows.Erase(ctx), d.store.Ledger.Erase(ctx))
	})
}
