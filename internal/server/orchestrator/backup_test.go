package orchestrator_test

import (
	"context"
	"database/sql"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/pawpaw-fa/pawpaw/analyst"
	"github.com/pawpaw-fa/pawpaw/internal/enclave"
	"github.com/pawpaw-fa/pawpaw/internal/enclave/keeper"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/attest/simulated"
	"github.com/pawpaw-fa/pawpaw/internal/server/serve"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest/pgtest"
	devicev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/device/v1"
)

func (w *world) site() serve.Site {
	return serve.Site{Dir: w.Options.Dir, Database: w.Options.Database, JournalDatabases: w.Options.JournalDatabases}
}

// restoreTo stops the server and restores a backup. The schemas that this puts aside go with the test.
func (w *world) restoreTo(site serve.Site, backup string) serve.Restored {
	w.t.Helper()
	pawtest.OK(w.t, w.Close())
	w.clock.Advance(hour / 60)
	r, err := site.Restore(w.t.Context(), backup, w.clock.Now())
	pawtest.OK(w.t, err)
	for _, schema := range regexp.MustCompile(`pawpaw_replaced_\w+`).FindAllString(fmt.Sprint(r.Aside), -1) {
		w.t.Cleanup(func() { pgtest.Exec(w.t, site.Database, "DROP SCHEMA "+schema+" CASCADE") })
	}
	return r
}

func wantItems(t *testing.T, items []serve.Item, want ...string) {
	t.Helper()
	var got []string
	for _, item := range items {
		got = append(got, strings.TrimSpace(fmt.Sprint(item.Since, " ", item.Kind, " ", item.Name)))
	}
	if slices.Sort(got); !slices.Equal(got, slices.Sorted(slices.Values(want))) {
		t.Errorf("got %q, want %q", got, want)
	}
}

func TestARestoreNamesWhatComesBackAndWhatIsLost(t *testing.T) {
	for _, kind := range []string{"SQLite", "PostgreSQL"} {
		t.Run(kind, func(t *testing.T) {
			t.Parallel()
			var o serve.Options
			if kind == "PostgreSQL" {
				pawtest.Slow(t)
				o.Database = pgtest.Empty(t, pgtest.Server(t))
			}
			w, ctx, backup := start(t, o), t.Context(), filepath.Join(t.TempDir(), "backup")
			for _, name := range []string{"cancelled", "closed", "deleted", "kept"} {
				w.Submit(counts + "schedule: {window: 24h, repeat: true}\nname: " + name)
			}
			w.Finish("deleted")
			for _, name := range []string{"leaver", "renewed"} {
				pawtest.Must(w.Client.CreateToken(ctx, name, "admin"))
			}
			pawtest.Must(w.Client.CreateExpiringToken(ctx, "expired", "admin", hour/60))
			pawtest.Must(w.Client.AddEnrolment(ctx, "leaked"))
			pawtest.Must(w.site().Backup(ctx, backup))

			for _, name := range []string{"leaver", "renewed", "expired"} {
				pawtest.OK(t, w.Client.RevokeToken(ctx, name))
			}
			pawtest.Must(w.Client.CreateToken(ctx, "renewed", "admin"))
			pawtest.OK(t, w.Client.RevokeEnrolment(ctx, "leaked"))
			pawtest.Must(w.Client.AddEnrolment(ctx, "app-2"))
			pawtest.Must(w.Client.Cancel(ctx, "cancelled"))
			pawtest.Must(w.Client.Close(ctx, "closed"))
			pawtest.Must(w.Client.Delete(ctx, "deleted"))
			w.Submit(counts + "name: later")

			r := w.restoreTo(w.site(), backup)
			wantItems(t, r.Revived, "revoked token leaver", "revoked token renewed", "revoked enrolment credential leaked",
				"cancelled query cancelled", "closed query closed", "deleted query deleted")
			wantItems(t, r.Lost, "created token renewed", "created enrolment credential app-2", "created query later")

			// A server that was started afresh has its own identity, and knows nothing of the backup's tokens.
			shipped := w.Device
			if w.Options.Dir = t.TempDir(); kind == "PostgreSQL" {
				w.Options.Database = pgtest.Empty(t, pgtest.Server(t))
			}
			w.Restart()
			r = w.restoreTo(w.site(), backup)
			if r.Compared || len(r.Aside) != 3 {
				t.Errorf("got %+v", r)
			}
			wantItems(t, slices.DeleteFunc(r.Live, func(i serve.Item) bool {
				return strings.HasPrefix(i.Name, "analyst.json") || strings.Contains(i.Name, "-")
			}),
				"token leaver", "token renewed", "enrolment credential leaked", "query cancelled", "query closed", "query kept")
			w.Restart()
			if changes := pawtest.Must(w.Client.AcceptIdentity(ctx)); len(changes) > 0 || w.Device.Credential != shipped.Credential ||
				w.Device.IssuerKey != shipped.IssuerKey || w.Device.Trust.Simulated.Key != shipped.Trust.Simulated.Key {
				t.Errorf("the apps that have shipped would no longer work: %q", changes)
			}
			pawtest.OK(t, w.Close())
		})
	}
}

