package store

import (
	"context"
	"fmt"

	"google.golang.org/protobuf/proto"

	"github.com/pawpaw-fa/pawpaw/internal/protocol/token"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/value"
	devicev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/device/v1"
)

// Sealed is a report, and the entry that pays for it.
type Sealed struct {
	Entry  Entry
	Report []byte
}

// Spend records some answers and stores their reports as one batch, all at once.
// From here on these bytes are the only ones that the device sends for those runs.
func (l *Ledger) Spend(ctx context.Context, answers []Sealed) error {
	return l.write(ctx, func() error {
		state, err := l.changeState(func(s *State) { s.Answers += int64(len(answers)) })
		if err != nil {
			return err
		}
		if err := l.exec("INSERT INTO batches (token) VALUES (NULL)"); err != nil {
			return err
		}
		batch := value.Int(l.conn.LastInsertRowID())
		for _, a := range answers {
			a.Entry.Status, a.Entry.Final = Pending, true
			if err := l.put(a.Entry, value.Int(state.Clock.Now)); err != nil {
				return err
			}
			if err := l.exec("INSERT INTO outbox VALUES (?, ?, ?, ?)", batch, blob(a.Entry.Key), blob(a.Entry.Run), value.Blob(a.Report)); err != nil {
				return err
			}
		}
		// An answer is remembered for good, so most of its size must not be.
		const forgetSQL = "UPDATE entries SET sql = '' WHERE rowid IN (SELECT rowid FROM entries WHERE spent IS NOT NULL ORDER BY spent DESC, rowid DESC LIMIT ? OFFSET ?)"
		return l.exec(forgetSQL, value.Int(int64(len(answers))), value.Int(maxSQLKept))
	})
}

// Backlog describes the outbox.
type Backlog struct {
	Batches []int64
	Bytes   int64
	// Shortfall is how many more tokens it needs than the ledger has. It may be negative.
	Shortfall int
}

// Backlog drops the tokens that are not good today, and describes what is left to send.
func (l *Ledger) Backlog(ctx context.Context, today uint32) (b Backlog, err error) {
	err = l.write(ctx, func() error {
		// A token of any other day would also mark the device.
		if err := l.exec("DELETE FROM tokens WHERE day NOT BETWEEN ? AND ?", value.Int(int64(today)-token.Lifetime+1), value.Int(int64(today))); err != nil {
			return err
		}
		stock, err := l.number("SELECT count(*) FROM tokens")
		if err != nil {
			return err
		}
		b.Shortfall = -int(stock)
		const batches = "SELECT id, token, (SELECT sum(length(sealed)) FROM outbox WHERE batch = id) FROM batches ORDER BY id"
		return l.each(batches, nil, func(row []value.Value) error {
			b.Batches, b.Bytes = append(b.Batches, row[0].Int()), b.Bytes+row[2].Int()
			if liveToken(row[1], today) == nil {
				b.Shortfall++
			}
			return nil
		})
	})
	return b, err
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
		err := l.each("SELECT key, run, sealed FROM outbox WHERE batch = ? ORDER BY rowid", batch, func(row []value.Value) error {
			b.Keys = append(b.Keys, row[0].Bytes())
			b.Request.Reports = append(b.Request.Reports, &devicev1.Report{RunId: []byte(row[1].Bytes()), Sealed: []byte(row[2].Bytes())})
			return nil
		})
		if err != nil {
			return err
		}
		if err := readToken(); err != nil || b.Request.Token != nil {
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
	if err == nil && b.Request.Token == nil {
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
			// A later "closed" does not undo an acknowledgement.
			const settle = "UPDATE entries SET status = ?1, reason = iif(?2 = '', reason, ?2) WHERE key = ?3 AND status = 'pending'"
			if err := l.exec(settle, value.Text(string(s.Status)), value.Text(s.Reason), blob(s.Key)); err != nil {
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

// Withdraw deletes the outbox. What was spent stays spent.
func (l *Ledger) Withdraw(ctx context.Context, reason string) error {
	return l.write(ctx, func() error {
		if err := l.exec("UPDATE entries SET status = ?, reason = ? WHERE status = 'pending'", value.Text(string(Unsent)), value.Text(reason)); err != nil {
			return err
		}
		return l.conn.Exec("DELETE FROM outbox; DELETE FROM batches")
	})
}
