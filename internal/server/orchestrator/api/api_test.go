package api_test

import (
	"database/sql"
	"io"
	"net/http"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/pawpaw-fa/pawpaw/analyst"
	"github.com/pawpaw-fa/pawpaw/internal/dryrun/fleet"
	"github.com/pawpaw-fa/pawpaw/internal/dryrun/tabular"
	"github.com/pawpaw-fa/pawpaw/internal/server/serve"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest/pgtest"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest/servertest"
	analystv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/analyst/v1"
)

const tables = "CREATE TABLE requests (network TEXT, ms INTEGER);"

func send(t *testing.T, method, url, token string) (status int, body string) {
	t.Helper()
	req := pawtest.Must(http.NewRequestWithContext(t.Context(), method, url, strings.NewReader("{}")))
	req.Header = http.Header{"Authorization": {"Bearer " + token}, "Content-Type": {"application/json"}}
	res, err := http.DefaultClient.Do(req)
	pawtest.OK(t, err)
	defer res.Body.Close()
	return res.StatusCode, string(pawtest.Must(io.ReadAll(res.Body)))
}

// report has four devices answer every open query.
func report(t *testing.T, s *servertest.Server) {
	t.Helper()
	data := pawtest.Must(tabular.Read("requests", strings.NewReader("device,network,ms\n0,wifi,100\n1,wifi,200\n2,cellular,700\n3,satellite,900\n")))
	devices := pawtest.Must(fleet.New([]fleet.Input{{Table: "requests", Data: data}}, fleet.Layout{DeviceColumn: "device"}))
	pawtest.Must(devices.CheckIn(t.Context(), s.Device, time.Minute, func() {}))
}

func TestEveryCallNeedsItsRole(t *testing.T) {
	const viewer, analyst, admin = 1, 2, 3
	needs := map[string]int{
		"ListTables": viewer, "ListQueries": viewer, "GetQuery": viewer, "GetResult": viewer, "GetSystem": viewer,
		"GetHistory": viewer, "ListAlerts": viewer, "CreateTicket": viewer, "GetBudget": viewer,
		"ApplySchema": analyst, "CheckQuery": analyst, "SubmitQuery": analyst, "TuneQuery": analyst, "CloseQuery": analyst, "CancelQuery": analyst,
		"DeleteQuery": admin, "CreateToken": admin, "ListTokens": admin, "RevokeToken": admin, "ListAudit": admin,
		"AddEnrolment": admin, "ListEnrolments": admin, "RevokeEnrolment": admin, "AcceptIdentity": admin, "UseBuild": admin, "DropBuild": admin,
		"PublishStatement": admin, "CreateIssuerKey": admin,
	}
	s := servertest.Start(t, "", serve.Options{})
	token := func(name, role string) string {
		return pawtest.Must(s.Client.CreateToken(t.Context(), name, role)).Token
	}
	ranks := map[string]int{"": 0, s.Device.Credential: 0, token("gone", "admin"): 0, token("v", "viewer"): viewer, token("a", "analyst"): analyst, s.Analyst.Token: admin}
	pawtest.OK(t, s.Client.RevokeToken(t.Context(), "gone"))

	methods := analystv1.File_pawpaw_analyst_v1_analyst_proto.Services().Get(0).Methods()
	for i := range methods.Len() {
		name := string(methods.Get(i).Name())
		if needs[name] == 0 {
			t.Errorf("say here which role %s needs", name)
		}
		for token, rank := range ranks {
			status, body := send(t, "POST", s.Analyst.Address+"/"+analystv1.AnalystServiceName+"/"+name, token)
			if (status == http.StatusUnauthorized) != (rank == 0) || (status == http.StatusForbidden) != (rank > 0 && rank < needs[name]) || status >= 500 {
				t.Errorf("%s with a token of rank %d: %d %s", name, rank, status, body)
			}
		}
	}
}

func TestTokensAndTheAuditLog(t *testing.T) {
	s, ctx := servertest.Start(t, tables, serve.Options{}), t.Context()
	ada := pawtest.Must(analyst.New(pawtest.Must(s.Client.CreateToken(ctx, "ada", "analyst"))))
	for _, bad := range [][3]string{{"ada", "viewer", "already a token"}, {"a b", "viewer", "cannot be a token's name"}, {"analyst.json", "admin", "cannot be"}, {"x", "enrolment", "no role"}} {
		_, err := s.Client.CreateToken(ctx, bad[0], bad[1])
		pawtest.WantError(t, err, bad[2])
	}
	pawtest.WantError(t, s.Client.RevokeToken(ctx, "analyst.json"), "cannot revoke itself")
	pawtest.WantError(t, s.Client.RevokeToken(ctx, "adda"), `did you mean "ada"`)

	file := []byte("query: {onDeviceQuery: SELECT ms FROM requests}\nprivacy: {centralDP: {epsilon: 1}}")
	pawtest.Must(ada.Submit(ctx, "q.yaml", file))
	_, err := ada.Submit(ctx, "q.yaml", file)
	pawtest.WantError(t, err, "already a query")
	pawtest.Must(s.Client.Close(ctx, "q"))
	pawtest.Must(ada.Cancel(ctx, "q")) // it has ended, so this does nothing
	pawtest.OK(t, s.Client.RevokeToken(ctx, "ada"))

	var got []string
	for _, e := range slices.Backward(pawtest.Must(s.Client.Audit(ctx, 0))) {
		got = append(got, e.GetActor()+" "+e.GetAction()+" "+e.GetSubject())
	}
	want := []string{"analyst.json register tables requests", "analyst.json create token ada", "ada publish q", "analyst.json close q", "analyst.json revoke token ada"}
	if !slices.Equal(got, want) {
		t.Errorf("got %q", got)
	}
}

