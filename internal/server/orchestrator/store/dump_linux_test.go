package store_test

import (
	"bytes"
	"os"
	"path/filepath"
	"testing"

	"github.com/pawpaw-fa/pawpaw/internal/server/orchestrator/store"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest/pgtest"
)

func TestADumpIsOfOneMomentEvenThroughAPooler(t *testing.T) {
	pawtest.Slow(t)
	t.Parallel()
	ctx, server := t.Context(), pgtest.Start(t)
	urls := []string{pgtest.URL(pgtest.StartBouncer(t, server.Address, "transaction").Address)}
	s := pawtest.Must(store.OpenPostgres(ctx, urls[0], "node"))
	defer func() { pawtest.OK(t, s.Close()) }()
	pawtest.Must(s.Secret(ctx, "issuer"))
	pawtest.OK(t, s.AddEnrolment(ctx, "before", "a"))
	pgtest.Exec(t, pgtest.URL(server.Address), `CREATE TABLE theirs AS SELECT 1`)

	moment := pawtest.Must(store.Freeze(ctx, urls))
	pawtest.OK(t, s.AddEnrolment(ctx, "after", "b"))
	var dump bytes.Buffer
	pawtest.OK(t, moment.Dump(ctx, 0, &dump))
	moment.Close()
	path := filepath.Join(t.TempDir(), "dump")
	pawtest.OK(t, os.WriteFile(path, dump.Bytes(), 0o600))

	loaded := pawtest.Must(store.Load(ctx, urls, []string{path}, noon))
	if got := pawtest.Must(s.Enrolments(ctx)); len(got) != 1 || got[0].Name != "before" || len(loaded.Replaced.Credentials) != 2 {
		t.Errorf("it restored %v over %v", got, loaded.Replaced.Credentials)
	}
	// Another's table is left where it was, and a later release can record its migration.
	pgtest.Exec(t, pgtest.URL(server.Address), `SELECT FROM theirs; INSERT INTO pawpaw_migrations (version_id, is_applied) VALUES (99, TRUE)`)
	moment = pawtest.Must(store.Freeze(ctx, urls))
	dump.Reset()
	pawtest.OK(t, moment.Dump(ctx, 0, &dump))
	moment.Close()
	pawtest.OK(t, os.WriteFile(path, dump.Bytes(), 0o600))
	_, err := store.Load(ctx, urls, []string{path}, noon)
	pawtest.WantError(t, err, "nothing was restored", "has version 99")
}
