package store

import (
	"context"

	"github.com/pawpaw-fa/pawpaw/internal/recipe/value"
)

const (
	// recordOverhead is about what SQLite adds to a record's data.
	recordOverhead = 24
	// trimStep is how many bytes are written between checks of the size.
	trimStep = 32 << 10
	pageSize = 4096
)

// Expire deletes the rows that are past their retention or over the size cap.
// It visits every record, so it also finds most damage.
func (r *Rows) Expire(ctx context.Context) error {
	err := r.write(ctx, func() error {
		c, err := r.tick()
		if err != nil {
			return err
		}
		if err := r.expire(c); err != nil {
			return err
		}
		return r.trim()
	})
	if err != nil {
		return err
	}
	// Until a checkpoint, the main file still holds the deleted rows.
	return r.use(ctx, func() error { return r.exec("PRAGMA wal_checkpoint(passive)") })
}

// ExpireIfDue is Expire, at most once an hour.
func (r *Rows) ExpireIfDue(ctx context.Context) error {
	var c clock
	err := r.use(ctx, func() (err error) {
		c, err = r.readClock()
		return err
	})
	if err != nil || !c.expiryDue() {
		return err
	}
	return r.Expire(ctx)
}

func (r *Rows) expire(c clock) error {
	err := r.exec("DELETE FROM records WHERE at + lead <= ?", value.Int(c.believed()-MaxRetention.Milliseconds()))
	for table := range r.config.Retention {
		if err == nil {
			err = r.exec("DELETE FROM records WHERE at + lead <= ? AND layout IN (SELECT id FROM layouts WHERE name = ?)",
				value.Int(c.believed()-r.retention(table)), value.Text(table))
		}
	}
	if err != nil {
		return err
	}
	if err := r.exec("DELETE FROM extents WHERE last < coalesce((SELECT min(id) FROM records), 1 << 62)"); err != nil {
		return err
	}
	return r.exec("UPDATE facts SET expired = ?", value.Int(c.believed()))
}

// trim deletes the rows that were stored first, until the rest fit.
func (r *Rows) trim() error {
	for {
		pages, err := r.number("PRAGMA page_count")
		if err != nil || pages*pageSize <= r.config.MaxBytes {
			return err
		}
		free, err := r.number("PRAGMA freelist_count")
		if err != nil {
			return err
		}
		// The witness, and what an upgrade added, are not rows and must not crowd them out.
		const discount = "SELECT answers * ? + (SELECT coalesce(sum(spare), 0) FROM extents) * ? FROM facts"
		other, err := r.number(discount, value.Int(hashBytes), value.Int(pageSize))
		if err != nil || (pages-free)*pageSize-other <= r.config.MaxBytes {
			return err
		}
		const few = 16
		err = r.exec("DELETE FROM records WHERE id IN (SELECT id FROM records ORDER BY id LIMIT ?)", value.Int(few))
		if err != nil || r.conn.Changes() == 0 {
			return err
		}
	}
}

// Erase deletes every row, and overwrites the pages that held them.
func (r *Rows) Erase(ctx context.Context) error {
	err := r.write(ctx, func() error { return r.conn.Exec("DELETE FROM records; DELETE FROM extents; DELETE FROM layouts") })
	if err != nil {
		return err
	}
	return r.use(ctx, func() error {
		if err := r.conn.Exec("VACUUM"); err != nil {
			return err
		}
		blocked, err := r.number("PRAGMA wal_checkpoint(truncate)")
		if err == nil && blocked != 0 {
			return ErrBusy
		}
		return err
	})
}
