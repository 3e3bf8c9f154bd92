package console_test

import (
	"maps"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/pawpaw-fa/pawpaw/analyst"
	"github.com/pawpaw-fa/pawpaw/internal/server/serve"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest/servertest"
)

func (p page) secret() string {
	return regexp.MustCompile(`id="secret">(\w+)<`).FindStringSubmatch(p.wants(200, "Copy it now").body)[1]
}

func TestWhenATokenExpiresSoDoItsSessionsAndLinks(t *testing.T) {
	clock := pawtest.NewClock()
	s := servertest.Start(t, tables, serve.Options{Now: clock.Now})
	admin := signIn(t, s, "admin")
	admin.post("tokens", "name", "ada", "role", "viewer", "expires", "soon").wants(422, "is not a duration")
	admin.post("tokens", "name", "ada", "role", "viewer", "expires", "0").wants(422, "at least a second")
	config := s.Analyst
	config.Token = admin.post("tokens", "name", "ada", "role", "viewer", "expires", "30m").wants(200, "4 Mar 2026, 12:30 UTC").secret()
	ada, program := newUser(t, s.Analyst.Address), newUser(t, s.Analyst.Address)
	ada.post("sign-in", "token", config.Token).wants(200, "Sign out")
	program.header.Set("Authorization", "Bearer "+config.Token)
	_, link, _ := strings.Cut(pawtest.Must(pawtest.Must(analyst.New(config)).ConsoleLink(t.Context())), "/console/")

	clock.Advance(30*time.Minute - time.Millisecond)
	ada.get("").wants(200, "Sign out")
	program.get("../metrics").wants(200)
	clock.Advance(time.Millisecond)
	const expired = "expired at 2026-03-04T12:30:00Z"
	ada.get("").wants(200, "Sign in", expired).lacks("Sign out")
	ada.post("sign-in", "token", config.Token).wants(401, expired)
	newUser(t, s.Analyst.Address).get(link).wants(200, "Sign in").lacks("Sign out")
	program.get("queries/by-city/download/csv").wants(401, expired)
	program.get("../metrics").wants(401)
	admin.get("tokens").wants(200, "expired 4 Mar 2026, 12:30 UTC")
}

func TestATokenEndsNoLaterThanItsMaker(t *testing.T) {
	clock := pawtest.NewClock()
	s := servertest.Start(t, tables, serve.Options{Now: clock.Now})
	ctx, start := t.Context(), clock.Now()
	config := pawtest.Must(pawtest.Must(analyst.New(s.Analyst)).CreateExpiringToken(ctx, "guest", "admin", time.Hour))
	guest, browser := pawtest.Must(analyst.New(config)), newUser(t, s.Analyst.Address)
	heir := pawtest.Must(analyst.New(pawtest.Must(guest.CreateToken(ctx, "heir", "admin"))))
	pawtest.Must(heir.CreateExpiringToken(ctx, "longer", "viewer", 2*time.Hour))
	pawtest.Must(guest.CreateExpiringToken(ctx, "shorter", "viewer", time.Minute))
	browser.post("sign-in", "token", config.Token).wants(200, "Sign out")
	browser.post("tokens", "name", "by-form", "role", "admin").secret()

	got := map[string]time.Duration{}
	for _, token := range pawtest.Must(heir.Tokens(ctx)) {
		if token.GetExpires() != nil {
			got[token.GetName()] = token.GetExpires().AsTime().Sub(start)
		}
	}
	if want := (map[string]time.Duration{"guest": time.Hour, "heir": time.Hour, "longer": time.Hour, "by-form": time.Hour, "shorter": time.Minute}); !maps.Equal(got, want) {
		t.Errorf("the tokens last %v, want %v", got, want)
	}
	browser.get("audit").wants(200, "heir admin, until 2026-03-04T13:00:00Z")
	clock.Advance(time.Hour)
	_, err := heir.Tokens(ctx)
	pawtest.WantError(t, err, "expired at")
}

func TestAnAdminManagesEnrolmentCredentials(t *testing.T) {
	s := servertest.Start(t, tables, serve.Options{Now: pawtest.NewClock().Now})
	s.Submit(byCity)
	admin := signIn(t, s, "admin")
	admin.post("enrolments", "name", "<b>").wants(422, "cannot be").lacks("<b>")
	s.Device.Credential = admin.post("enrolments", "name", "app-2").wants(200, s.Node, "not seen").secret()
	report(t, s, visits)
	admin.post("enrolments/revoke", "name", s.Node).wants(200, "app-2", "4 Mar 2026").lacks(s.Node, "not seen")
	admin.get("audit").wants(200, "the-admin add enrolment app-2", "the-admin revoke enrolment "+s.Node)
}

func TestTheConsoleWarnsOfAChangedIdentity(t *testing.T) {
	s := servertest.Start(t, tables, serve.Options{})
	pawtest.OK(t, s.Close())
	pawtest.OK(t, os.RemoveAll(filepath.Join(s.Options.Dir, serve.EnclaveDir)))
	s.Restart()
	viewer := signIn(t, s, "viewer")
	for _, path := range []string{"", "system"} {
		viewer.get(path).wants(200, "identity has changed", "pawpaw identity accept")
	}
}
