package store

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/pawpaw-fa/pawpaw/internal/client/scheduler"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/token"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/value"
	devicev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/device/v1"
)

const emptyOutbox = "DELETE FROM drafts; DELETE FROM outbox; DELETE FROM batches"

// Fault is how a batch's last upload failed. The numbers are stored.
type Fault int64

// The faults.
const (
	Passing Fault = iota
	Rejected
	TooLarge
)

// Waiting is a batch in the outbox.
type Waiting struct {
	ID, Bytes         int64
	Reports, Failures int
	Fault             Fault
	// Retry is when to send it again, by the device's clock.
	Retry time.Time
	// Token is whether it has one that is good.
	Token bool
}

// Backlog describes the outbox.
type Backlog struct {
	// Batches has those that have failed least first.
	Batches []Waiting
	// Stock is how many tokens no batch has taken.
	Stock int
}

// Backlog describes what is left to send on a day.
func (l *Ledger) Backlog(ctx context.Context, today uint32) (b Backlog, err error) {
	err = l.read(ctx, func() error {
		stock, err := l.number("SELECT count(*) FROM tokens WHERE day BETWEEN ? AND ?", liveDays(today)...)
		if b.Stock = int(stock); err != nil {
			return err
		}
		const batches = `SELECT id, sum(length(sealed)), count(*), failures, fault, retry, token
			FROM batches JOIN outbox ON batch = id GROUP BY id ORDER BY failures, id`
		return l.each(batches, nil, func(row []value.Value) error {
			b.Batches = append(b.Batches, Waiting{
				ID: row[0].Int(), Bytes: row[1].Int(), Reports: int(row[2].Int()), Failures: int(row[3].Int()),
				Fault: Fault(row[4].Int()), Retry: time.UnixMilli(row[5].Int()), Token: liveToken(row[6], today) != nil,
			})
			return nil
		})
	})
	return b, err
}

// liveDays returns the first and last days whose tokens are good. One of any other day would also mark the device.
func liveDays(today uint32) []value.Value {
	return []value.Value{value.Int(int64(today) - token.Lifetime + 1), value.Int(int64(today))}
}

func (l *Ledger) addBatch() (id value.Value, err error) {
	err = l.exec("INSERT INTO batches (token) VALUES (NULL)")
	return value.Int(l.conn.LastInsertRowID()), err
}

func liveToken(stored value.Value, today uint32) *devicev1.Token {
	var t devicev1.Token
	if stored.IsNull() || proto.Unmarshal([]byte(stored.Bytes()), &t) != nil || !token.Live(t.GetDay(), today) {
		return nil
	}
	return &t
}

// AddTokens adds to the stock.
func (l *Ledger) AddTokens(ctx context.Context, tokens []*devicev1.Token) error {
	return l.write(ctx, func() error {
		for _, t := range tokens {
			encoded, err := proto.Marshal(t)
			if err != nil {
				return err
			}
			if err := l.exec("INSERT INTO tokens VALUES (?, ?)", value.Int(int64(t.GetDay())), value.Blob(encoded)); err != nil {
				return err
			}
		}
		return nil
	})
}

// Batch is one upload.
type Batch struct {
	ID int64
	// Keys has the entry of each report.
	Keys    []string
	Request *devicev1.UploadRequest
}

// Batch returns a stored batch with its token, which it takes from the stock the first time.
// One that has expired has no keys.
func (l *Ledger) Batch(ctx context.Context, id int64, today uint32) (Batch, error) {
	b := Batch{ID: id, Request: &devicev1.UploadRequest{}}
	batch := []value.Value{value.Int(id)}
	readToken := func() error {
		return l.each("SELECT token FROM batches WHERE id = ?", batch, func(row []value.Value) error {
			b.Request.Token = liveToken(row[0], today)
			return nil
		})
	}
	err := l.write(ctx, func() error {
		if open, err := l.number("SELECT EXISTS (SELECT 1 FROM drafts)"); err != nil || open != 0 {
			return cmp.Or(err, errors.New("nothing may be sent while a report can still be replaced"))
		}
		err := l.each("SELECT key, run, sealed FROM outbox WHERE batch = ? ORDER BY rowid", batch, func(row []value.Value) error {
			b.Keys = append(b.Keys, row[0].Bytes())
			b.Request.Reports = append(b.Request.Reports, &devicev1.Report{RunId: []byte(row[1].Bytes()), Sealed: []byte(row[2].Bytes())})
			return nil
		})
		if err != nil || len(b.Keys) == 0 {
			return err
		}
		if err := readToken(); err != nil || b.Request.Token != nil {
			return err
		}
		if err := l.exec("DELETE FROM tokens WHERE day NOT BETWEEN ? AND ?", liveDays(today)...); err != nil {
			return err
		}
		const oldest = "(SELECT min(rowid) FROM tokens)"
		if err := l.exec("UPDATE batches SET token = (SELECT token FROM tokens WHERE rowid = "+oldest+") WHERE id = ?", batch...); err != nil {
			return err
		}
		if err := l.exec("DELETE FROM tokens WHERE rowid = " + oldest); err != nil {
			return err
		}
		return readToken()
	})
	if err == nil && len(b.Keys) > 0 && b.Request.Token == nil {
		err = fmt.Errorf("no token is left for batch %d", id)
	}
	return b, err
}

