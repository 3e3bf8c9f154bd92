package device_test

import (
	"bytes"
	"context"
	"crypto/ed25519"
	"encoding/json"
	"errors"
	"maps"
	"net/http/httptest"
	"slices"
	"strings"
	"testing"

	"github.com/go-jose/go-jose/v4"
	"github.com/go-jose/go-jose/v4/jwt"
	"google.golang.org/protobuf/proto"

	"github.com/pawpaw-fa/pawpaw/internal/protocol/token"
	"github.com/pawpaw-fa/pawpaw/internal/server/serve"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest/servertest"
	devicev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/device/v1"
)

func TestOnlyIssuanceSaysWhoTheDeviceIs(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	w.on("ListRuns", func(res *httptest.ResponseRecorder) { res.Header().Set("Set-Cookie", "id=1") })
	p := open(t, w.config())
	w.ask("a", sumSeconds, exact)
	p.checkIn("a answered")
	w.ask("b", sumSeconds, exact)
	p.checkIn("b answered")

	issued := w.sent("IssueTokens")
	if len(issued) != 1 || issued[0].header.Get("Authorization") != "Bearer "+w.Device.Credential {
		t.Fatalf("got %d requests for tokens, want one with the credential", len(issued))
	}
	var asked devicev1.IssueTokensRequest
	pawtest.OK(t, proto.Unmarshal(issued[0].body, &asked))
	for _, r := range append(w.sent("ListRuns"), w.sent("Upload")...) {
		if r.remote == issued[0].remote || r.header.Get("Authorization")+r.header.Get("Cookie") != "" || bytes.Contains(r.body, asked.GetInstallation()) {
			t.Errorf("%s can be linked to issuance: %s, %v", r.method, r.remote, r.header)
		}
	}
	// Each of these is the same on every device with this build, or follows from the request. A deadline, for one, is not.
	harmless := []string{"Accept-Encoding", "Authorization", "Connect-Protocol-Version", "Content-Length", "Content-Type", "User-Agent"}
	for _, r := range slices.Concat(issued, w.sent("ListRuns"), w.sent("Upload")) {
		for name := range r.header {
			if !slices.Contains(harmless, name) {
				t.Errorf("%s has the header %s, which could link it to another call", r.method, name)
			}
		}
	}
	for _, u := range w.uploads() {
		if bytes.Contains(issued[0].body, u.GetToken().GetNonce()) {
			t.Error("the issuer saw a token's nonce")
		}
	}
}

func TestNothingIsSpentWithoutGoodTokens(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	w.ask("q", sumSeconds, epsilon1)
	otherKey, wrongCredential := w.config(), w.config()
	otherKey.Server.IssuerKey = pawtest.Must(token.NewIssuer(make([]byte, token.SeedSize))).PublicKey()
	wrongCredential.Server.Credential = w.Analyst.Token
	for want, p := range map[string]phone{"pinned issuer key": open(t, otherKey), "enrolment credential": open(t, wrongCredential)} {
		_, err := p.CheckIn(t.Context())
		pawtest.WantError(t, err, want)
		p.wantEpsilonLeft(10)
	}
	if n := len(w.uploads()); n > 0 {
		t.Errorf("got %d uploads", n)
	}
}

func TestTheServerCannotMarkTokensWithADate(t *testing.T) {
	t.Parallel()
	for name, call := range map[string]func(*world) error{
		"at once":   func(w *world) error { _, err := open(t, w.config()).CheckIn(t.Context()); return err },
		"scheduled": func(w *world) error { _, err := w.runNext(open(t, w.scheduled())); return err },
	} {
		w := newWorld(t)
		w.ask("q", sumSeconds, exact)
		w.onList(func(list *devicev1.ListRunsResponse) { list.Now += int64(len(w.sent("ListRuns"))) * day.Milliseconds() })
		pawtest.WantError(t, call(w), "two different times")
		w.wantOnlyLists()
		lists := w.sent("ListRuns")
		if lists[0].remote == lists[1].remote {
			t.Errorf("%s: the time was confirmed on the same connection", name)
		}
		if !maps.EqualFunc(lists[0].header, lists[1].header, slices.Equal) {
			t.Errorf("%s: the server can tell a first list, with %v, from its confirmation, with %v", name, lists[0].header, lists[1].header)
		}
	}
}

func TestAWaitingReportOutlivesItsToken(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	w.ask("q", sumSeconds, exact)
	p := open(t, w.config()).visit(3)
	w.on("Upload", lose)
	_, err := p.CheckIn(t.Context())
	pawtest.WantError(t, err)
	w.on("Upload", nil)
	w.clock.Advance(token.Lifetime * day)
	p.checkIn("q answered")
	if u := w.uploads(); !proto.Equal(u[0].GetReports()[0], u[1].GetReports()[0]) || u[1].GetToken().GetDay() != token.Day(w.clock.Now()) {
		t.Errorf("want the same report with a new token, got %v", u)
	}
	w.wantSum("q", 1, 3)
}

func TestASmallQuotaIsUsedToTheLast(t *testing.T) {
	t.Parallel()
	w := newWorld(t, func(o *serve.Options) { o.Issuer.Quota = 1 })
	p := open(t, w.config())
	w.ask("a", sumSeconds, epsilon1)
	p.checkIn("a answered")
	w.ask("b", sumSeconds, epsilon1)
	_, err := p.CheckIn(t.Context())
	pawtest.WantError(t, err, "quota of 1")
	p.wantEpsilonLeft(9)
	w.clock.Advance(day)
	p.checkIn("b answered")
}

func TestEnrolmentByTheAppsLogin(t *testing.T) {
	t.Parallel()
	key := ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize))
	keys := pawtest.Must(json.Marshal(jose.JSONWebKeySet{Keys: []jose.JSONWebKey{{Key: key.Public()}}}))
	w := newWorld(t, func(o *serve.Options) { o.JWT = servertest.Login(t, keys) })
	w.ask("q", sumSeconds, exact)
	signer := pawtest.Must(jose.NewSigner(jose.SigningKey{Algorithm: jose.EdDSA, Key: key}, nil))
	claims := jwt.Claims{Issuer: "app", Audience: jwt.Audience{"pawpaw"}, Subject: "user-1", Expiry: jwt.NewNumericDate(w.clock.Now().Add(day))}

	config, signedOut := w.config(), errors.New("signed out")
	config.Login = func(context.Context) (string, error) { return "", signedOut }
	if _, err := open(t, config).CheckIn(t.Context()); !errors.Is(err, signedOut) {
		t.Errorf("got %v, want the login's error", err)
	}
	config.Login = func(context.Context) (string, error) { return jwt.Signed(signer).Claims(claims).Serialize() }
	open(t, config).checkIn("q answered")
	for _, r := range w.sent("") {
		if strings.HasPrefix(r.header.Get("Authorization"), "Bearer ey") != (r.method == "IssueTokens") {
			t.Errorf("%s has the authorization %q", r.method, r.header.Get("Authorization"))
		}
	}
}
