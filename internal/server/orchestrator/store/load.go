package store

import (
	"archive/zip"
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"strings"
	"time"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/pawpaw-fa/pawpaw/internal/base/hint"
)

// Loaded says what Load has done.
type Loaded struct {
	// Replaced is nil if the main database had no server, or none that could be read.
	Restored, Replaced *Inventory
	// Aside names the schemas that have the old tables, each with its database.
	Aside []string
}

// Load puts the dumps at some paths into the databases of a stopped cluster, the main one first in both lists.
// It commits none until all are loaded, so a bad dump changes nothing.
func Load(ctx context.Context, urls, paths []string, now time.Time) (done Loaded, err error) {
	var targets []session
	for _, url := range urls {
		s, err := begin(ctx, url, "restore", ``)
		if err != nil {
			return done, err
		}
		defer s.close()
		targets = append(targets, s)
		if alone, err := first(list(ctx, s, scanOne[bool], `SELECT pg_try_advisory_xact_lock($1, hashtext(coalesce(current_schema(), '')))`, migrationLock)); err != nil {
			return done, err
		} else if !alone {
			return done, hint.With(fmt.Errorf("%s is named twice, or another restore is writing to it", nameOf(url)), "each database of the backup needs its own")
		}
	}
	for i, s := range targets {
		old, err := s.tables(ctx)
		if err == nil && slices.Contains(old, "pawpaw_nodes") {
			err = s.checkStopped(ctx)
		}
		if err == nil && i == 0 && len(old) > 0 {
			done.Replaced, err = s.inventoryIfReadable(ctx)
		}
		if err == nil && len(old) > 0 {
			aside := strings.ToLower("pawpaw_replaced_" + now.UTC().Format("20060102_150405_") + rand.Text()[:4])
			done.Aside, err = append(done.Aside, fmt.Sprintf("the schema %s of %s", aside, nameOf(urls[i]))), s.putAside(ctx, old, aside)
		}
		if err == nil {
			err = s.load(ctx, paths[i])
		}
		if err == nil { // the nodes that ran during the backup have stopped
			err = s.exec(ctx, `DELETE FROM pawpaw_nodes`, `UPDATE pawpaw_coordinator SET expires = 0`)
		}
		if err == nil && i == 0 {
			done.Restored, err = s.inventory(ctx)
		}
		if err != nil {
			return Loaded{}, fmt.Errorf("nothing was restored: %s: %w", nameOf(urls[i]), err)
		}
	}
	for i, s := range slices.Backward(targets) {
		if err := s.exec(context.WithoutCancel(ctx), `COMMIT`); err != nil {
			return Loaded{}, hint.With(fmt.Errorf("the restore of %s did not finish: %w", nameOf(urls[i]), err), "start no node, and restore again")
		}
	}
	return done, nil
}

// checkStopped also keeps any node from starting until the transaction ends.
func (s session) checkStopped(ctx context.Context) error {
	const alive = `SELECT id FROM pawpaw_nodes WHERE alive_until > :now ORDER BY id`
	// The first look takes no lock, so that a restore that is refused holds no node up.
	for _, lock := range [][]string{nil, {`LOCK TABLE pawpaw_nodes`}} {
		if err := s.exec(ctx, lock...); err != nil {
			return advise(err)
		}
		if nodes, err := list(ctx, s, scanOne[string], postgres.statements.Replace(alive)); err != nil {
			return advise(err)
		} else if len(nodes) > 0 {
			return hint.With(fmt.Errorf("the node %s is using it", nodes[0]), "stop every `pawpaw serve`, and leave the keepers running; a node that was killed counts until its lease runs out")
		}
	}
	return nil
}

func (s session) inventoryIfReadable(ctx context.Context) (*Inventory, error) {
	if err := s.exec(ctx, `SAVEPOINT reading`); err != nil {
		return nil, err
	}
	inventory, err := s.inventory(ctx)
	if err != nil {
		return nil, s.exec(ctx, `ROLLBACK TO reading`)
	}
	return inventory, nil
}

func (s session) putAside(ctx context.Context, tables []string, schema string) error {
	statements := []string{`CREATE SCHEMA ` + schema}
	for _, table := range tables {
		statements = append(statements, `ALTER TABLE `+quote(table)+` SET SCHEMA `+schema)
	}
	if err := s.exec(ctx, statements...); err != nil {
		return hint.With(fmt.Errorf("putting the old tables aside: %w", err), "restore as the owner of the database, or into an empty one")
	}
	return nil
}

func (s session) load(ctx context.Context, path string) error {
	damaged := func(err error) error {
		return hint.With(fmt.Errorf("%s is damaged: %w", path, err), "use another backup")
	}
	archive, err := zip.OpenReader(path)
	if err != nil {
		return damaged(err)
	}
	defer func() { _ = archive.Close() }() // it was only read
	var definitions []definition
	content, err := fs.ReadFile(archive, definitionsEntry)
	if err == nil {
		err = json.Unmarshal(content, &definitions)
	}
	if err != nil {
		return damaged(err)
	}
	var links []string
	for i, d := range definitions {
		if err := s.exec(ctx, d.Create); err != nil {
			return advise(err)
		}
		rows, err := archive.Open(rowsEntry(i))
		if err != nil {
			return damaged(err)
		}
		err = errors.Join(s.raw(func(conn *pgconn.PgConn) error {
			_, err := conn.CopyFrom(ctx, rows, `COPY `+quote(d.Name)+` FROM STDIN (FORMAT binary)`)
			return err
		}), rows.Close())
		// PostgreSQL finds bad rows, or else is told of a wrong checksum, which cancels the COPY.
		if code := codeOf(err); ctx.Err() == nil && (strings.HasPrefix(code, "22") || code == "57014") {
			return damaged(err)
		}
		if err == nil {
			err = s.exec(ctx, append(d.Finish, `ANALYZE `+quote(d.Name))...)
		}
		if err != nil {
			return advise(err)
		}
		links = append(links, d.Link...)
	}
	version, err := s.version(ctx)
	if known, _ := migrationFiles.ReadDir("migrations"); err == nil && version > len(known) { // they are built in
		return hint.With(fmt.Errorf("the backup has version %d, and this build knows up to %d", version, len(known)), "restore it with the newer pawpaw that made it")
	}
	return errors.Join(err, s.exec(ctx, links...))
}
