package store

import (
	"archive/zip"
	"context"
	"database/sql"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/pawpaw-fa/pawpaw/internal/base/hint"
)

// A dump of a database is a ZIP archive. It has the definitions in JSON, and each table's rows as a binary COPY.
const definitionsEntry = "tables.json"

func rowsEntry(table int) string { return fmt.Sprintf("rows/%d", table) }

// A Moment is a cluster's databases as they were at one time, while the cluster runs on.
//
// Databases share no snapshot, so the main one's is taken first. A journal may be ahead of
// what the main database says of it, as it is after any crash, but it must not be behind.
type Moment struct {
	*Inventory
	views []view
}

type view struct {
	session
	url    string
	tables []string
}

var errBehind = errors.New("a journal is behind")

// Freeze takes the URLs of the main database and then the journal databases. Until Close, no table can be dropped or altered.
func Freeze(ctx context.Context, urls []string) (*Moment, error) {
	const tries = 5
	for try := 1; ; try++ {
		m := &Moment{}
		err := m.take(ctx, urls)
		// A journal that stays behind is damaged, and the rest is still worth keeping.
		if err == nil || try == tries && errors.Is(err, errBehind) {
			return m, nil
		}
		// Either comes of a run or a day that ended just then.
		if m.Close(); try == tries || !errors.Is(err, errBehind) && codeOf(err) != undefinedTable {
			return nil, advise(err)
		}
	}
}

func (m *Moment) take(ctx context.Context, urls []string) (err error) {
	for _, url := range urls {
		s, err := begin(ctx, url, "backup", `ISOLATION LEVEL REPEATABLE READ READ ONLY`)
		if err != nil {
			return err
		}
		m.views = append(m.views, view{session: s, url: url})
	}
	// A transaction's first query takes its snapshot, so these are only a moment apart.
	for i := range m.views {
		if err := m.views[i].freeze(ctx); err != nil {
			return err
		}
	}
	main := m.views[0]
	if m.Inventory, err = main.inventory(ctx); err != nil {
		return err
	}
	if m.issuer == nil {
		return hint.With(fmt.Errorf("%s is not a cluster's main database", nameOf(main.url)), "give a journal database to --journal-database")
	}
	if err := m.checkJournals(ctx); err != nil {
		return err
	}
	return m.checkHeads(ctx)
}

func (v *view) freeze(ctx context.Context) (err error) {
	if v.tables, err = v.session.tables(ctx); err != nil {
		return err
	} else if !slices.Contains(v.tables, "pawpaw_migrations") {
		return hint.With(fmt.Errorf("%s has no server's tables", nameOf(v.url)), "give the URL that `pawpaw serve` has")
	}
	var quoted []string
	for _, table := range v.tables {
		quoted = append(quoted, quote(table))
	}
	return v.exec(ctx, `LOCK TABLE `+strings.Join(quoted, ", ")+` IN ACCESS SHARE MODE`)
}

func (m *Moment) checkJournals(ctx context.Context) error {
	main, journals := m.views[0], m.views[1:]
	var records []record
	version, err := main.version(ctx)
	if err == nil && version >= databasesVersion {
		records, err = list(ctx, main.session, scanRecord, selectRecords)
	}
	const advice = "give the same --journal-database flags as the nodes have, in the same order"
	switch n := len(journals); {
	case err != nil:
		return err
	case n > len(records):
		return hint.With(fmt.Errorf("the cluster has no journal database %d", len(records)+1), advice)
	case n < len(records) && records[n].used:
		return hint.With(fmt.Errorf("the backup would lack journal database %d (%s)", n+1, records[n].name), advice)
	}
	for i, j := range journals {
		if ids, err := list(ctx, j.session, scanOne[string], `SELECT id FROM pawpaw_database_label`); err != nil {
			return err
		} else if !slices.Contains(ids, records[i].id) {
			return hint.With(fmt.Errorf("%s is not the cluster's journal database %d", nameOf(j.url), i+1), advice)
		}
	}
	return nil
}

func (m *Moment) checkHeads(ctx context.Context) error {
	type head struct {
		shard   string
		reports int64
	}
	scan := func(rows *sql.Rows) (h head, err error) {
		err = rows.Scan(&h.shard, &h.reports)
		return h, err
	}
	const heads = `SELECT concat(run, ' ', shard), reports FROM `
	for i, j := range m.views[1:] {
		want, err := list(ctx, m.views[0].session, scan, heads+`pawpaw_shards WHERE journal = $1 AND run IN (SELECT id FROM pawpaw_runs WHERE state = 'collecting')`, i+1)
		if err != nil {
			return err
		}
		found, err := list(ctx, j.session, scan, heads+`pawpaw_journal_heads`)
		if err != nil {
			return err
		}
		reports := map[string]int64{}
		for _, h := range found {
			reports[h.shard] = h.reports
		}
		if slices.ContainsFunc(want, func(h head) bool { return reports[h.shard] < h.reports }) {
			return errBehind
		}
	}
	return nil
}

// Dump writes one of the databases, by its place among the URLs.
func (m *Moment) Dump(ctx context.Context, number int, to io.Writer) error {
	v, archive := m.views[number], zip.NewWriter(to)
	definitions := make([]definition, len(v.tables))
	for i, table := range v.tables {
		// Nearly all is ciphertext and hashes, which do not compress.
		rows, err := archive.CreateHeader(&zip.FileHeader{Name: rowsEntry(i), Method: zip.Store})
		if err == nil {
			definitions[i], err = v.define(ctx, table)
		}
		if err == nil {
			err = v.raw(func(conn *pgconn.PgConn) error {
				_, err := conn.CopyTo(ctx, rows, `COPY `+quote(table)+` TO STDOUT (FORMAT binary)`)
				return err
			})
		}
		if err != nil {
			return fmt.Errorf("copying %s from %s: %w", table, nameOf(v.url), advise(err))
		}
	}
	entry, err := archive.Create(definitionsEntry)
	if err != nil {
		return err
	}
	return errors.Join(json.NewEncoder(entry).Encode(definitions), archive.Close())
}

// Close lets go of the databases.
func (m *Moment) Close() {
	for _, v := range m.views {
		v.close()
	}
}