// layout describes a schema's tables in other words than a backup's.
func layout(t *testing.T, database string) (text string) {
	db := pawtest.Must(sql.Open("pgx", database))
	defer func() { pawtest.OK(t, db.Close()) }()
	pawtest.OK(t, db.QueryRowContext(t.Context(), `SELECT string_agg(replace(line, current_schema(), ''), E'\n' ORDER BY replace(line, current_schema(), '')) FROM (
		SELECT concat_ws(' ', table_name, column_name, data_type, is_nullable, column_default, is_identity) FROM information_schema.columns WHERE table_schema = current_schema()
		UNION ALL SELECT indexdef FROM pg_indexes WHERE schemaname = current_schema()
		UNION ALL SELECT concat_ws(' ', conname, contype, convalidated) FROM pg_constraint WHERE connamespace = to_regnamespace(current_schema())) lines (line)`).Scan(&text))
	return text
}

func TestAClusterIsBackedUpWhileItCountsAndRestoredElsewhere(t *testing.T) {
	pawtest.Slow(t)
	t.Parallel()
	server, ctx, dir := pgtest.Server(t), t.Context(), t.TempDir()
	empty := func() serve.Site {
		return serve.Site{Database: pgtest.Empty(t, server), JournalDatabases: []string{pgtest.Empty(t, server), pgtest.Empty(t, server)}}
	}
	site, elsewhere, key, backup := empty(), empty(), filepath.Join(dir, "platform.key"), filepath.Join(dir, "backup")
	socket := newSocket(t, enclave.New(pawtest.Must(simulated.Open(key)), keeper.NewLocal(keeper.Memory{})))
	w := start(t, serve.Options{Database: site.Database, JournalDatabases: site.JournalDatabases, Enclave: socket.address, Tuning: often})
	w.answer(w.open(counts+"name: done"), "a", "\x00\\\n\"é")
	w.Finish("done")
	task := w.open(counts + "schedule: {shards: 4}")
	spent := w.batch(w.report(task, "a"))
	pawtest.Must(w.devices().Upload(ctx, spent))

	site.Dir = w.Options.Dir
	refused := func(site serve.Site, why string) {
		t.Helper()
		_, err := site.Backup(ctx, backup)
		pawtest.WantError(t, err, why)
	}
	refused(site, "no platform key")
	site.PlatformKey = filepath.Join(dir, "other.key")
	pawtest.Must(simulated.Open(site.PlatformKey))
	refused(site, "not this server's")
	site.PlatformKey = key
	journals := site.JournalDatabases
	refused(serve.Site{Database: site.Database, JournalDatabases: journals[:1]}, "would lack journal database 2")
	refused(serve.Site{Database: site.Database, JournalDatabases: []string{journals[1], journals[0]}}, "not the cluster's journal database 1")
	refused(serve.Site{Database: journals[0]}, "not a cluster's main database")
	refused(serve.Site{Database: elsewhere.Database}, "has no server's tables")

	reports := make([]*devicev1.Report, 40)
	for i := range reports {
		reports[i] = w.report(task, "b")
	}
	var acknowledged atomic.Uint64
	var before uint64
	backedUp := make(chan error, 1)
	go func() {
		pawtest.Soon(func() bool { before = acknowledged.Load(); return before >= 10 })
		_, err := site.Backup(context.Background(), backup)
		backedUp <- err
	}()
	for _, r := range reports {
		w.want(accepted, r)
		acknowledged.Add(1)
	}
	pawtest.OK(t, <-backedUp)
	_, err := serve.Site{Database: site.Database, JournalDatabases: journals}.Restore(ctx, backup, w.clock.Now())
	pawtest.WantError(t, err, "is using it")

	elsewhere.Dir, elsewhere.PlatformKey = filepath.Join(dir, "new"), filepath.Join(dir, "new.key")
	w.restoreTo(elsewhere, backup)
	if got, want := layout(t, elsewhere.Database), layout(t, site.Database); got != want {
		t.Errorf("the restored tables are\n%s\nwant\n%s", got, want)
	}
	if string(pawtest.Must(os.ReadFile(elsewhere.PlatformKey))) != string(pawtest.Must(os.ReadFile(key))) {
		t.Error("the platform key differs")
	}
	w.Options.Dir, w.Options.Database, w.Options.JournalDatabases = elsewhere.Dir, elsewhere.Database, elsewhere.JournalDatabases
	w.Restart()
	if rows := pawtest.Must(w.Client.Result(ctx, "done", analyst.ResultOptions{})).GetRows(); len(rows) != 2 {
		t.Errorf("the published result has %v", rows)
	}
	pawtest.Eventually(t, "every report from before the backup is there", func() bool { return w.run().GetReports() > before })
	spent.Reports = reports[:1]
	_, err = w.devices().Upload(ctx, spent)
	pawtest.WantError(t, err, "spent")
	// Whether or not the backup caught a report, it now counts once.
	for _, r := range reports {
		pawtest.Eventually(t, "the report is taken", func() bool { return w.upload(r)[0] != tryAgain })
	}
	w.wantCounts(w.Finish("query"), "a=1", "b=40")
}

