package mobile_test

import (
	"bytes"
	"crypto/ed25519"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/go-jose/go-jose/v4"
	"github.com/go-jose/go-jose/v4/jwt"

	"github.com/pawpaw-fa/pawpaw/device"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/value"
	"github.com/pawpaw-fa/pawpaw/internal/server/serve"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest/servertest"
	"github.com/pawpaw-fa/pawpaw/mobile"
)

const (
	schema = "CREATE TABLE things (v)"
	// Without noise, the keys of this query are the rows that the device holds.
	listing = `
name: listing
query: {onDeviceQuery: "SELECT quote(v) AS v FROM things", dimensionCols: [v], maxKeysPerDevice: 20}
privacy: {noDP: {}}`
	private = `
name: private
query: {onDeviceQuery: SELECT 1 FROM things}
privacy: {centralDP: {epsilon: 1}}`
)

var key = bytes.Repeat([]byte{7}, mobile.KeySize)

type app struct {
	*mobile.Device
	server        *servertest.Server
	dir, settings string
}

func newApp(t *testing.T, o serve.Options) *app { return appOf(t, servertest.Start(t, schema, o)) }

func appOf(t *testing.T, server *servertest.Server) *app {
	a := &app{server: server, dir: t.TempDir()}
	a.settings = fmt.Sprintf(`{"version": 1, "server": %s, "schema": %q,
		"guardrails": {"models": ["centralDP", "noDP"], "budgetEpsilon": 4, "sqlTime": "1m"},
		"schedule": {"minPeriod": "1ms", "maxPeriod": "1ms", "retry": "1ms", "runsPerDay": 1000, "runLimit": "5m"}}`,
		pawtest.Must(os.ReadFile(filepath.Join(a.server.Options.Dir, serve.DeviceFile))), schema)
	a.open(t)
	return a
}

func (a *app) open(t *testing.T) {
	lent := bytes.Clone(key)
	d, err := mobile.Open(a.dir, lent, a.settings)
	pawtest.OK(t, err)
	clear(lent)
	a.Device = d
	t.Cleanup(func() { _ = d.Close() }) // some tests have closed it
}

// wantRows answers the listing, and compares it with some SQL literals.
func (a *app) wantRows(t *testing.T, want ...string) {
	t.Helper()
	a.server.Submit(listing)
	entries, err := a.CheckIn()
	pawtest.OK(t, err)
	wantEntries(t, entries, "listing answered")
	var got []string
	for _, row := range a.server.Finish("listing").GetRows() {
		got = append(got, value.FromProto(row.GetKey()[0]).String())
	}
	if slices.Sort(want); !slices.Equal(got, want) {
		t.Errorf("the device holds %q, want %q", got, want)
	}
}

func wantEntries(t *testing.T, text string, want ...string) {
	t.Helper()
	var entries []device.Entry
	pawtest.OK(t, json.Unmarshal([]byte(text), &entries))
	var got []string
	for _, e := range entries {
		got = append(got, e.Query+" "+string(e.Status))
	}
	if entries == nil || !slices.Equal(got, want) {
		t.Errorf("got the entries %s, want %q", text, want)
	}
}

func wantKind(t *testing.T, err error, kind string, parts ...string) {
	t.Helper()
	pawtest.WantError(t, err, parts...)
	if got := mobile.Kind(err.Error()); got != kind || !strings.HasPrefix(err.Error(), kind+": ") {
		t.Errorf("%q is of kind %q, want %q", err, got, kind)
	}
}

func TestAnAppUsesOnlyItsRelay(t *testing.T) {
	server, relay := servertest.StartRelayed(t, schema, serve.Options{})
	a := appOf(t, server)
	relay.Replace(servertest.DeadRelay)
	_, err := a.CheckIn()
	pawtest.WantError(t, err, "the relay")
	relay.Replace(nil)
	pawtest.OK(t, a.Append("things", `{"v": 1}`))
	a.wantRows(t, "1")
}

