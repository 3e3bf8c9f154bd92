package device_test

import (
	"bytes"
	"errors"
	"net/http"
	"net/http/httptest"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/pawpaw-fa/pawpaw/device"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/statement"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/token"
	"github.com/pawpaw-fa/pawpaw/internal/server/serve"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest/servertest"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest/statementtest"
	devicev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/device/v1"
)

// A press is an app's publisher and its mirror. The server puts in its list whatever the test says.
type press struct {
	*statementtest.Parties

	mu       sync.Mutex
	mirrored []byte
	looks    []http.Header
}

func newPress(t *testing.T) *press {
	p := &press{Parties: statementtest.New()}
	mirror := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		p.mu.Lock()
		defer p.mu.Unlock()
		p.looks = append(p.looks, r.Header)
		w.Header().Set("Etag", `"yours"`)
		_, _ = w.Write(p.mirrored)
	}))
	t.Cleanup(mirror.Close)
	p.Pins.Mirror = mirror.URL
	return p
}

func (p *press) prove(s statement.Statement) []byte { return p.Prove(s.Text()).Marshal() }

func (p *press) mirror(s statement.Statement) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.mirrored = p.prove(s)
}

func (p *press) looked() []http.Header {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.looks
}

func (w *world) configUnder(p *press) device.Config {
	config, pins := w.config(), p.Pins
	config.Server.Publisher = &pins
	return config
}

// statement endorses the server as it is, for ten days.
func (w *world) statement(number uint64) statement.Statement {
	now, simulated := w.clock.Now().Truncate(time.Second), w.Device.Trust.Simulated
	return statement.Statement{
		Number: number, Issued: now, Expires: now.Add(10 * day), Platform: "simulated", SimulatedKey: simulated.Key, Measurements: simulated.Measurements,
		Periods: []statement.Period{{From: token.Day(now), IssuerKey: w.Device.IssuerKey, Addresses: []string{w.Device.Address}}},
	}
}

// revoking endorses some other build.
func (w *world) revoking(number uint64) statement.Statement {
	s := w.statement(number)
	s.Measurements = []string{strings.Repeat("ab", 32)}
	return s
}

func (w *world) offer(proved []byte) {
	w.OnList(func(list *devicev1.ListRunsResponse) { list.Statement = proved })
}

func (p phone) wantFailure(parts ...string) {
	p.t.Helper()
	_, err := p.CheckIn(p.t.Context())
	pawtest.WantError(p.t, err, parts...)
}

const untrusted = "q refused: the enclave is not trusted"

func TestWithoutAGoodStatementADeviceOnlyLists(t *testing.T) {
	t.Parallel()
	w, press := newWorld(t), newPress(t)
	w.Ask("q", sumSeconds, exact)
	unlogged, lone := press.Prove(w.statement(5).Text()), *press.Parties
	unlogged.ExtraData, lone.Witnesses = press.Sign(w.statement(6).Text()), lone.Witnesses[:1]
	onSGX, expired := w.statement(5), w.statement(5)
	onSGX.Platform, onSGX.SimulatedKey = "sgx", ""
	expired.Issued, expired.Expires, expired.Periods[0].From = expired.Issued.Add(-day), expired.Issued, expired.Periods[0].From-1

	config := w.configUnder(press)
	config.Server.Publisher.MinNumber = 5
	p := open(t, config).visit(3)
	for _, c := range []struct {
		proved []byte
		want   string
	}{
		{nil, "has no statement"},
		{press.Sign(w.statement(5).Text()), "no proof that it is in the log"},
		{unlogged.Marshal(), "statement 6 is not in the log"},
		{lone.Prove(w.statement(5).Text()).Marshal(), "too few witnesses"},
		{statementtest.New().Prove(w.statement(5).Text()).Marshal(), "not signed by the publisher"},
		{press.prove(onSGX), "which the app did not ship with"},
		{press.prove(w.statement(4)), "statement 4 is older than statement 5"},
		{press.prove(expired), "expired"},
	} {
		w.offer(c.proved)
		p.wantFailure(c.want)
	}
	w.WantOnlyLists()
	w.offer(press.prove(w.statement(6)))
	p.checkIn("q answered")
	w.WantSum("q", 1, 3)
}

func TestPlainPinningTakesNoStatement(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	w.Ask("q", sumSeconds, exact)
	w.offer(newPress(t).prove(w.revoking(1)))
	open(t, w.config()).checkIn("q answered")
}