func TestAlertsAreMetricsBehindAToken(t *testing.T) {
	s := servertest.Start(t, tables, serve.Options{MetricsListen: "127.0.0.1:0"})
	s.Submit(`name: q
query: {onDeviceQuery: "SELECT network, ms FROM requests", dimensionCols: network, metricCols: {mean: ms}, bounds: {ms: [0, 1000]}}
privacy: {noDP: {}}
alerts:
  slow: {column: mean_ms, above: 300}
  slow-wifi: {column: mean_ms, above: 300, where: {network: wifi}}
`)
	viewer := pawtest.Must(s.Client.CreateToken(t.Context(), "prometheus", "viewer")).Token
	scrape := func(lines ...string) {
		t.Helper()
		_, body := send(t, "GET", s.Analyst.Address+"/metrics", viewer)
		for _, line := range lines {
			if !strings.Contains(body, "\n"+line+"\n") {
				t.Errorf("the metrics lack %s", line)
			}
		}
	}
	scrape(`pawpaw_alert_firing{alert="slow",query="q"} 0`)
	report(t, s)
	s.Finish("q")
	pawtest.Eventually(t, "the release is counted, a moment after it is stored", func() bool {
		_, body := send(t, "GET", s.Analyst.Address+"/metrics", viewer)
		return !strings.Contains(body, "\npawpaw_releases_total 0\n")
	})
	scrape(`pawpaw_alert_firing{alert="slow",query="q"} 1`, `pawpaw_alert_rows{alert="slow",query="q"} 2`,
		`pawpaw_alert_firing{alert="slow-wifi",query="q"} 0`, `pawpaw_releases_total 1`)
	if status, _ := send(t, "GET", s.Analyst.Address+"/metrics", ""); status != http.StatusUnauthorized {
		t.Errorf("with no token, got %d", status)
	}
	if _, body := send(t, "GET", "http://"+s.MetricsAddr.String()+"/metrics", ""); strings.Contains(body, "alert") || !strings.Contains(body, "pawpaw_releases_total") {
		t.Errorf("the open port serves %s", body)
	}
	if worst := pawtest.Must(s.Client.Alerts(t.Context(), "q"))[0].GetWorst(); worst.GetKey()[0].GetText() != "satellite" {
		t.Errorf("the worst row is %v", worst)
	}
}

func TestOutputTablesAreTyped(t *testing.T) {
	t.Run("SQLite", func(t *testing.T) {
		s := servertest.Start(t, tables, serve.Options{Now: pawtest.NewClock().Now})
		db := pawtest.Must(sql.Open("sqlite3", filepath.Join(s.Options.Dir, serve.DatabaseFile)))
		checkOutput(t, s, db, `SELECT group_concat(type, ' ') FROM pragma_table_info('typed')`, "INTEGER TEXT TEXT INTEGER NUMERIC  NUMERIC NUMERIC NUMERIC")
	})
	t.Run("PostgreSQL", func(t *testing.T) {
		if testing.Short() {
			t.Skip("starting PostgreSQL takes a second")
		}
		url := pgtest.Empty(t, pgtest.Server(t))
		s := servertest.Start(t, tables, serve.Options{Now: pawtest.NewClock().Now, Database: url})
		_, err := s.Client.Submit(t.Context(), "q.yaml", []byte("query: {onDeviceQuery: SELECT ms AS xmin FROM requests, dimensionCols: xmin}\nprivacy: {noDP: {}}"))
		pawtest.WantError(t, err, `"xmin" is reserved`, "with AS")
		checkOutput(t, s, pawtest.Must(sql.Open("pgx", url)),
			`SELECT string_agg(udt_name, ' ' ORDER BY ordinal_position) FROM information_schema.columns WHERE table_name = 'typed' AND table_schema = current_schema()`,
			"int8 timestamptz text int8 numeric text numeric numeric numeric")
	})
}

func checkOutput(t *testing.T, s *servertest.Server, db *sql.DB, typesSQL, types string) {
	defer func() { pawtest.OK(t, db.Close()) }()
	s.Submit(`name: typed
query:
  onDeviceQuery: SELECT network, ms / 500 AS band, 0.5 AS half, 1 AS mixed FROM requests
  dimensionCols: [network, band, half, mixed]
  domain: {network: [wifi, cellular, null], band: {from: 0, to: 1}, half: [0.5, 1], mixed: [1, one]}
privacy: {noDP: {}}
schedule: {window: 24h, repeat: true}
`)
	// The schema calls ms an INTEGER, and these keys are of every other kind.
	s.Submit(`name: hostile
query:
  onDeviceQuery: |
    SELECT ms FROM requests WHERE 0 UNION ALL
    VALUES (NULL), (-1.5e300), ('a'), ('a' || char(0)), (CAST(x'61ff' AS TEXT)), (x'00'), ('''); DROP TABLE typed; --')
  dimensionCols: ms
  maxKeysPerDevice: 7
privacy: {noDP: {}}
`)
	report(t, s)
	s.Finish("hostile")
	s.Finish("typed")
	for query, want := range map[string]string{
		typesSQL: types,
		`SELECT sum(devices) FROM (SELECT *, max(release_number) OVER (PARTITION BY window_start) AS newest FROM typed) AS t WHERE release_number = newest`: "3",
		`SELECT count(*) FROM (SELECT DISTINCT ms FROM hostile WHERE devices = 4) AS kept`:                                                                  "7",
		`SELECT sum(devices) FROM typed WHERE network = 'wifi' AND band < 1 AND window_start = '2026-03-03T00:00:00Z'`:                                      "2",
	} {
		var got string
		if err := db.QueryRowContext(t.Context(), query).Scan(&got); err != nil || got != want {
			t.Errorf("%s gave %q and %v, want %q", query, got, err, want)
		}
	}
}