func TestValuesKeepTheirTypes(t *testing.T) {
	a := newApp(t, serve.Options{})
	pawtest.OK(t, a.Append("things", ` {"v": "Zoë's 🐾"} `))
	pawtest.OK(t, a.Append("things", `[{"v": 9007199254740993}, {"v": 2.0}, {"v": -15e-1}, {"v": "7"}, {"v": true}, {"v": false}]`))
	pawtest.OK(t, a.Append("things", `[ {"v": null}, {"v": {"base64": "AP8="}} ]`))
	pawtest.OK(t, a.Append("things", `[]`))
	a.wantRows(t, "'Zoë''s 🐾'", "9007199254740993", "2.0", "-1.5", "'7'", "1", "0", "NULL", "X'00FF'")
}

func TestBadRowsRecordNothing(t *testing.T) {
	a := newApp(t, serve.Options{})
	for rows, want := range map[string]string{
		``:                                 "not JSON",
		`{"v": 1`:                          "not JSON",
		`{"v": 1} {"v": 2}`:                "not JSON",
		`{"v": NaN}`:                       "not JSON",
		strings.Repeat("[", 100_000):       "not JSON",
		"{\"v\": \"\xff\"}":                "UTF-8",
		`null`:                             "row 1 is not a JSON object",
		`[{"v": 1}, 2]`:                    "row 2 is not a JSON object",
		`[{"v": 1}, {"v": [1]}]`:           `column "v" of row 2: a value must be`,
		`{"v": {"base64": null}}`:          "a value must be",
		`{"v": {"base64": "", "x": ""}}`:   "a value must be",
		`{"v": {"base64": "!"}}`:           "base64",
		`{"v": 9223372036854775808}`:       "64 bits",
		`{"v": 1e999}`:                     "64 bits",
		`[{"v": 1}, {"misspelt": "that"}]`: `no column "misspelt"`,
	} {
		wantKind(t, a.Append("things", rows), mobile.KindFailed, want)
	}
	wantKind(t, a.Append("damaged: x", `{}`), mobile.KindFailed, "no table")
	a.wantRows(t)
}

func TestAppendAt(t *testing.T) {
	a, now := newApp(t, serve.Options{}), time.Now()
	pawtest.OK(t, a.AppendAt("things", `{"v": 1}`, now.AddDate(0, 0, -29).UnixMilli()))
	pawtest.OK(t, a.AppendAt("things", `{"v": 2}`, now.AddDate(0, 0, -31).UnixMilli()))
	for _, wrong := range []int64{0, -1, now.Unix(), now.UnixMicro()} {
		wantKind(t, a.AppendAt("things", `{"v": 3}`, wrong), mobile.KindFailed, "milliseconds")
	}
	a.wantRows(t, "1")
}

func TestTheOwnersControls(t *testing.T) {
	a := newApp(t, serve.Options{})
	wantEntries(t, pawtest.Must(a.History()))
	pawtest.OK(t, a.Append("things", `{"v": "forgotten"}`))
	a.server.Submit(private)
	wantEntries(t, pawtest.Must(a.CheckIn()), "private answered")
	wantEntries(t, pawtest.Must(a.History()), "private answered")

	pawtest.OK(t, a.Forget())
	wantEntries(t, pawtest.Must(a.History()))
	if got := pawtest.Must(a.BudgetLeft()); got.Epsilon != 3 || got.Delta <= 0 || got.PeriodMillis != 7*24*3600*1000 {
		t.Errorf("the budget is %+v, want epsilon 3 for 7 days", got)
	}
	for _, out := range []bool{true, false} {
		pawtest.OK(t, a.SetOptedOut(out))
		if a.OptedOut() != out {
			t.Errorf("OptedOut is not %t", out)
		}
		pawtest.OK(t, a.Append("things", fmt.Sprintf(`{"v": "opted out: %t"}`, out)))
	}
	a.wantRows(t, "'opted out: false'")
}