func TestADeviceNeverGoesBackToAnOlderStatement(t *testing.T) {
	t.Parallel()
	w, press := newWorld(t), newPress(t)
	w.Ask("q", sumSeconds, exact)
	config, old := w.configUnder(press), press.prove(w.statement(1))
	p, other := open(t, config), open(t, config)
	other.wantFailure("has no statement")
	w.offer(press.prove(w.revoking(2)))
	p.checkIn(untrusted)

	w.offer(press.prove(w.statement(2)))
	p.checkIn(untrusted)
	w.offer(old)
	other.checkIn(untrusted)
	pawtest.OK(t, p.Forget(t.Context()))
	p.checkIn(untrusted)

	file := filepath.Join(config.Dir, "statement.tlog-proof")
	newest := pawtest.Must(os.ReadFile(file))
	for _, swapped := range [][]byte{old, newest[:len(newest)/2], nil} {
		pawtest.OK(t, os.WriteFile(file, swapped, 0o600))
		p.wantFailure("statement 1 is older than statement 2")
	}

	pawtest.OK(t, errors.Join(os.WriteFile(file, newest, 0o600), p.Close(), other.Close()))
	p = repaired(t, config, "ledger.db", "rows.db")
	_, _ = p.CheckIn(t.Context()) // a new ledger refuses the runs that it first sees
	w.Ask("later", sumSeconds, exact)
	for _, e := range pawtest.Must(p.CheckIn(t.Context())) {
		if e.Status != device.Refused {
			t.Errorf("after a repair: %+v", e)
		}
	}
	if !bytes.Equal(pawtest.Must(os.ReadFile(file)), newest) {
		t.Error("after a repair the device took the older statement")
	}
	w.WantOnlyLists()
}

func TestAWaitingReportIsNotSentUnderAnExpiredStatement(t *testing.T) {
	t.Parallel()
	w, press := newWorld(t), newPress(t)
	w.Ask("q", sumSeconds, exact)
	short := w.statement(1)
	short.Expires = short.Issued.Add(time.Hour)
	w.offer(press.prove(short))
	w.Behind(func([]byte) int { return http.StatusServiceUnavailable })
	p := open(t, w.configUnder(press)).visit(4)
	p.wantFailure("uploading")

	w.Behind(nil)
	w.clock.Advance(time.Hour)
	_, err := p.RunIfDue(t.Context())
	pawtest.WantError(t, err, "statement 1 of the app's publisher expired")
	if n := len(w.Sent("Upload")); n != 1 {
		t.Errorf("the device has uploaded %d times", n)
	}
	w.offer(press.prove(w.statement(2)))
	p.checkIn("q answered")
	w.WantSum("q", 1, 4)
}

func TestTheMirrorIsAskedDailyAndShowsWhatTheServerWithholds(t *testing.T) {
	t.Parallel()
	w, press := newWorld(t), newPress(t)
	w.offer(press.prove(w.statement(1)))
	p := open(t, w.configUnder(press))
	p.checkIn()
	press.mirror(w.revoking(2))
	w.clock.Advance(day - time.Second)
	p.checkIn()
	w.clock.Advance(time.Second)
	w.Ask("q", sumSeconds, exact)
	p.checkIn(untrusted)
	looks := press.looked()
	if len(looks) != 2 || len(looks[0]) != len(looks[1]) || looks[1].Get("If-None-Match") != "" {
		t.Errorf("the mirror saw %v", looks)
	}
}

func TestATryWhileOfflineDoesNotPutOffTheMirror(t *testing.T) {
	t.Parallel()
	for _, offlineAfter := range []time.Duration{day - time.Hour, day} {
		w, press := newWorld(t), newPress(t)
		w.offer(press.prove(w.statement(1)))
		config := w.configUnder(press)
		var offline atomic.Bool
		config.Transport = func() http.RoundTripper {
			if offline.Load() {
				return &http.Transport{Proxy: func(*http.Request) (*url.URL, error) { return nil, errors.New("no network") }}
			}
			return new(http.Transport)
		}
		p := open(t, config)
		p.checkIn()
		press.mirror(w.revoking(2))
		w.clock.Advance(offlineAfter)
		offline.Store(true)
		p.wantFailure("looking for a statement", "no network")
		offline.Store(false)
		w.clock.Advance(time.Hour)
		w.Ask("q", sumSeconds, exact)
		p.checkIn(untrusted)
	}
}

