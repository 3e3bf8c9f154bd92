package console_test

import (
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/pawpaw-fa/pawpaw/internal/server/serve"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest/pgtest"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest/servertest"
)

var (
	readable = []string{"", "queries", "queries/by-city", "queries/by-city/result", "system", "queries/by-city/download/csv", "queries/by-city/download/json",
		"queries/by-city/download/parquet", "queries/by-city/download/svg"}
	forAnalysts = []string{"queries/by-city/close", "queries/by-city/cancel", "new/check", "new/publish", "new/tables"}
	forAdmins   = []string{"tokens", "tokens/revoke", "enrolments", "enrolments/revoke"}
)

func TestNothingIsServedBeyondARole(t *testing.T) {
	s := servertest.Start(t, tables, serve.Options{})
	s.Submit(byCity)
	report(t, s, visits)
	s.Finish("by-city")
	stranger, viewer, analyst := newUser(t, s.Analyst.Address), signIn(t, s, "viewer"), signIn(t, s, "analyst")

	stranger.post("sign-in", "token", s.Device.Credential).wants(401, "not this server's")
	stranger.post("sign-in", "token", "").wants(401)
	stranger.header.Set("Cookie", "pawpaw="+s.Analyst.Token) // a token is no session
	for _, path := range append(readable, "new", "tokens", "audit", "queries/absent") {
		if p := stranger.get(path).lacks("Lagos"); p.url.Path != "/console/sign-in" {
			t.Errorf("a stranger was served %s", path)
		}
	}
	for _, path := range readable {
		p := viewer.get(path).wants(200).lacks("Edit a copy", "New query")
		if policy := p.header.Get("Content-Security-Policy"); !strings.HasPrefix(policy, "default-src 'none'") || strings.Contains(policy, "unsafe") || p.header.Get("Cache-Control") != "no-store" {
			t.Errorf("%s has the headers %v", path, p.header)
		}
	}
	for _, path := range append(forAnalysts, "new/dry-run") {
		stranger.post(path).wants(401)
		viewer.post(path).wants(403, "needs the role analyst")
	}
	for _, path := range forAdmins {
		analyst.post(path).wants(403, "needs the role admin")
	}
	viewer.get("new").wants(403)
	analyst.get("tokens").wants(403)
	analyst.get("audit").wants(403)
}

func TestADownloadTakesABearerToken(t *testing.T) {
	s := servertest.Start(t, tables, serve.Options{})
	s.Submit(byCity)
	report(t, s, visits)
	s.Finish("by-city")
	const csv = "queries/by-city/download/csv"
	token := pawtest.Must(s.Client.CreateToken(t.Context(), "notebook", "viewer")).Token
	with := func(authorization string) *user {
		u := newUser(t, s.Analyst.Address)
		u.header.Set("Authorization", authorization)
		return u
	}
	if p := with("Bearer "+token).get(csv).wants(200, "Lagos,2,2,2,20"); p.header.Get("Set-Cookie") != "" {
		t.Error("a token started a session")
	}
	with("bearer "+token).get("queries/by-city/download/svg").wants(200, "Lagos")
	with("Bearer "+token).get("queries/by-citi/download/csv").wants(404, `hint: did you mean "by-city"`).lacks("<html")

	// Whatever is wrong, a program gets an error, and never a page that it would read as rows.
	for _, authorization := range []string{"", "Bearer", "Bearer wrong", "Bearer " + s.Device.Credential, "Basic " + token, token} {
		p := with(authorization).get(csv + "?token=" + token + "&access_token=" + token).wants(401).lacks("Lagos")
		if !strings.HasPrefix(p.header.Get("WWW-Authenticate"), "Bearer") {
			t.Errorf("%q got %v", authorization, p.header)
		}
	}
	admin := with("Bearer " + s.Analyst.Token)
	admin.get("queries/by-city/result").wants(200, "Sign in").lacks("Lagos")
	admin.post("tokens", "name", "more", "role", "admin").wants(401)

	behindAProxy := signIn(t, s, "viewer")
	behindAProxy.header.Set("Authorization", "Bearer the-proxy's")
	behindAProxy.get(csv).wants(200, "Lagos")

	signIn(t, s, "admin").post("tokens/revoke", "name", "notebook").wants(200)
	with("Bearer "+token).get(csv).wants(401, "revoked")
}

