package store

import (
	"context"
	"crypto/rand"
	"encoding/json"
	"fmt"
	"time"

	"github.com/pawpaw-fa/pawpaw/internal/client/scheduler"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/value"
)

var ledgerFormat = format{
	purpose: "ledger",
	// Not WAL: damage to a log drops its last commits without a word.
	pragmas: "PRAGMA journal_mode = delete; PRAGMA synchronous = extra; PRAGMA cache_size = -512",
	migrations: []string{`
		CREATE TABLE state (json TEXT NOT NULL);
		INSERT INTO state VALUES ('{}');
		CREATE TABLE entries (
			key BLOB NOT NULL UNIQUE, run BLOB NOT NULL, at INTEGER NOT NULL, query TEXT NOT NULL, sql TEXT NOT NULL,
			status TEXT NOT NULL, reason TEXT NOT NULL, model TEXT NOT NULL, platform TEXT NOT NULL,
			epsilon REAL NOT NULL, delta REAL NOT NULL, epsilon_left REAL NOT NULL,
			-- A final entry's run is never answered again. spent is by the budget's clock.
			final INTEGER NOT NULL, spent INTEGER);
		CREATE INDEX entries_by_spent ON entries (spent);
		CREATE TABLE batches (id INTEGER PRIMARY KEY AUTOINCREMENT, token BLOB);
		CREATE TABLE outbox (batch INTEGER NOT NULL, key BLOB NOT NULL, run BLOB NOT NULL, sealed BLOB NOT NULL);
		CREATE TABLE tokens (day INTEGER NOT NULL, token BLOB NOT NULL)`,
	},
}

// State is the ledger's single record.
type State struct {
	// Secret fixes how this device's sampleRate coins fall.
	Secret []byte `json:"secret"`
	// Installation is the name under which it draws tokens with a shared credential.
	Installation []byte `json:"installation"`
	// Answers counts the reports ever sealed.
	Answers int64 `json:"answers"`
	// Lost is set in a repaired ledger until it has seen which runs were open.
	Lost     bool            `json:"lost"`
	Clock    BudgetClock     `json:"clock"`
	Schedule scheduler.State `json:"schedule"`
}

// BudgetClock is the time by which the budget comes back. It moves only as far as
// both the device's clock and the server's have, so neither can hurry it alone.
// All are milliseconds.
type BudgetClock struct {
	Now    int64 `json:"now"`
	Device int64 `json:"device"`
	Server int64 `json:"server"`
	// Started is set once both clocks have been read.
	Started bool `json:"started"`
}

// Advance takes a reading of both clocks.
func (c *BudgetClock) Advance(device, server int64) {
	if c.Started {
		c.Now += max(0, min(device-c.Device, server-c.Server))
	}
	c.Device, c.Server, c.Started = device, server, true
}

// Ledger records what the device has answered and refused, and what it has yet to send.
type Ledger struct{ *vault }

func openLedger(ctx context.Context, path string, key []byte, create bool) (*Ledger, error) {
	v, err := openVault(ctx, path, key, create, ledgerFormat)
	if err != nil {
		return nil, err
	}
	l := &Ledger{v}
	state, err := l.State(ctx)
	if err == nil && state.Secret == nil {
		_, err = l.Update(ctx, func(s *State) { s.Secret, s.Installation = random(), random() })
	}
	if err != nil {
		_ = v.close() // the first error is the one to report
		return nil, err
	}
	return l, nil
}

func random() []byte {
	b := make([]byte, 16)
	rand.Read(b)
	return b
}

// State returns the ledger's record.
func (l *Ledger) State(ctx context.Context) (s State, err error) {
	err = l.use(ctx, func() error {
		s, _, err = l.readState()
		return err
	})
	return s, err
}

// Update changes the record, and returns it. It writes nothing if nothing changed.
func (l *Ledger) Update(ctx context.Context, change func(*State)) (s State, err error) {
	err = l.write(ctx, func() error {
		s, err = l.changeState(change)
		return err
	})
	return s, err
}

func (l *Ledger) readState() (s State, text string, err error) {
	err = l.each("SELECT json FROM state", nil, func(row []value.Value) error {
		text = row[0].Bytes()
		return nil
	})
	if err == nil && json.Unmarshal([]byte(text), &s) != nil {
		err = fmt.Errorf("%w: %s has no state", ErrDamaged, l.name)
	}
	return s, text, err
}

func (l *Ledger) changeState(change func(*State)) (State, error) {
	s, before, err := l.readState()
	if err != nil {
		return s, err
	}
	change(&s)
	after, err := json.Marshal(s)
	if err != nil || string(after) == before {
		return s, err
	}
	return s, l.exec("UPDATE state SET json = ?", value.Text(string(after)))
}

// markLost spends the whole budget of a ledger that replaces a damaged one.
func (l *Ledger) markLost(ctx context.Context, now time.Time, answers int64) error {
	const everything = 1e300
	return l.write(ctx, func() error {
		if _, err := l.changeState(func(s *State) { s.Lost, s.Answers = true, answers }); err != nil {
			return err
		}
		return l.put(Entry{
			Key: "lost", At: now, Status: Repaired, Epsilon: everything, Delta: everything, Final: true,
			Reason: "the record of earlier answers was damaged, so the whole budget counts as spent",
		}, value.Int(0))
	})
}

// Erase deletes the history, the outbox and the tokens. Of each answer it keeps
// a hash, and the time and amount that it spent, so that erasing resets no budget.
func (l *Ledger) Erase(ctx context.Context) error {
	err := l.write(ctx, func() error {
		if _, err := l.changeState(func(s *State) { s.Installation = random() }); err != nil {
			return err
		}
		return l.conn.Exec(`DELETE FROM outbox; DELETE FROM batches; DELETE FROM tokens; DELETE FROM entries WHERE NOT final;
			UPDATE entries SET run = x'', at = 0, query = '', sql = '', status = '', reason = '', model = '', platform = '', epsilon_left = 0`)
	})
	if err != nil {
		return err
	}
	return l.use(ctx, func() error { return l.conn.Exec("VACUUM") })
}