func TestBehindARelayTheMirrorIsNotOnTheServersHost(t *testing.T) {
	t.Parallel()
	w, _ := newRelayedWorld(t, nil)
	config := w.configUnder(newPress(t))
	config.Server.Address = "https://fa.example"
	for _, host := range []string{"fa.example", "FA.example", "fa.example:443", "fa.example.:8443"} {
		config.Server.Publisher.Mirror = "https://" + host + "/statement"
		_, err := device.Open(t.Context(), config)
		pawtest.WantError(t, err, "mirror is on the server")
	}
}

func TestADeviceFollowsAStatementToAnotherServer(t *testing.T) {
	t.Parallel()
	for _, gone := range []bool{false, true} {
		old, press := newWorld(t), newPress(t)
		next := newWorld(t, func(o *serve.Options) { o.Now = old.clock.Now })
		config := old.configUnder(press)
		config.Server.Credential = next.Device.Credential
		old.offer(press.prove(old.statement(1)))
		p := open(t, config).visit(5)
		p.checkIn()

		old.Ask("stale", sumSeconds, exact)
		next.Ask("q", sumSeconds, exact)
		if gone {
			old.On("ListRuns", servertest.Lose)
			p.wantFailure("listing the queries", "503")
			press.mirror(next.statement(2))
		} else {
			old.offer(press.prove(next.statement(2)))
		}
		p.checkIn("q answered")
		next.WantSum("q", 1, 5)
		old.WantOnlyLists()
	}
}

// The second key is the group's generator, which the server does not have.
const otherIssuer = "e2f2ae0a6abc4e71a884a961c500515f58e30b6aa582dd8db6a65945e08d2d76"

func TestTheIssuersKeyGoesByTheDayAndNotByTheServersChoice(t *testing.T) {
	t.Parallel()
	w, press := newWorld(t), newPress(t)
	rotating := w.statement(1)
	rotating.Periods = append(rotating.Periods, rotating.Periods[0])
	rotating.Periods[1].From, rotating.Periods[1].IssuerKey = rotating.Periods[0].From+1, otherIssuer
	w.offer(press.prove(rotating))
	w.Ask("q", sumSeconds, exact)
	open(t, w.configUnder(press)).checkIn("q answered")
	w.clock.Advance(day)
	open(t, w.configUnder(press)).wantFailure(token.ErrWrongKey.Error())

	// To a device whose clock is slow, the statement is still good.
	slow, stopped := w.configUnder(press), w.clock.Now()
	slow.Now = func() time.Time { return stopped }
	w.clock.Advance(10 * day)
	open(t, slow).wantFailure("has no issuer key for")
	if n := len(w.Sent("IssueTokens")); n != 2 {
		t.Errorf("tokens were asked for %d times", n)
	}
}

func TestTokensOfAReplacedKeyAreNeverSpent(t *testing.T) {
	t.Parallel()
	w, press := newWorld(t), newPress(t)
	w.offer(press.prove(w.statement(1)))
	w.Ask("first", sumSeconds, exact)
	p := open(t, w.configUnder(press))
	p.checkIn("first answered")
	w.offer(press.prove(w.statement(2)))
	w.Ask("second", sumSeconds, exact)
	if p.checkIn("second answered"); len(w.Sent("IssueTokens")) != 1 {
		t.Error("a statement that kept the key cost the device its tokens")
	}
	replaced := w.statement(3)
	replaced.Periods[0].IssuerKey = otherIssuer
	w.offer(press.prove(replaced))
	w.Ask("third", sumSeconds, exact)
	if p.wantFailure(token.ErrWrongKey.Error()); len(w.Sent("Upload")) != 2 {
		t.Error("the device spent a token of the old key")
	}
}

func TestAPublishersPinsAreChecked(t *testing.T) {
	t.Parallel()
	w, press := newWorld(t), newPress(t)
	for want, spoil := range map[string]func(*device.Publisher){
		"the publisher's key": func(p *device.Publisher) { p.Key = "" },
		"the log's key":       func(p *device.Publisher) { p.Log = p.Log[1:] },
		"over half":           func(p *device.Publisher) { p.Quorum = 0 },
		"must be an https":    func(p *device.Publisher) { p.Mirror = "http://mirror.example/statement" },
	} {
		config := w.configUnder(press)
		spoil(config.Server.Publisher)
		_, err := device.Open(t.Context(), config)
		pawtest.WantError(t, err, want)
	}
}