func TestABadBackupOfAClusterChangesNothing(t *testing.T) {
	pawtest.Slow(t)
	t.Parallel()
	server, backup := pgtest.Server(t), filepath.Join(t.TempDir(), "backup")
	w := start(t, serve.Options{Database: pgtest.Empty(t, server), JournalDatabases: []string{pgtest.Empty(t, server)}})
	pawtest.Must(w.site().Backup(t.Context(), backup))
	w.Submit(counts)
	pawtest.OK(t, w.Close())
	refused := func(site serve.Site, why string) {
		t.Helper()
		_, err := site.Restore(t.Context(), backup, w.clock.Now())
		pawtest.WantError(t, err, why)
	}
	refused(serve.Site{Dir: w.Options.Dir}, "a backup of a cluster")
	refused(serve.Site{Database: w.Options.Database}, "journal databases number 1")
	refused(serve.Site{Database: w.Options.Database, JournalDatabases: []string{w.Options.Database}}, "named twice")

	path := filepath.Join(backup, "database-1.zip")
	whole := pawtest.Must(os.ReadFile(path))
	flipped := slices.Clone(whole)
	flipped[strings.LastIndex(string(whole), "PGCOPY")+14] ^= 1 // a flag that PostgreSQL ignores
	for _, content := range [][]byte{whole[:len(whole)/2], flipped} {
		pawtest.OK(t, os.WriteFile(path, content, 0o600))
		refused(w.site(), "database-1.zip is damaged")
	}
	w.Restart()
	w.Status("query")
}
