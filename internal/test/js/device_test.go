package js

import (
	"bytes"
	"crypto/ed25519"
	"encoding/json"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/go-jose/go-jose/v4"
	"github.com/go-jose/go-jose/v4/jwt"

	"github.com/pawpaw-fa/pawpaw/internal/server/serve"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest/servertest"
	devicev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/device/v1"
)

func TestDeviceAnswersOnceAndResendsTheSameBytes(t *testing.T) {
	t.Parallel()
	onEach(t, func(t *testing.T, launch func(*world) *app) {
		w := newWorld(t)
		w.ask("q", sumSeconds, exact)
		w.ask("private", sumSeconds, epsilon1)
		a := launch(w).open().visit(3).visit(4)
		w.On("Upload", servertest.Lose)
		a.wantFailure("device.checkIn()", "uploading to")
		a.entries("device.history()", "q pending", "private pending")
		a.end()

		w.On("Upload", nil)
		a = launch(w).open().visit(100)
		a.checkIn("q answered", "private answered")
		a.checkIn()
		a.wantEpsilonLeft("9")
		w.WantSum("q", 1, 7)
		if sent := w.Sent("Upload"); len(sent) != 2 || !bytes.Equal(sent[0].Body, sent[1].Body) {
			t.Errorf("there were %d uploads, want the same one twice", len(sent))
		}
		for _, r := range w.Sent("") {
			all := fmt.Sprint(r.Header, string(r.Body))
			if strings.Contains(all, marker) || r.Header.Get("Referer") != "" || (r.Header.Get("Authorization") != "") != (r.Method == "IssueTokens") {
				t.Errorf("%s has the headers %v", r.Method, r.Header)
			}
		}
	})
}

func TestDeviceUnderNodeGetsTokensOnAConnectionOfTheirOwn(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	w.ask("q", sumSeconds, exact)
	w.node().open().checkIn("q answered")
	issue := w.Sent("IssueTokens")[0]
	for _, r := range w.Sent("") {
		if r.Method != issue.Method && r.Remote == issue.Remote {
			t.Errorf("%s shares its connection", r.Method)
		}
	}
}

func TestDeviceTakesEveryKindOfValue(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	const schema = "CREATE TABLE things (v, d DEFAULT 7, at TEXT DEFAULT CURRENT_DATE)"
	pawtest.Must(w.Client.ApplySchema(t.Context(), "schema.sql", []byte(schema)))
	w.ask("q", `SELECT group_concat(quote(v), ' ') = '1 1.5 9223372036854775807 1 NULL NULL X''00FF'' ''é'' ''2026-03-01T00:00:00.000Z'' NULL'
		AND sum(d) = 63 AND min(at) = '2026-03-02' AND max(at) = '2026-03-04' AS n FROM things`, exact)
	a := w.node().open(fmt.Sprintf("schema: %q", schema))
	a.do(`device.append("things", [1, 1.5, 2n ** 63n - 1n, true, NaN, null, Uint8Array.of(0, 255), "e\u0301", new Date("2026-03-01")].map((v) => ({ V: v })))`)
	a.do(`device.append("THINGS", { d: null }, new Date("2026-03-02"))`)
	a.wantFailure(`device.append("things", [{ v: 5 }, { v: 2n ** 63n }])`, "failed: things.v takes")
	a.checkIn("q answered")
	w.WantSum("q", 1, 1)
}