// DropTokens discards every token, once the server has refused one.
func (l *Ledger) DropTokens(ctx context.Context) error {
	return l.write(ctx, func() error { return l.conn.Exec("UPDATE batches SET token = NULL; DELETE FROM tokens") })
}

// Settlement is what the server's receipt makes of an entry.
type Settlement struct {
	Key    string
	Status Status
	// Reason, if set, replaces the entry's.
	Reason string
}

// Settle records final receipts. Once every report of the batch has one, the batch is deleted.
func (l *Ledger) Settle(ctx context.Context, b Batch, settlements []Settlement) error {
	return l.write(ctx, func() error {
		for _, s := range settlements {
			if err := l.settle(s); err != nil {
				return err
			}
		}
		if len(settlements) < len(b.Keys) {
			return nil
		}
		if err := l.exec("DELETE FROM outbox WHERE batch = ?", value.Int(b.ID)); err != nil {
			return err
		}
		return l.exec("DELETE FROM batches WHERE id = ?", value.Int(b.ID))
	})
}

func (l *Ledger) settle(s Settlement) error {
	// A later "closed" does not undo an acknowledgement.
	const settle = "UPDATE entries SET status = ?1, reason = iif(?2 = '', reason, ?2) WHERE key = ?3 AND status = 'pending'"
	return l.exec(settle, value.Text(string(s.Status)), value.Text(s.Reason), blob(s.Key))
}

// Postpone records that a batch's upload failed, and when to try again.
func (l *Ledger) Postpone(ctx context.Context, id int64, fault Fault, retry time.Time) error {
	return l.write(ctx, func() error {
		const update = "UPDATE batches SET failures = failures + 1, fault = ?, retry = ? WHERE id = ?"
		return l.exec(update, value.Int(int64(fault)), value.Int(retry.UnixMilli()), value.Int(id))
	})
}

// Split puts a batch's reports into two new ones, each of which needs a new token.
func (l *Ledger) Split(ctx context.Context, w Waiting) error {
	return l.write(ctx, func() error {
		for _, reports := range []int{w.Reports / 2, -1} {
			half, err := l.addBatch()
			if err != nil {
				return err
			}
			const move = "UPDATE outbox SET batch = ? WHERE rowid IN (SELECT rowid FROM outbox WHERE batch = ? ORDER BY length(sealed), rowid LIMIT ?)"
			if err := l.exec(move, half, value.Int(w.ID), value.Int(int64(reports))); err != nil {
				return err
			}
		}
		return l.exec("DELETE FROM batches WHERE id = ?", value.Int(w.ID))
	})
}

// Expire gives up the reports whose runs are no longer open, and returns their keys.
// It leaves a batch that has not been refused, and has seldom failed, to get its receipts.
func (l *Ledger) Expire(ctx context.Context, open func(run string) bool) (keys []string, err error) {
	err = l.write(ctx, func() error {
		err := l.each("SELECT key, run FROM outbox JOIN batches ON batch = id WHERE fault != 0 OR failures > 3", nil, func(row []value.Value) error {
			if !open(row[1].Bytes()) {
				keys = append(keys, row[0].Bytes())
			}
			return nil
		})
		for _, key := range keys {
			// A token is tied to its batch's bytes.
			err = errors.Join(err,
				l.settle(Settlement{Key: key, Status: Unsent, Reason: "its upload was refused until the query closed"}),
				l.exec("UPDATE batches SET token = NULL WHERE id = (SELECT batch FROM outbox WHERE key = ?)", blob(key)),
				l.exec("DELETE FROM outbox WHERE key = ?", blob(key)))
		}
		return errors.Join(err, l.exec("DELETE FROM batches WHERE id NOT IN (SELECT batch FROM outbox)"))
	})
	return keys, err
}

// Withdraw deletes the outbox. What was spent stays spent.
func (l *Ledger) Withdraw(ctx context.Context, reason string) error {
	return l.write(ctx, func() error {
		if err := l.exec("UPDATE entries SET status = ?, reason = ? WHERE status = 'pending'", value.Text(string(Unsent)), value.Text(reason)); err != nil {
			return err
		}
		if _, err := l.changeState(func(s *State) { s.Schedule.Round = scheduler.Round{} }); err != nil {
			return err
		}
		return l.conn.Exec(emptyOutbox)
	})
}
