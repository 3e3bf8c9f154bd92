package compat

import (
	"database/sql"
	"fmt"
	"net/http"
	"slices"
	"strings"

	"connectrpc.com/connect/v2"
	"connectrpc.com/connect/v2/connecthttp"
	_ "github.com/jackc/pgx/v5/stdlib"       // registers "pgx"
	_ "github.com/ncruces/go-sqlite3/driver" // registers "sqlite3"
	"google.golang.org/protobuf/proto"

	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
	devicev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/device/v1"
)

// A legacy is what a release has left on a server, and what it said of that.
type legacy struct {
	*site
	old *build
	// truth is of every report so far.
	truth totals
	// results and lists are facts, by the arguments that read them.
	results, lists map[string][]string
	audit          string
	// threshold is what it gave the query private(1).
	threshold int
	// spent is an upload that the release acknowledged.
	spent devicev1.UploadRequest
}

// leave has a release publish one query, collect half of another, and make the first of three releases of two more.
func leave(s *site, old *build) *legacy {
	l := &legacy{site: s, old: old, truth: totals{}, results: map[string][]string{}, lists: map[string][]string{}}
	s.furnish(old)
	s.write("viewer.json", s.analyst(old, "token create viewer --role viewer"))
	s.write("revoked.json", s.analyst(old, "token create revoked --role admin"))
	s.analyst(old, "token revoke revoked")
	s.phone(old, "phone", "--max-epsilon 20 --budget 100 --budget-period 7d", l.truth)

	const noisy = `
query:
  onDeviceQuery: SELECT city, seconds FROM visits
  dimensionCols: [city]
  domain: {city: [Lagos, Paris, Oslo]}
  metricCols: {count: ["*"], sum: [seconds], mean: [seconds], variance: [seconds], quantile: [seconds], distinct: [seconds]}
  bounds: {seconds: [0, 1000]}
privacy: {centralDP: {epsilon: 20}}
`
	// minReports holds the first release back until every device has answered. The second may come before the upgrade
	// or after it, and the third waits for the close.
	const inThree = "schedule: {releases: 3, releaseEvery: 8s, minReports: 91}"
	s.submit(old, "published", noisy+"alerts: {busy: {column: devices, above: -1000}}")
	s.submit(old, "half", exact+"schedule: {shards: 2}")
	s.submit(old, "half_noisy", private(1))
	s.submit(old, "partly", exact+inThree)
	s.submit(old, "partly_noisy", noisy+inThree)
	s.fleet(old, 90, l.truth)
	_, err := s.try(old, "device run --dir phone")
	pawtest.OK(s.t, proto.Unmarshal(*s.upload.Load(), &l.spent)) // a second upload would lack some of the reports
	if err != nil {
		s.checkIn(old, "phone")
	}
	s.analyst(old, "query close published")
	l.results["published"] = s.resultFacts(old, "published")
	for _, line := range []string{"token list", "schema list", "query status published", "query alerts"} {
		l.lists[line] = jsonFacts(s.t, "", s.analyst(old, line+" --format json"))
	}
	for _, name := range []string{"partly", "partly_noisy"} {
		l.awaitReleases(old, name, 1)
		l.results[name+" --release 1"] = s.resultFacts(old, name+" --release 1")
	}
	s.wantTotals(old, "partly --release 1", l.truth)
	l.threshold = s.status(old, "half_noisy").Threshold
	l.audit = s.analyst(old, "audit --format csv")
	return l
}

func (l *legacy) awaitReleases(b *build, query string, n int) {
	l.t.Helper()
	pawtest.Eventually(l.t, fmt.Sprintf("%s has release %d", query, n), func() bool {
		got := l.status(b, query)
		if got.State != "collecting" {
			l.t.Fatalf("%s is %q, want it collecting", query, got.State)
		}
		return got.ReleasesMade >= n
	})
}

// awaitLull returns once no release is to come before the close. One that followed a backup would be spent, and not in it.
func (l *legacy) awaitLull() {
	l.t.Helper()
	l.awaitReleases(l.old, "partly", 2)
	l.awaitReleases(l.old, "partly_noisy", 2)
}

// wantRecords checks all that needs no key of the enclave's.
func (l *legacy) wantRecords() {
	for _, b := range []*build{l.old, today} {
		for args, before := range l.results {
			wantKept(l.t, args+", as "+b.name+" reads it", before, l.resultFacts(b, args))
		}
	}
	for line, before := range l.lists {
		wantKept(l.t, line, before, jsonFacts(l.t, "", l.analyst(today, line+" --format json")))
	}
	if audit := l.analyst(l.old, "audit --format csv"); !strings.HasPrefix(audit, l.audit) {
		l.t.Errorf("the audit log was\n%s\nand is\n%s", l.audit, audit)
	}
	l.pawpaw(today, "query result published --config viewer.json")
	if _, err := l.try(today, "query cancel half --config viewer.json"); err == nil {
		l.t.Fatal("a viewer's token cancelled a query")
	}
	l.wantRefused(today, "revoked.json")
}