func TestAFormMustComeFromItsSession(t *testing.T) {
	s := servertest.Start(t, tables, serve.Options{})
	admin, other := signIn(t, s, "admin"), signIn(t, s, "analyst")
	before := len(pawtest.Must(s.Client.Audit(t.Context(), 0)))
	for _, path := range append(append(forAnalysts, forAdmins...), "sign-out") {
		admin.post(path, "csrf", "", "source", byCity).wants(403, "not from this session")
		admin.post(path, "csrf", other.csrf, "source", byCity).wants(403, "not from this session")
	}
	admin.dryRun(byCity, "visits.csv", visits, "csrf", other.csrf).wants(403)
	admin.header.Set("Sec-Fetch-Site", "same-site")
	admin.post("new/publish", "source", byCity).wants(403)
	admin.post("sign-in", "token", s.Analyst.Token).wants(403)
	if len(pawtest.Must(s.Client.Audit(t.Context(), 0))) != before {
		t.Error("a refused form changed something")
	}
}

func TestSessionsEnd(t *testing.T) {
	clock := pawtest.NewClock()
	s := servertest.Start(t, tables, serve.Options{Now: clock.Now})
	admin, analyst, viewer := signIn(t, s, "admin"), signIn(t, s, "analyst"), signIn(t, s, "viewer")

	copied := newUser(t, s.Analyst.Address)
	copied.header.Set("Cookie", viewer.client.Jar.Cookies(viewer.get("").url)[0].String())
	copied.get("").wants(200, "the-viewer")
	viewer.post("sign-out")
	copied.get("").wants(200, "Sign in")

	admin.post("tokens/revoke", "name", "the-analyst").wants(200).lacks("the-analyst")
	analyst.get("").wants(200, "Sign in")
	admin.post("tokens", "name", "a b", "role", "viewer").wants(422, "cannot be a token's name")
	admin.post("tokens", "name", "ada", "role", "viewer").wants(200, "Copy it now")
	admin.get("audit").wants(200, "the-admin create token ada", "the-admin revoke token the-analyst", "the-viewer sign in")

	link := func() string {
		_, path, _ := strings.Cut(pawtest.Must(s.Client.ConsoleLink(t.Context())), "/console/")
		return path
	}
	used, old := link(), link()
	newUser(t, s.Analyst.Address).get(used).wants(200, "analyst.json · admin")
	newUser(t, s.Analyst.Address).get(used).wants(200, "That link has been used")
	clock.Advance(12 * time.Hour)
	newUser(t, s.Analyst.Address).get(old).wants(200, "That link has been used")
	admin.get("").wants(200, "Sign in")
}

func TestSigningInStaysInTheConsole(t *testing.T) {
	s := servertest.Start(t, tables, serve.Options{BehindProxy: true})
	u := newUser(t, s.Analyst.Address)
	u.client.CheckRedirect = func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }
	for next, want := range map[string]string{
		"/console/queries/a/result?sort=2": "/console/queries/a/result?sort=2", "": "/console/", "/metrics": "/console/",
		"//localhost/console/": "/console/", "/console/../\\localhost": "/console/", "/console/..//localhost": "/console/",
	} {
		p := u.post("sign-in", "token", s.Analyst.Token, "next", next).wants(303)
		cookie := pawtest.Must(http.ParseSetCookie(p.header.Get("Set-Cookie")))
		if p.header.Get("Location") != want || cookie.Name != "__Host-pawpaw" || !cookie.Secure || !cookie.HttpOnly || cookie.SameSite != http.SameSiteLaxMode {
			t.Errorf("%q gave %v", next, p.header)
		}
	}
}

func TestAnyNodeServesASession(t *testing.T) {
	if testing.Short() {
		t.Skip("starting PostgreSQL takes a second")
	}
	database := pgtest.Empty(t, pgtest.Server(t))
	first := servertest.Start(t, tables, serve.Options{Database: database})
	second := servertest.Start(t, "", serve.Options{Database: database, Roles: []string{"forwarder"}})
	u := signIn(t, first, "admin")
	u.base = second.Analyst.Address + "/console/" // cookies take no notice of the port

	u.post("new/publish", "source", byCity+"alerts: {long: {column: mean_seconds, above: 50}}").wants(200, "collecting", "no data")
	report(t, first, visits)
	pawtest.Eventually(t, "the coordinator has noted the reports", func() bool {
		notes := pawtest.Must(second.Client.History(t.Context(), "by-city")).GetProgress()
		return len(notes) > 0 && notes[len(notes)-1].GetReports() == 3
	})
	u.post("queries/by-city/close").wants(200, "Lagos 2 20", "firing", "Paris: 100")
	u.get("system").wants(200, first.Node, second.Node, "leader", "simulated")
	u.base = first.Analyst.Address + "/console/"
	u.get("").wants(200, "firing")
	u.get("audit").wants(200, "the-admin close by-city", "the-admin publish by-city")
}
