package store

import (
	"context"
	"database/sql"
	"errors"
	"fmt"

	"google.golang.org/protobuf/proto"

	"github.com/pawpaw-fa/pawpaw/internal/plan"
	enclavev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/enclave/v1"
)

// Append adds sealed reports to a run's journal, and to its count.
func (s *Store) Append(ctx context.Context, id plan.RunID, reports [][]byte) error {
	encoded, err := proto.Marshal(&enclavev1.IngestRequest{Reports: reports})
	if err != nil {
		return err
	}
	return s.write(ctx, func(t *txn) error {
		added, err := t.changed(`INSERT INTO pawpaw_journal (run, position, reports)
			SELECT id, reports, ?2 FROM pawpaw_runs WHERE id = ?1 AND state = 'collecting'`, id[:], encoded)
		if err != nil {
			return err
		} else if added == 0 {
			return errors.New("the run has ended")
		}
		return t.exec(`UPDATE pawpaw_runs SET reports = reports + ?2 WHERE id = ?1`, id[:], len(reports))
	})
}

// Replay passes a run's journal to ingest, in order and a few megabytes at a time.
func (s *Store) Replay(ctx context.Context, id plan.RunID, ingest func(reports [][]byte) error) error {
	for position := 0; ; {
		reports, err := s.readJournal(ctx, id, position)
		if err != nil || len(reports) == 0 {
			return err
		}
		if err := ingest(reports); err != nil {
			return err
		}
		position += len(reports)
	}
}

func (s *Store) readJournal(ctx context.Context, id plan.RunID, position int) (reports [][]byte, err error) {
	const enough = 4 << 20
	rows, err := s.db.QueryContext(ctx, `SELECT reports FROM pawpaw_journal WHERE run = ?1 AND position >= ?2 ORDER BY position LIMIT 1000`, id[:], position)
	if err != nil {
		return nil, err
	}
	defer rows.Close()
	for size := 0; size < enough && rows.Next(); {
		var encoded sql.RawBytes
		var batch enclavev1.IngestRequest
		if err := rows.Scan(&encoded); err != nil {
			return nil, err
		}
		if err := proto.Unmarshal(encoded, &batch); err != nil {
			return nil, fmt.Errorf("the journal is damaged after report %d: %w", position+len(reports), err)
		}
		reports, size = append(reports, batch.GetReports()...), size+len(encoded)
	}
	return reports, rows.Err()
}
