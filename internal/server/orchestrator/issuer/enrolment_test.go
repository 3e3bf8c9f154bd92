package issuer_test

import (
	"crypto/sha256"
	"fmt"
	"testing"
	"time"

	"github.com/pawpaw-fa/pawpaw/analyst"
	"github.com/pawpaw-fa/pawpaw/internal/server/serve"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest/pgtest"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest/servertest"
)

func TestCredentialsChangeOnEveryNode(t *testing.T) {
	clock, ctx, database := pawtest.NewClock(), t.Context(), pgtest.Empty(t, pgtest.Server(t))
	admin := servertest.Start(t, "", serve.Options{Now: clock.Now, Database: database})
	other := server{servertest.Start(t, "", serve.Options{Now: clock.Now, Database: database, Roles: []string{"forwarder"}}), t, clock}

	added := pawtest.Must(admin.Client.AddEnrolment(ctx, "app-2"))
	other.wantFetch(added, "a", 0, 1, "")
	clock.Advance(day)
	other.wantFetch(added, "a", 0, 1, "")
	list := pawtest.Must(other.Client.Enrolments(ctx))
	if e := list[len(list)-1]; len(list) != 3 || list[0].GetLastUsed() != nil || e.GetName() != "app-2" ||
		e.GetFingerprint() != fmt.Sprintf("%.4x", sha256.Sum256([]byte(added))) || e.GetLastUsed().AsTime().Format(time.DateTime) != "2026-03-05 00:00:00" {
		t.Errorf("got %v", list)
	}
	_, err := admin.Client.AddEnrolment(ctx, "app-2")
	pawtest.WantError(t, err, "already")
	pawtest.WantError(t, admin.Client.RevokeEnrolment(ctx, "app-3"), `did you mean "app-2"`)
	pawtest.WantError(t, admin.Client.RevokeToken(ctx, "enrolment app-2"), "no token named")
	pawtest.WantError(t, admin.Client.ReinstateEnrolment(ctx, "word", "password"), "not a credential that a server made")
	pawtest.WantError(t, admin.Client.ReinstateEnrolment(ctx, "admin", admin.Analyst.Token), "already has")

	pawtest.OK(t, admin.Client.RevokeEnrolment(ctx, "app-2"))
	other.wantFetch(added, "a", 0, 1, "revoked")
	other.wantFetch(admin.Device.Credential, "a", 0, 1, "")
	pawtest.OK(t, admin.Client.ReinstateEnrolment(ctx, "app-2", added))
	other.wantFetch(added, "a", 0, 1, "")

	// A token may share its name with a credential, and the name is free again once the token has expired.
	config := pawtest.Must(admin.Client.CreateExpiringToken(ctx, "app-2", "analyst", time.Hour))
	config.Address = other.Analyst.Address
	guest := pawtest.Must(analyst.New(config))
	_, err = guest.Enrolments(ctx)
	pawtest.WantError(t, err, "needs the role admin")
	_, err = guest.AddEnrolment(ctx, "mine")
	pawtest.WantError(t, err, "needs the role admin")
	pawtest.WantError(t, guest.RevokeEnrolment(ctx, "app-2"), "needs the role admin")
	_, err = admin.Client.CreateToken(ctx, "app-2", "viewer")
	pawtest.WantError(t, err, "already")
	clock.Advance(time.Hour)
	_, err = guest.Tables(ctx)
	pawtest.WantError(t, err, "expired at 2026-03-05T13:00:00Z")
	renewed := pawtest.Must(analyst.New(pawtest.Must(admin.Client.CreateToken(ctx, "app-2", "viewer"))))
	pawtest.Must(renewed.Tables(ctx))
	_, err = guest.Tables(ctx)
	pawtest.WantError(t, err, "revoked")
}
