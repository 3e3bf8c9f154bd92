package store

import (
	"context"
	"database/sql"
	"time"
)

// AuditEntry says who did what.
type AuditEntry struct {
	// Number is set by the store. It counts from 1, with no gaps, and the oldest entries can expire.
	Number                         int64
	At                             time.Time
	Actor, Action, Subject, Detail string
}

type auditKey struct{}

// Audited returns a context for one write, which then also adds an entry to the
// audit log. They share a transaction, so neither is stored without the other.
func Audited(ctx context.Context, e AuditEntry) context.Context {
	return context.WithValue(ctx, auditKey{}, e)
}

func withAudit(ctx context.Context, change func(*txn) error) func(*txn) error {
	e, ok := ctx.Value(auditKey{}).(AuditEntry)
	if !ok {
		return change
	}
	return func(t *txn) error {
		if err := change(t); err != nil {
			return err
		}
		if err := t.row(`UPDATE pawpaw_audit_count SET entries = entries + 1 RETURNING entries`).Scan(&e.Number); err != nil {
			return err
		}
		return t.exec(`INSERT INTO pawpaw_audit (number, at, actor, action, subject, detail) VALUES (?1, ?2, ?3, ?4, ?5, ?6)`,
			e.Number, toMillis(e.At), storable(e.Actor), e.Action, storable(e.Subject), storable(e.Detail))
	}
}

// Audit returns the newest entries whose numbers are below before, newest first.
func (s *Store) Audit(ctx context.Context, before int64, limit int) ([]AuditEntry, error) {
	return all(ctx, s, func(rows *sql.Rows) (e AuditEntry, err error) {
		var at int64
		err = rows.Scan(&e.Number, &at, &e.Actor, &e.Action, &e.Subject, &e.Detail)
		e.At = fromMillis(at)
		return e, err
	}, `SELECT number, at, actor, action, subject, detail FROM pawpaw_audit WHERE number < ?1 ORDER BY number DESC LIMIT ?2`, before, limit)
}