// wantWhole has today's server finish all that the release began.
func (l *legacy) wantWhole(driver, database string) {
	l.wantRecords()
	l.wantSpentTokenKnown(l.url, &l.spent)
	l.fleet(l.old, 20, l.truth)
	l.fleet(today, 10, l.truth)
	reports := 0
	for _, city := range l.truth {
		reports += int(city.Devices)
	}
	for name, releases := range map[string]int{"half": 1, "half_noisy": 1, "partly": 3, "partly_noisy": 3} {
		l.awaitReleases(today, name, releases-1)
		l.analyst(today, "query close "+name)
		if got := l.status(today, name); got.State != "closed" || got.ReleasesMade != releases || got.Reports != reports {
			l.t.Errorf("%s ended as %+v, want %d releases and %d reports", name, got, releases, reports)
		}
	}
	l.wantNoise("half_noisy", "gaussian", l.threshold)
	l.wantTotals(today, "half", l.truth)
	l.wantTotals(today, "partly", l.truth)
	l.wantOutputTable(driver, database)
	for args, before := range l.results {
		wantKept(l.t, args+", after the last release", before, l.resultFacts(today, args))
	}
	l.wantShippedAppsServed()
}

// wantSpentTokenKnown sends an upload again. It must not count twice, and its token must buy nothing else.
func (l *legacy) wantSpentTokenKnown(url string, spent *devicev1.UploadRequest) {
	client := devicev1.NewDeviceServiceClient(connect.NewClient(connecthttp.NewTransport(http.DefaultClient, url)))
	other := &devicev1.UploadRequest{Token: spent.GetToken(), Reports: spent.GetReports()[1:]}
	if _, err := client.Upload(l.t.Context(), other); connect.CodeOf(err) != connect.CodeUnauthenticated {
		l.t.Errorf("a spent token with another batch got the error %v, want it refused", err)
	}
	var receipts []devicev1.Receipt
	if !pawtest.Soon(func() bool {
		res, err := client.Upload(l.t.Context(), spent)
		pawtest.OK(l.t, err)
		receipts = res.GetReceipts()
		return !slices.Contains(receipts, devicev1.Receipt_RECEIPT_RETRY)
	}) {
		l.t.Fatalf("the open queries take no reports:\n%s%s", l.analyst(today, "query status half"), l.analyst(today, "query status partly"))
	}
	if slices.Contains(receipts, devicev1.Receipt_RECEIPT_ACCEPTED) || !slices.Contains(receipts, devicev1.Receipt_RECEIPT_DUPLICATE) {
		l.t.Errorf("an upload that was counted before got the receipts %v", receipts)
	}
}

// wantOutputTable reads a table that the release made and both wrote to.
func (l *legacy) wantOutputTable(driver, database string) {
	db := pawtest.Must(sql.Open(driver, database))
	defer func() { pawtest.OK(l.t, db.Close()) }()
	rows, err := db.QueryContext(l.t.Context(), "SELECT release_number, city, devices, sum_seconds FROM partly")
	pawtest.OK(l.t, err)
	defer rows.Close()
	got := map[int]totals{1: {}, 2: {}, 3: {}}
	for rows.Next() {
		var release int
		var city string
		var row total
		pawtest.OK(l.t, rows.Scan(&release, &city, &row.Devices, &row.Seconds))
		got[release][city] = row
	}
	pawtest.OK(l.t, rows.Err())
	for release, table := range got {
		l.wantTotals(today, fmt.Sprint("partly --release ", release), table)
	}
}

// wantShippedAppsServed submits a query again, for two released devices. One has only the upload
// tokens that the release issued. The other demands the threshold that the release gave that query.
func (l *legacy) wantShippedAppsServed() {
	l.submit(today, "again", private(1))
	// A released device derives the threshold for itself, and so would not notice a lower one.
	if got := l.status(today, "again").Threshold; got < l.threshold {
		l.t.Errorf("the threshold is %d, and released devices take it to be %d", got, l.threshold)
	}
	l.phone(l.old, "wary", fmt.Sprint("--min-threshold ", l.threshold), totals{})
	l.checkIn(l.old, "wary")
	l.block(devicev1.IssuerServiceIssueTokensProcedure)
	l.checkIn(l.old, "phone")
	for _, dir := range []string{"wary", "phone"} {
		l.wantStatuses(l.old, dir, map[string]string{"again": "answered"})
	}
}