func TestDeviceGuardrails(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	w.ask("q", "SELECT length(email) AS n FROM visits", epsilon1, `eligibility: {region: EU}`)
	a := w.node()
	const eu = `attributes: { region: ["EU"] }`
	for _, c := range [][2]string{
		{`guardrails: { maxEpsilon: 0.5 }`, "epsilon is 1, and the guardrails allow 0.5"},
		{`guardrails: { maxDelta: 1e-12 }`, "and the guardrails allow 1e-12"},
		{`guardrails: { models: ["localDP"] }`, "do not allow the model centralDP"},
		{`guardrails: { platforms: ["sgx"] }`, "the platform is simulated"},
		{`guardrails: { minThreshold: 500 }`, "the guardrails need 500"},
		{`guardrails: { barred: ["EMAIL"] }`, "it reads a barred column"},
		{`guardrails: { dayEpsilon: 0.5 }`, "the budget has epsilon 0.5 left of 0.5 for a day"},
		{`guardrails: { budgetEpsilon: 0.5 }`, "left of 0.5 after 0 answers"},
		{`schema: "CREATE TABLE visits (city)"`, "does not compile against the app's tables"},
		{`attributes: { region: ["US"] }`, "not eligible by its region"},
	} {
		a.open(eu, c[0]).checkIn("q refused: " + c[1])
	}
	trusted := *w.server.Trust.Simulated
	w.server.Trust.Simulated.Measurements = []string{strings.Repeat("ab", 32)}
	a.open(eu).checkIn("q refused: the enclave is not trusted")
	w.WantOnlyLists()
	a.wantEpsilonLeft("10")

	w.server.Trust.Simulated = &trusted
	w.ask("r", sumSeconds, exact)
	a.open(eu, `guardrails: { queriesPerDay: 1, requireOblivious: true }`).checkIn("q answered", "r refused: its 1 queries for the day")
	w.skip(213 * time.Hour)
	a.checkIn("r answered")
}

func TestDeviceChargesEachDayOnceAndForGood(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	for i := range 3 {
		w.ask(fmt.Sprint("q", i), sumSeconds, "centralDP: {epsilon: 2}")
	}
	a := w.node().open("guardrails: { dayEpsilon: 5 }").visit(1)
	// A second plan for a run earns no second report.
	w.OnList(func(list *devicev1.ListRunsResponse) { list.Runs = slices.Repeat(list.Runs, 2) })
	a.want(`device.checkIn().then((all) => all.map((e) => e.status + " " + e.epsilonLeft).sort())`, `["answered 1","answered 3","refused 1"]`)
	a.do("device.forget()")
	a.entries("device.history()")
	w.skip(8 * day)
	a.want(`device.checkIn().then((all) => all.map((e) => e.status))`, `["refused"]`)
	a.wantEpsilonLeft("1")
	w.skip(24 * day)
	a.wantEpsilonLeft("5")
	if n := len(w.Uploads()); n != 1 || len(w.Uploads()[0].GetReports()) != 2 {
		t.Errorf("there were %d uploads, want one of two reports", n)
	}
}

func TestDeviceSampleStaysTheSame(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	const queries = 24 // all fall one way with a chance of 2⁻²³
	for i := range queries {
		w.Ask(fmt.Sprint("q", i), sumSeconds, exact, "schedule: {sampleRate: 0.5}")
	}
	w.AwaitRuns(queries)
	a := w.node().open()
	const refused = `device.checkIn().then((all) => all.filter((e) => e.reason.includes("sample")).map((e) => e.query).sort())`
	first := a.do(refused)
	if n := strings.Count(first, "q"); n == 0 || n == queries {
		t.Errorf("it refused %d of %d", n, queries)
	}
	a.want(refused, first)
}

func TestDeviceSeesOnlyTheWindowAndWhatIsRetained(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	a := w.node()
	a.wrong = 5 * time.Hour
	a.open(`retention: { visits: "3d" }`).checkIn()
	for _, seconds := range []int{1, 2, 4, 8} {
		a.visit(seconds)
		w.skip(day - time.Minute)
	}
	w.skip(11 * time.Hour)
	a.visit(16)
	w.ask("all", sumSeconds, exact)
	w.ask("yesterday", sumSeconds, exact, yesterday)
	a.checkIn("all answered", "yesterday answered")
	w.WantSum("all", 1, 28)
	w.WantSum("yesterday", 1, 8)
}

func TestDeviceSendsAnEmptyReportOfTheUsualSizeWhenSQLFails(t *testing.T) {
	t.Parallel()
	onEach(t, func(t *testing.T, launch func(*world) *app) {
		w := newWorld(t)
		w.ask("fails", "SELECT json(email) AS n FROM visits", exact)
		w.ask("greedy", "WITH RECURSIVE r(i) AS (SELECT 1 FROM visits WHERE hex(city) = '5061726973' UNION SELECT i+1 FROM r) SELECT count(*) AS n FROM r", exact)
		w.ask("fine", sumSeconds, exact)
		launch(w).open("guardrails: { sqlMemory: 2 << 20 }").visit(5).checkIn("fails answered: the SQL failed", "greedy answered: out of memory", "fine answered")
		w.WantSum("fails", 1, servertest.Nothing)
		w.WantSum("fine", 1, 5)
		for _, r := range w.Uploads()[0].GetReports() {
			if len(r.GetSealed()) != len(w.Uploads()[0].GetReports()[0].GetSealed()) {
				t.Error("the reports differ in size")
			}
		}
	})
}

