package store

import (
	"context"
	"database/sql"
	"slices"

	"github.com/pawpaw-fa/pawpaw/internal/protocol/plan"
)

// partBytes keeps each statement short, and far below either database's limit on a value.
const partBytes = 1 << 20

// putBlob replaces a large value. An empty one is deleted.
func (t *txn) putBlob(run plan.RunID, name string, content []byte) error {
	err := t.exec(`DELETE FROM pawpaw_blobs WHERE run = ?1 AND name = ?2`, run[:], name)
	for i, part := range slices.Collect(slices.Chunk(content, partBytes)) {
		if err == nil {
			err = t.exec(`INSERT INTO pawpaw_blobs (run, name, part, content) VALUES (?1, ?2, ?3, ?4)`, run[:], name, i, part)
		}
	}
	return err
}

// blob reads all the parts in one statement, so that they are of one value.
func (s *Store) blob(ctx context.Context, run plan.RunID, name string) (content []byte, err error) {
	err = s.each(ctx, func(rows *sql.Rows) error {
		var part sql.RawBytes
		err := rows.Scan(&part)
		content = append(content, part...)
		return err
	}, `SELECT content FROM pawpaw_blobs WHERE run = ?1 AND name = ?2 ORDER BY part`, run[:], name)
	return content, err
}
