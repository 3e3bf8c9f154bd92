package store

import (
	"context"
	"crypto/rand"
	"encoding/json"
	"fmt"

	"github.com/pawpaw-fa/pawpaw/internal/client/budget"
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
		CREATE TABLE tokens (day INTEGER NOT NULL, token BLOB NOT NULL)`, `
		-- What each answer took from the rows that are stamped from since until just before until.
		CREATE TABLE charges (since INTEGER NOT NULL, until INTEGER NOT NULL, epsilon REAL NOT NULL, delta REAL NOT NULL, mu_squared REAL NOT NULL);
		CREATE INDEX charges_by_until ON charges (until);
		-- Version 1 kept no windows, so an answer is charged to its own day and all before. An erased one has no time,
		-- and another may have a slow clock's, but the budget's clock gives the latest that it can have been.
		-- The server's word counts only up to the present. A day to come takes with it just those whose rows it could read.
		WITH clock AS (
			SELECT coalesce(json ->> '$.clock.device', 0) AS device, coalesce(json ->> '$.clock.server', 0) AS server, coalesce(json ->> '$.clock.now', 0) AS now FROM state
		), present AS (
			SELECT *, max($NOW, min(device, server)) AS present FROM clock
		), answers AS (
			SELECT (max(at, device - now + spent, min(server - now + spent, present)) / 86400000 + 1) * 86400000 AS until,
				(present / 86400000 + 1) * 86400000 AS tomorrow, epsilon, delta
			FROM entries, present WHERE spent IS NOT NULL
		)
		INSERT INTO charges
			SELECT -(1 << 62), min(until, tomorrow), epsilon, delta, 0 FROM answers
			UNION ALL SELECT max(until - 31 * 86400000, tomorrow), until, epsilon, delta, 0 FROM answers WHERE until > tomorrow;
		UPDATE state SET json = json_set(json, '$.charged', json((
			SELECT json_group_array(json_object('Start', since, 'End', until)) FROM (SELECT since, max(until) AS until FROM charges GROUP BY since))));
		UPDATE state SET json = json_set(json, '$.clock.mark', json ->> '$.clock.device');
		UPDATE state SET json = json_set(json, '$.blind', json('true')) WHERE EXISTS (SELECT 1 FROM entries WHERE key = CAST('lost' AS BLOB));
		-- The runs that a ledger before this one answered.
		CREATE TABLE doubted (hash INTEGER PRIMARY KEY);
		-- The reports of the open round.
		CREATE TABLE drafts (
			key BLOB NOT NULL UNIQUE, plan BLOB NOT NULL, terms TEXT NOT NULL, level INTEGER NOT NULL,
			attempts INTEGER NOT NULL DEFAULT 0, done INTEGER NOT NULL DEFAULT 0);
		CREATE INDEX outbox_by_key ON outbox (key);
		ALTER TABLE batches ADD failures INTEGER NOT NULL DEFAULT 0;
		ALTER TABLE batches ADD fault INTEGER NOT NULL DEFAULT 0;
		ALTER TABLE batches ADD retry INTEGER NOT NULL DEFAULT 0`,
	},
}

// State is the ledger's single record.
type State struct {
	// Secret fixes how this device's sampleRate coins fall.
	Secret []byte `json:"secret"`
	// Installation is the name under which it draws tokens with a shared credential.
	Installation []byte `json:"installation"`
	// Answers counts the reports ever sealed, and the rounds closed. It only grows.
	Answers int64 `json:"answers"`
	// Lost is set in a repaired ledger until it has seen which runs were open.
	// Blind is set for good if nothing was left to say which runs had been answered.
	Lost     bool            `json:"lost"`
	Blind    bool            `json:"blind"`
	Clock    budget.Clock    `json:"clock"`
	Calendar budget.Calendar `json:"calendar"`
	Schedule scheduler.State `json:"schedule"`
	// Charged covers every day that has been charged, for the witness.
	Charged  budget.Spans `json:"charged,omitzero"`
	Endorsed Endorsed     `json:"endorsed,omitzero"`
}

// noteCharged keeps Charged short by closing its earliest gaps.
func (s *State) noteCharged(days budget.Span) {
	const mostSpans = 16
	if s.Charged = s.Charged.With(days); len(s.Charged) > mostSpans {
		s.Charged = s.Charged.With(s.Charged[:len(s.Charged)-mostSpans+1].Hull())
	}
}

// Ledger records what the device has answered and refused, and what it has yet to send.
type Ledger struct{ *vault }

func openLedger(ctx context.Context, path string, o opening) (*Ledger, error) {
	v, err := openVault(ctx, path, o, ledgerFormat)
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

// Erase deletes the history, the outbox and the tokens. Of each answer it keeps
// a hash, and the time, amount and days that it spent, so that erasing resets no budget.
func (l *Ledger) Erase(ctx context.Context) error {
	err := l.write(ctx, func() error {
		if _, err := l.changeState(func(s *State) { s.Installation, s.Schedule.Round = random(), scheduler.Round{} }); err != nil {
			return err
		}
		return l.conn.Exec(emptyOutbox + `; DELETE FROM tokens; DELETE FROM entries WHERE NOT final;
			UPDATE entries SET run = x'', at = 0, query = '', sql = '', status = '', reason = '', model = '', platform = '', epsilon_left = 0`)
	})
	if err != nil {
		return err
	}
	return l.use(ctx, func() error { return l.conn.Exec("VACUUM") })
}