func TestDeviceOwnersControls(t *testing.T) {
	t.Parallel()
	onEach(t, func(t *testing.T, launch func(*world) *app) {
		w := newWorld(t)
		w.ask("unsent", sumSeconds, epsilon1)
		a, other := launch(w).open().visit(1), launch(w).open()
		w.Behind(func([]byte) int { return http.StatusServiceUnavailable })
		a.wantFailure("device.checkIn()", "uploading")
		w.Behind(nil)

		other.do("device.setOptedOut(true)")
		requests := len(w.Sent(""))
		a.want("device.optedOut()", "true")
		a.want(`device.append("visits", { seconds: 2 })`, "false")
		a.makeDue().want("device.runIfDue().then((o) => o.ran)", "false")
		a.checkIn()
		a.entries("device.history()", "unsent not counted: opted out")
		if n := len(w.Sent("")) - requests; n > 0 {
			t.Errorf("it made %d requests after the opt-out", n)
		}

		a.do("device.setOptedOut(false)")
		w.ask("kept", sumSeconds, exact)
		a.visit(4).checkIn("kept answered")
		w.WantSum("kept", 1, 5)
		other.visit(8).do("device.forget()")
		w.ask("erased", sumSeconds, exact)
		a.visit(16).checkIn("erased answered")
		w.WantSum("erased", 1, 16)
		a.entries("device.history()", "erased answered")
		a.wantEpsilonLeft("9")
		a.do("device.close()")
		a.wantFailure("device.history()", "closed: ")
	})
}

func TestDeviceSplitsABatchThatIsTooLarge(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	w.ask("a", sumSeconds, exact)
	w.ask("b", sumSeconds, exact)
	w.Submit("name: wide\nquery: {onDeviceQuery: SELECT city FROM visits, dimensionCols: [city], maxKeysPerDevice: 50}\nprivacy: {noDP: {}}")
	w.AwaitRuns(3)
	w.Behind(func(body []byte) int { return min(len(body)/1000, 1) * http.StatusRequestEntityTooLarge })
	a := w.node().open().visit(3)
	a.wantFailure("device.checkIn()", "too large")
	a.entries("device.history()", "a answered", "b answered", "wide pending")
	w.Finish("wide")
	w.AwaitRuns(2)
	a.checkIn("wide not counted: refused until the query closed")
}

func TestDeviceSpendsNothingWithoutGoodTokens(t *testing.T) {
	t.Parallel()
	key := ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize))
	keys := pawtest.Must(json.Marshal(jose.JSONWebKeySet{Keys: []jose.JSONWebKey{{Key: key.Public()}}}))
	w := newWorld(t, func(o *serve.Options) { o.JWT = servertest.Login(t, keys) })
	w.ask("q", sumSeconds, epsilon1)
	claims := jwt.Claims{Issuer: "app", Audience: jwt.Audience{"pawpaw"}, Subject: "user-1", Expiry: jwt.NewNumericDate(w.now().Add(day))}
	signer := pawtest.Must(jose.NewSigner(jose.SigningKey{Algorithm: jose.EdDSA, Key: key}, nil))
	login := fmt.Sprintf("login: async () => %q", pawtest.Must(jwt.Signed(signer).Claims(claims).Serialize()))

	a := w.node()
	a.open(`login() { throw new Error("signed out"); }`).wantFailure("device.checkIn()", "the app's login: signed out")
	days := int64(0)
	w.OnList(func(list *devicev1.ListRunsResponse) { days++; list.Now -= days * day.Milliseconds() })
	a.open(login).wantFailure("device.checkIn()", "two different times")
	w.WantOnlyLists()
	a.wantEpsilonLeft("10")
	w.On("ListRuns", nil)
	a.checkIn("q answered")
}
