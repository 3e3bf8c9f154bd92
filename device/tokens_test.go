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
	w.On("ListRuns", func(res *httptest.ResponseRecorder) { res.Header().Set("Set-Cookie", "id=1") })
	p := open(t, w.config())
	w.Ask("a", sumSeconds, exact)
	p.checkIn("a answered")
	w.Ask("b", sumSeconds, exact)
	p.checkIn("b answered")

	issued := w.Sent("IssueTokens")
	if len(issued) != 1 || issued[0].Header.Get("Authorization") != "Bearer "+w.Device.Credential {
		t.Fatalf("got %d requests for tokens, want one with the credential", len(issued))
	}
	var asked devicev1.IssueTokensRequest
	pawtest.OK(t, proto.Unmarshal(issued[0].Body, &asked))
	for _, r := range append(w.Sent("ListRuns"), w.Sent("Upload")...) {
		if r.Remote == issued[0].Remote || r.Header.Get("Authorization")+r.Header.Get("Cookie") != "" || bytes.Contains(r.Body, asked.GetInstallation()) {
			t.Errorf("%s can be linked to issuance: %s, %v", r.Method, r.Remote, r.Header)
		}
	}
	// Each of these is the same on every device with this build, or follows from the request. A deadline, for one, is not.
	harmless := []string{"Accept-Encoding", "Authorization", "Connect-Protocol-Version", "Content-Length", "Content-Type", "User-Agent"}
	for _, r := range slices.Concat(issued, w.Sent("ListRuns"), w.Sent("Upload")) {
		for name := range r.Header {
			if !slices.Contains(harmless, name) {
				t.Errorf("%s has the header %s, which could link it to another call", r.Method, name)
			}
		}
	}
	for _, u := range w.Uploads() {
		if bytes.Contains(issued[0].Body, u.GetToken().GetNonce()) {
			t.Error("the issuer saw a token's nonce")
		}
	}
}

func TestNothingIsSpentWithoutGoodTokens(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	w.Ask("q", sumSeconds, epsilon1)
	otherKey, wrongCredential := w.config(), w.config()
	otherKey.Server.IssuerKey = pawtest.Must(token.NewIssuer(make([]byte, token.SeedSize))).PublicKey()
	wrongCredential.Server.Credential = w.Analyst.Token
	for want, p := range map[string]phone{"pinned issuer key": open(t, otherKey), "enrolment credential": open(t, wrongCredential)} {
		_, err := p.CheckIn(t.Context())
		pawtest.WantError(t, err, want)
		p.wantEpsilonLeft(10)
	}
	if n := len(w.Uploads()); n > 0 {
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
		w.Ask("q", sumSeconds, exact)
		w.OnList(func(list *devicev1.ListRunsResponse) { list.Now += int64(len(w.Sent("ListRuns"))) * day.Milliseconds() })
		pawtest.WantError(t, call(w), "two different times")
		w.WantOnlyLists()
		lists := w.Sent("ListRuns")
		if lists[0].Remote == lists[1].Remote {
			t.Errorf("%s: the time was confirmed on the same connection", name)
		}
		if !maps.EqualFunc(lists[0].Header, lists[1].Header, slices.Equal) {
			t.Errorf("%s: the server can tell a first list, with %v, from its confirmation, with %v", name, lists[0].Header, lists[1].Header)
		}
	}
}

func TestAWaitingReportOutlivesItsToken(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	w.Ask("q", sumSeconds, exact)
	p := open(t, w.config()).visit(3)
	w.On("Upload", servertest.Lose)
	_, err := p.CheckIn(t.Context())
	pawtest.WantError(t, err)
	w.On("Upload", nil)
	w.clock.Advance(token.Lifetime * day)
	p.checkIn("q answered")
	if u := w.Uploads(); !proto.Equal(u[0].GetReports()[0], u[1].GetReports()[0]) || u[1].GetToken().GetDay() != token.Day(w.clock.Now()) {
		t.Errorf("want the same report with a new token, got %v", u)
	}
	w.WantSum("q", 1, 3)
}

func TestASmallQuotaIsUsedToTheLast(t *testing.T) {
	t.Parallel()
	w := newWorld(t, func(o *serve.Options) { o.Issuer.Quota = 1 })
	p := open(t, w.config())
	w.Ask("a", sumSeconds, epsilon1)
	p.checkIn("a answered")
	w.Ask("b", sumSeconds, epsilon1)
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
	w.Ask("q", sumSeconds, exact)
	signer := pawtest.Must(jose.NewSigner(jose.SigningKey{Algorithm: jose.EdDSA, Key: key}, nil))
	claims := jwt.Claims{Issuer: "app", Audience: jwt.Audience{"pawpaw"}, Subject: "user-1", Expiry: jwt.NewNumericDate(w.clock.Now().Add(day))}

	config, signedOut := w.config(), errors.New("signed out")
	config.Login = func(context.Context) (string, error) { return "", signedOut }
	if _, err := open(t, config).CheckIn(t.Context()); !errors.Is(err, signedOut) {
		t.Errorf("got %v, want the login's error", err)
	}
	config.Login = func(context.Context) (string, error) { return jwt.Signed(signer).Claims(claims).Serialize() }
	open(t, config).checkIn("q answered")
	for _, r := range w.Sent("") {
		if strings.HasPrefix(r.Header.Get("Authorization"), "Bearer ey") != (r.Method == "IssueTokens") {
			t.Errorf("%s has the authorization %q", r.Method, r.Header.Get("Authorization"))
		}
	}
}
