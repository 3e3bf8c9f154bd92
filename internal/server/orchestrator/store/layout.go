package store

import (
	"context"
	"crypto/rand"
	"database/sql"
	"errors"
	"fmt"
	"time"

	"github.com/pawpaw-fa/pawpaw/internal/base/hint"
)

// clusterSecret names the value that tells one cluster's labels from another's.
const clusterSecret = "journal databases"

const sameList = "give every node the same --journal-database flags in the same order, with new ones last"

// OpenCluster opens a main database and its journal databases, of which there may be none. It refuses a list
// that differs from the recorded one, but records more at its end. A recorded database that is down is opened later.
func OpenCluster(ctx context.Context, url string, journalURLs []string, node string) (*Store, error) {
	s, err := OpenPostgres(ctx, url, node)
	if err != nil {
		return nil, err
	}
	if err := s.attach(ctx, url, journalURLs, node); err != nil {
		return nil, errors.Join(err, s.Close())
	}
	return s, nil
}

// A record is what the main database says of a journal database.
type record struct {
	id, name string
	used     bool
}

const selectRecords = `SELECT id, name, used FROM pawpaw_databases ORDER BY number`

func scanRecord(rows *sql.Rows) (r record, err error) {
	err = rows.Scan(&r.id, &r.name, &r.used)
	return r, err
}

func (s *Store) records(ctx context.Context) ([]record, error) {
	return all(ctx, s, scanRecord, selectRecords)
}

// lacks returns an error if the cluster uses more journal databases than a node has.
func lacks(records []record, given int) error {
	if given >= len(records) || !records[given].used {
		return nil
	}
	return hint.With(fmt.Errorf("the cluster uses journal database %d (%s), which this node was not given", given+1, records[given].name), sameList)
}

func (s *Store) attach(ctx context.Context, mainURL string, urls []string, node string) error {
	if own, err := s.label(ctx); err != nil {
		return err
	} else if own.id != "" {
		return hint.With(fmt.Errorf("%s is journal database %d of a cluster, and not a main database", nameOf(mainURL), own.number), "give it to --journal-database")
	}
	records, err := s.records(ctx)
	if err == nil {
		err = lacks(records, len(urls))
	}
	if err != nil || len(urls) == 0 {
		return err
	}
	cluster, err := s.Secret(ctx, clusterSecret)
	if err != nil {
		return err
	}
	for i, url := range urls {
		s.journals = append(s.journals, &journalDB{url: url, node: node, label: label{cluster: cluster, number: i + 1}})
	}
	known := s.journals[:min(len(records), len(urls))]
	for i, j := range known {
		j.id = records[i].id
		j.startWatch()
	}
	patience, cancel := context.WithTimeout(ctx, 6*postgres.silence)
	defer cancel()
	for _, j := range known {
		if err := j.awaitCheck(patience); err != nil && !errors.Is(err, ErrAway) {
			return err
		}
	}
	for _, j := range s.journals[len(known):] {
		if err := s.enrol(ctx, j); err != nil {
			return j.blame(err)
		}
		j.startWatch()
	}
	return s.useNewDatabases(ctx, len(urls))
}

// enrol labels a new database and then records it. After a crash between the two, or beside another node, it finds the label.
func (s *Store) enrol(ctx context.Context, j *journalDB) error {
	db, err := OpenPostgres(ctx, j.url, j.node)
	if err != nil {
		return err
	}
	j.db.Store(db)
	if err := db.putLabel(ctx, label{j.cluster, j.number, rand.Text()}, 0); err != nil {
		return err
	}
	found, err := db.label(ctx)
	if j.id = found.id; err == nil {
		err = found.mustBe(j.label)
	}
	if err != nil {
		return err
	}
	err = s.write(ctx, func(t *txn) error {
		return t.row(`INSERT INTO pawpaw_databases AS d (number, id, name) VALUES (?1, ?2, ?3)
			ON CONFLICT (number) DO UPDATE SET id = d.id RETURNING id`, j.number, found.id, storable(nameOf(j.url))).Scan(&j.id)
	})
	if err != nil {
		return err
	}
	return found.mustBe(j.label)
}

// usedDatabases is how many journal databases new shards and days are spread over.
const usedDatabases = `(SELECT count(*) FROM pawpaw_databases WHERE used)`

// useNewDatabases starts to use those of the first n that every node has. A node whose lease
// has just run out still counts, because after an outage of the main database all have.
func (s *Store) useNewDatabases(ctx context.Context, n int) error {
	const due = `NOT used AND number <= ?1 AND NOT EXISTS (SELECT 1 FROM pawpaw_nodes WHERE databases < number AND alive_until > :now - ?2)`
	grace := time.Minute.Milliseconds()
	if found, err := one[bool](ctx, s, `SELECT EXISTS (SELECT 1 FROM pawpaw_databases WHERE `+due+`)`, n, grace); err != nil || !found {
		return err
	}
	return s.write(ctx, func(t *txn) error { return t.exec(`UPDATE pawpaw_databases SET used = TRUE WHERE `+due, n, grace) })
}

// JournalDatabase is one of a cluster's, as this node sees it.
type JournalDatabase struct {
	// Given is set if this node has been given it, and Used once every node has.
	Given, Used bool
	Trouble     error
}

// JournalDatabases lists those that the main database records, in order.
func (s *Store) JournalDatabases(ctx context.Context) (list []JournalDatabase, _ error) {
	records, err := s.records(ctx)
	for i, r := range records {
		list = append(list, JournalDatabase{Given: i < len(s.journals), Used: r.used, Trouble: s.Reachable(i + 1)})
	}
	return list, err
}