// runWhenDue calls RunIfDue until it runs.
func (a *app) runWhenDue(t *testing.T) (o *mobile.Outcome) {
	pawtest.Eventually(t, "a run is due", func() bool {
		o = a.RunIfDue()
		return o.Ran || o.Failure != ""
	})
	return o
}

func TestConditionsHoldBackARun(t *testing.T) {
	a := newApp(t, serve.Options{})
	// Reports are sent once the time that their SQL is allowed is over.
	pawtest.OK(t, a.Close())
	a.settings = strings.Replace(a.settings, `"sqlTime": "1m"`, `"sqlTime": "300ms"`, 1)
	a.open(t)
	a.server.Submit(private)
	for i := range 6 {
		a.SetConditions(i%3 == 0, i%3 == 1, i%3 == 2)
		o := a.RunIfDue()
		if o.Ran || o.Failure != "" || o.Entries != "[]" {
			t.Fatalf("got %+v, want no run", o)
		}
		time.Sleep(time.Until(time.UnixMilli(o.NextMillis)))
	}
	a.SetConditions(false, false, false)
	o := a.runWhenDue(t)
	if strings.Contains(o.Entries, `"pending"`) {
		o = a.runWhenDue(t)
	}
	wantEntries(t, o.Entries, "private answered")
}

func TestAFailedRunTellsWhenToTryAgain(t *testing.T) {
	a := newApp(t, serve.Options{Watch: func(next http.Handler) http.Handler {
		return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			if strings.HasSuffix(r.URL.Path, "/ListRuns") {
				w.WriteHeader(http.StatusServiceUnavailable)
				return
			}
			next.ServeHTTP(w, r)
		})
	}})
	before := time.Now().UnixMilli()
	if o := a.runWhenDue(t); !strings.HasPrefix(o.Failure, "failed: ") || o.NextMillis < before || o.Entries != "[]" {
		t.Errorf("got %+v, want a failure and a time from %d on", o, before)
	}
}

func TestAwaitRunReturnsWithARunOrAtClose(t *testing.T) {
	a := newApp(t, serve.Options{})
	a.server.Submit(private)
	o := a.AwaitRun()
	if !o.Ran || o.Failure != "" || o.NextMillis == 0 {
		t.Fatalf("got %+v, want a run", o)
	}
	wantEntries(t, o.Entries, "private pending")

	a.SetConditions(true, false, false)
	ended := make(chan *mobile.Outcome)
	go func() { ended <- a.AwaitRun() }()
	pawtest.OK(t, a.Close())
	if o := <-ended; o.Ran || mobile.Kind(o.Failure) != mobile.KindClosed {
		t.Errorf("got %+v, want the failure that the device is closed", o)
	}
}

func TestLogin(t *testing.T) {
	public, secret, err := ed25519.GenerateKey(nil)
	pawtest.OK(t, err)
	keys := pawtest.Must(json.Marshal(jose.JSONWebKeySet{Keys: []jose.JSONWebKey{{Key: public}}}))
	signer := pawtest.Must(jose.NewSigner(jose.SigningKey{Algorithm: jose.EdDSA, Key: secret}, nil))
	claims := jwt.Claims{Issuer: "app", Audience: jwt.Audience{"pawpaw"}, Subject: "someone", Expiry: jwt.NewNumericDate(time.Now().Add(time.Hour))}
	login := pawtest.Must(jwt.Signed(signer).Claims(claims).Serialize())
	a := newApp(t, serve.Options{JWT: servertest.Login(t, keys)})
	a.server.Submit(private)

	for bad, want := range map[string]string{"": "none is set", "not.a.login": "JWT"} {
		pawtest.OK(t, a.SetLogin(bad))
		_, err = a.CheckIn()
		wantKind(t, err, mobile.KindFailed, want)
	}
	pawtest.OK(t, a.SetLogin(login+"\n"))
	wantEntries(t, pawtest.Must(a.CheckIn()), "private answered")
	wantKind(t, newApp(t, serve.Options{}).SetLogin(login), mobile.KindFailed, "takes no login")
}

