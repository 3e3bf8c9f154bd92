package store_test

import (
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/pawpaw-fa/pawpaw/internal/recipe/value"
	"github.com/pawpaw-fa/pawpaw/internal/server/orchestrator/store"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
)

func testCredentials(f fixture) {
	ctx := f.Context()
	secret := pawtest.Must(f.AddCredential(ctx, "ada", store.RoleViewer, noon, time.Time{}))
	devices := pawtest.Must(f.NewCredential(ctx, "devices", store.RoleEnrolment))
	_, err := f.AddCredential(ctx, "ada", store.RoleAdmin, noon, time.Time{})
	f.is(err, store.ErrNameTaken)
	if c := pawtest.Must(f.Identify(ctx, secret, noon)); c.Name != "ada" || c.Role != store.RoleViewer || c.Created.IsZero() {
		f.Errorf("got %+v", c)
	}
	if all := pawtest.Must(f.Credentials(ctx)); len(all) != 1 {
		f.Errorf("people's credentials are %+v", all)
	}
	f.is(f.Revoke(ctx, "devices"), store.ErrNotFound)
	f.is(f.Revoke(ctx, "\x00\xff"), store.ErrNotFound)
	pawtest.OK(f.T, f.Revoke(ctx, "ada"))
	if pawtest.Must(f.Identify(ctx, secret, noon)).Role != "" || pawtest.Must(f.Identify(ctx, devices, noon)).Role.Covers(store.RoleViewer) {
		f.Error("a revoked token, or the devices' credential, is a viewer's")
	}
}

func testSessions(f fixture) {
	ctx := f.Context()
	ada := pawtest.Must(f.Identify(ctx, pawtest.Must(f.AddCredential(ctx, "ada", store.RoleAnalyst, noon, time.Time{})), noon))
	session, ticket := pawtest.Must(f.NewSession(ctx, ada, noon, time.Hour)), pawtest.Must(f.NewTicket(ctx, ada, noon, time.Hour))
	holder := func(secret string, after time.Duration) string {
		return pawtest.Must(f.Session(ctx, secret, noon.Add(after))).Name
	}
	if holder(session, time.Minute) != "ada" || holder(session, time.Hour) != "" || holder(ticket, 0) != "" ||
		pawtest.Must(f.RedeemTicket(ctx, session, noon)).Name != "" || pawtest.Must(f.RedeemTicket(ctx, ticket, noon.Add(time.Hour))).Name != "" {
		f.Error("a session or a ticket works at the wrong time, or as the other")
	}
	var redeemed atomic.Int32
	var wg sync.WaitGroup
	for range 8 {
		wg.Go(func() {
			if pawtest.Must(f.RedeemTicket(ctx, ticket, noon)).Name == "ada" {
				redeemed.Add(1)
			}
		})
	}
	if wg.Wait(); redeemed.Load() != 1 {
		f.Errorf("the ticket was redeemed %d times", redeemed.Load())
	}
	pawtest.OK(f.T, f.Revoke(ctx, "ada"))
	pawtest.Must(f.AddCredential(ctx, "ada", store.RoleAdmin, noon, time.Time{}))
	if holder(session, 0) != "" {
		f.Error("a new token of the same name revived a session")
	}
	if pawtest.Must(f.NewSession(ctx, ada, noon.Add(time.Hour), time.Hour)); f.count("pawpaw_sessions") != 1 {
		f.Error("an expired session was kept")
	}
}

func testAudit(f fixture) {
	ctx := store.Audited(f.Context(), store.AuditEntry{At: noon, Actor: "ada", Action: "create token", Subject: "x\x00"})
	var wg sync.WaitGroup
	for i := range 12 {
		wg.Go(func() { _, _ = f.AddCredential(ctx, fmt.Sprint(i%6), store.RoleViewer, noon, time.Time{}) }) // half of them find the name taken
	}
	wg.Wait()
	entries := pawtest.Must(f.Audit(ctx, 100, 100))
	if len(entries) != 6 || entries[0].Number != 6 || entries[5].Number != 1 || entries[0].Actor != "ada" || !entries[0].At.Equal(noon) {
		f.Errorf("got %+v", entries)
	}
	if page := pawtest.Must(f.Audit(ctx, 5, 2)); len(page) != 2 || page[0].Number != 4 {
		f.Errorf("got %+v", page)
	}
	pawtest.Must(f.raw.ExecContext(ctx, `DROP TABLE pawpaw_audit`))
	if _, err := f.AddCredential(ctx, "unlogged", store.RoleAdmin, noon, time.Time{}); err == nil || f.count("pawpaw_credentials") != 6 {
		f.Error("a change was stored without its entry")
	}
}

func testProgress(f fixture) {
	ctx := f.Context()
	l, _ := f.own()
	record := func(after time.Duration, perShard int) {
		pawtest.Must(f.raw.ExecContext(ctx, fmt.Sprint(`UPDATE pawpaw_shards SET reports = `, perShard)))
		pawtest.OK(f.T, f.RecordProgress(ctx, noon.Add(after)))
	}
	record(time.Second, 0)
	record(2*time.Second, 1)
	record(3*time.Second, 1) // no change
	record(time.Hour, 2)
	record(time.Hour+time.Second, 3) // too soon for its age
	pawtest.OK(f.T, f.StopQuery(ctx, "q", store.Cancel))
	pawtest.OK(f.T, f.EndRun(ctx, l, store.Cancelled))
	record(time.Hour+2*time.Second, 4)
	record(5*time.Hour, 4)
	var got string
	for _, p := range pawtest.Must(f.ProgressOf(ctx, "q")) {
		got += fmt.Sprintf("%s=%d ", p.At.Sub(noon), p.Reports)
	}
	if got != "2s=2 1h0m0s=4 1h0m2s=8 " {
		f.Errorf("got %s", got)
	}
}

func testHostileKeys(f fixture) {
	l, _ := f.own()
	release := store.Release{Number: 1, Histogram: []byte("h"), Published: noon, Table: "Out"}
	for _, key := range []value.Value{
		value.Text("a"), value.Text("a\x00"), value.Text("a\xff"), value.Text("a\xfe"), value.Text("a\ufffd"), value.Text(""), value.Text(`\x00 $1 ?1 '"`),
		value.Text("\xed\xa0\x80"), value.Text("\U0010ffff"), value.Blob(nil), value.Blob([]byte("a")), value.Int(-1 << 63), value.Real(-1.7e308), value.Real(5e-324),
	} {
		release.Rows = append(release.Rows, []value.Value{key, value.Real(1.7e308)})
	}
	pawtest.OK(f.T, f.Publish(f.Context(), l, release))
	if n := f.count(`(SELECT DISTINCT * FROM "Out" WHERE "k""ey ?1 :now" IS NOT NULL) AS kept`); n != len(release.Rows) {
		f.Errorf("%d of the %d keys stayed apart", n, len(release.Rows))
	}
	if p := pawtest.Must(f.Publications(f.Context(), "q", store.Range{})); len(p) != 1 || p[0].Run != l.Run || !p[0].Published.Equal(noon) {
		f.Errorf("got %+v", p)
	}
}
