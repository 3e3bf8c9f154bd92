package store

import (
	"bytes"
	"context"
	"database/sql"
	"errors"
	"fmt"
	"time"

	"github.com/pawpaw-fa/pawpaw/internal/base/hint"
)

// A label is what a journal database says of itself.
type label struct {
	cluster []byte
	number  int
	id      string
}

// label returns the zero label for a database that has none.
func (s *Store) label(ctx context.Context) (label, error) {
	labels, err := all(ctx, s, func(rows *sql.Rows) (l label, err error) {
		err = rows.Scan(&l.cluster, &l.number, &l.id)
		return l, err
	}, `SELECT cluster, number, id FROM pawpaw_database_label`)
	if len(labels) == 0 {
		return label{}, err
	}
	return labels[0], nil
}

func (l label) mustBe(want label) error {
	switch {
	case l.id == "":
		return hint.With(errors.New("it is empty, or is not the database that the cluster has used"), "correct its URL, or restore it from a backup; if it is lost for good, see --lost-journal-database")
	case !bytes.Equal(l.cluster, want.cluster):
		return hint.With(errors.New("it belongs to another cluster"), "check its URL, and that of --database")
	case l.number != want.number:
		return hint.With(fmt.Errorf("it is the cluster's journal database %d", l.number), sameList)
	case l.id != want.id:
		return hint.With(errors.New("the cluster has another database in that place"), sameList)
	}
	return nil
}

// putLabel labels a database, unless it has a label.
func (s *Store) putLabel(ctx context.Context, l label, firstDay int64) error {
	if isMain, err := one[bool](ctx, s, `SELECT EXISTS (SELECT 1 FROM pawpaw_secrets)`); err != nil {
		return err
	} else if isMain {
		return hint.With(errors.New("it is a cluster's main database"), "create an empty database for it")
	}
	return s.write(ctx, func(t *txn) error {
		return t.exec(`INSERT INTO pawpaw_database_label (one, cluster, number, id, first_day) VALUES (1, ?1, ?2, ?3, ?4) ON CONFLICT DO NOTHING`,
			l.cluster, l.number, l.id, firstDay)
	})
}

// ReplaceLostDatabase lets an empty database take the place of a journal database. It changes none that has a label.
// Shards that had reports there are then damaged, and tokens that would be there are refused for the days that have begun.
func ReplaceLostDatabase(ctx context.Context, mainURL string, number int, url string) (err error) {
	s, err := OpenPostgres(ctx, mainURL, "starting")
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, s.Close()) }()
	records, err := s.records(ctx)
	if err != nil {
		return err
	} else if number < 1 || number > len(records) {
		return fmt.Errorf("the cluster has had no journal database %d", number)
	}
	db, err := OpenPostgres(ctx, url, "starting")
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, db.Close()) }()
	cluster, err := s.Secret(ctx, clusterSecret)
	if err != nil {
		return err
	}
	// A day beyond tomorrow came of a wrong clock, and must not have every day until then refused.
	firstDay, err := one[int64](ctx, s, `SELECT coalesce(max(day) + 1, 0) FROM pawpaw_token_days WHERE day <= 1 + :now / ?1`, (24 * time.Hour).Milliseconds())
	if err != nil {
		return err
	}
	return db.putLabel(ctx, label{cluster, number, records[number-1].id}, firstDay)
}