func TestInterruptEndsARunAndTheNextResumes(t *testing.T) {
	var interrupted atomic.Pointer[mobile.Device]
	a := newApp(t, serve.Options{Watch: func(next http.Handler) http.Handler {
		return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			if strings.HasSuffix(r.URL.Path, "/Upload") {
				if d := interrupted.Swap(nil); d != nil {
					// The server notices that a client has gone only once it has read the body.
					_, _ = io.Copy(io.Discard, r.Body)
					d.Interrupt()
					<-r.Context().Done()
					return
				}
			}
			next.ServeHTTP(w, r)
		})
	}})
	a.server.Submit(private)
	a.Interrupt() // with nothing under way, it has no effect
	interrupted.Store(a.Device)
	entries, err := a.CheckIn()
	wantKind(t, err, mobile.KindFailed, "cancel")
	wantEntries(t, entries, "private pending")
	wantEntries(t, pawtest.Must(a.CheckIn()), "private answered")
}

func TestOpenAndRepair(t *testing.T) {
	a := newApp(t, serve.Options{})
	pawtest.OK(t, a.Append("things", `{"v": 1}`))
	pawtest.OK(t, a.Close())
	for settings, want := range map[string]string{
		"":   "it is empty",
		"{":  "not JSON",
		"{}": `"version": 1`,
		strings.Replace(a.settings, "budgetEpsilon", "budget", 1): `unknown field "budget"`,
		strings.Replace(a.settings, "CREATE", "DROP", 1):          "schema",
	} {
		_, err := mobile.Open(a.dir, key, settings)
		wantKind(t, err, mobile.KindFailed, want)
		wantKind(t, mobile.Repair(a.dir, key, settings), mobile.KindFailed, want)
	}
	_, err := mobile.Open(a.dir, nil, a.settings)
	wantKind(t, err, mobile.KindFailed, "0 bytes")
	_, err = mobile.Open(a.dir, bytes.Repeat([]byte{8}, mobile.KeySize), a.settings)
	wantKind(t, err, mobile.KindWrongKey)

	for _, file := range pawtest.Must(filepath.Glob(filepath.Join(a.dir, "*.db"))) {
		pawtest.OK(t, os.WriteFile(file, bytes.Repeat([]byte("rubbish "), 1024), 0o600))
	}
	_, err = mobile.Open(a.dir, key, a.settings)
	wantKind(t, err, mobile.KindDamaged)
	pawtest.OK(t, mobile.Repair(a.dir, key, a.settings))
	a.open(t)
	if got := pawtest.Must(a.BudgetLeft()).Epsilon; got != 0 {
		t.Errorf("a repaired store has epsilon %g left, want none", got)
	}
}

// The bindings give Java and Objective-C a constructor for an empty Device.
func TestADeviceThatIsNotOpen(t *testing.T) {
	closed := newApp(t, serve.Options{})
	pawtest.OK(t, closed.Close())
	for _, d := range []*mobile.Device{nil, {}, closed.Device} {
		d.SetConditions(true, true, true)
		d.Interrupt()
		_, checkInErr := d.CheckIn()
		_, historyErr := d.History()
		_, budgetErr := d.BudgetLeft()
		for _, err := range []error{d.Append("things", "{}"), d.SetOptedOut(true), d.Forget(), checkInErr, historyErr, budgetErr} {
			wantKind(t, err, mobile.KindClosed)
		}
		pawtest.WantError(t, d.SetLogin("x"))
		if o := d.RunIfDue(); mobile.Kind(o.Failure) != mobile.KindClosed || d.OptedOut() {
			t.Errorf("got %+v and OptedOut %t, want a closed device", o, d.OptedOut())
		}
	}
}
