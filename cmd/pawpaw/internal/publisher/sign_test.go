package publisher

import (
	"math/rand/v2"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/pawpaw-fa/pawpaw/device"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/ohttp"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/statement"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/token"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
	"github.com/pawpaw-fa/pawpaw/trust"
)

// A desk drafts one statement after another, with no files.
type desk struct {
	t     *testing.T
	app   App
	clock *pawtest.Clock
	past  history
}

func newDesk(t *testing.T) *desk {
	d := &desk{t: t, app: App{Server: firstServer()}, clock: pawtest.NewClock()}
	d.app.Publisher = &device.Publisher{}
	d.next(Request{})
	return d
}

func (d *desk) try(r Request) (Signed, error) {
	r.Now = d.clock.Now()
	return d.app.draft(d.past, r)
}

func (d *desk) next(r Request) Signed {
	d.t.Helper()
	s, err := d.try(r)
	pawtest.OK(d.t, err)
	d.past = append(d.past, Entry{Statement: s.Statement})
	return s
}

func rotate(n int) Request { return Request{Period: statement.Period{IssuerKey: issuerKey(n)}} }

func keyOn(s statement.Statement, day uint32) string {
	p, _ := s.On(day)
	return p.IssuerKey
}

func TestANewKeyStartsOnceEveryEarlierStatementHasExpired(t *testing.T) {
	d := newDesk(t)
	long := d.next(Request{Life: 100 * day})
	d.next(Request{Life: day})
	s, start := d.next(rotate(1)), token.Day(long.Expires)+1
	if s.Number != 4 || s.Waits != start || keyOn(s.Statement, start-1) != issuerKey(0) || keyOn(s.Statement, start) != issuerKey(1) || token.Day(s.Expires) != start+30 {
		t.Fatalf("the change should start on %s:\n%s", statement.Date(start), s.Text())
	}
	// The server's device.json still has the old key, and a new build.
	server := firstServer()
	server.Trust.Simulated.Measurements = []string{digest("A")}
	if renewed := d.next(Request{Server: &server}); !slices.Equal(renewed.Changes, []string{"+ measurement " + digest("a")}) {
		t.Errorf("the changes are %q", renewed.Changes)
	}
	// The old period stays for as long as its last tokens are good.
	d.clock.Set(startOf(start + token.Lifetime - 2))
	if s := d.next(Request{}); len(s.Periods) != 2 {
		t.Errorf("a day too soon:\n%s", s.Text())
	}
	d.clock.Advance(day)
	if s := d.next(Request{Drop: []string{digest("1")}}); len(s.Periods) != 1 || len(s.Measurements) != 1 {
		t.Errorf("a week later:\n%s", s.Text())
	}
}

func TestOnlyAnAbruptStatementMayConflict(t *testing.T) {
	d := newDesk(t)
	d.clock.Advance(3 * day)
	r := rotate(1)
	r.Period.From = token.Day(d.clock.Now()) + 5
	_, err := d.try(r)
	pawtest.WantError(t, err, "on 2026-03-12 it differs from statement 1", "start on 2026-05-04", "--abrupt")

	rebuilt := firstServer()
	rebuilt.Address, rebuilt.IssuerKey = "https://b.example", issuerKey(2)
	d.next(Request{Server: &rebuilt}) // by mistake, it waits
	s := d.next(Request{Server: &rebuilt, Abrupt: "the server was lost"})
	if want := (statement.Period{IssuerKey: issuerKey(2), Addresses: []string{"https://b.example"}}); len(s.Periods) != 1 || !s.Periods[0].Same(want) {
		t.Errorf("got\n%s", s.Text())
	}
	if renewed := d.next(Request{}); renewed.Reason != "" || len(renewed.Changes) > 0 {
		t.Errorf("the renewal is\n%s", renewed.Text())
	}

	// A short abrupt statement does not excuse a later change, while the statements before it last.
	d.next(Request{Abrupt: "again", Life: day})
	_, err = d.try(r)
	pawtest.WantError(t, err, "on 2026-03-12 it differs")
}

// Whatever a publisher asks for, and whenever, no two statements differ on any day.
func TestNoSequenceOfRequestsLetsTheServerMarkADevice(t *testing.T) {
	keys := []string{"", issuerKey(0), issuerKey(1), issuerKey(2)}
	for seed := range uint64(20) {
		d, random := newDesk(t), rand.New(rand.NewPCG(seed, 0))
		for range 15 {
			d.clock.Advance(time.Duration(random.Int64N(int64(50 * day))))
			r := Request{Life: time.Hour + time.Duration(random.Int64N(int64(90*day))), Period: statement.Period{IssuerKey: keys[random.IntN(len(keys))]}}
			if random.IntN(4) == 0 {
				r.Period.Addresses = []string{"https://" + string(rune('a'+random.IntN(3))) + ".example"}
			}
			s := d.next(r)
			if last := s.Periods[len(s.Periods)-1]; r.Period.IssuerKey != "" && last.IssuerKey != r.Period.IssuerKey || s.Waits > token.Day(s.Expires) {
				t.Fatalf("seed %d: the request %+v gave\n%s", seed, r, s.Text())
			}
		}
		said := map[uint32]statement.Period{}
		for _, e := range d.past {
			for day := e.Periods[0].From; day <= token.Day(e.Expires); day++ {
				p, _ := e.On(day)
				if earlier, ok := said[day]; ok && !earlier.Same(p) {
					t.Fatalf("seed %d: statement %d differs on %s", seed, e.Number, statement.Date(day))
				}
				said[day] = p
			}
		}
	}
}

func TestWhatDevicesWouldRefuseIsNotSigned(t *testing.T) {
	d, hardware := newDesk(t), firstServer()
	hardware.Trust = trust.Policy{SGX: &trust.SGX{Measurements: []string{digest("2")}}}
	for want, r := range map[string]Request{
		"did not ship with":    {Server: &hardware},
		"within 366 days":      {Life: 367 * day},
		"needs a measurement":  {Drop: []string{digest("1")}},
		"to drop":              {Drop: []string{digest("2")}},
		"64 hexadecimal":       {Add: []string{"abc"}},
		"ristretto255":         {Period: statement.Period{IssuerKey: digest("f")}},
		"needs https":          {Period: statement.Period{Addresses: []string{"http://b.example"}}},
		"go together":          {Period: statement.Period{Relays: []string{"https://relay.example"}}},
		"gateway":              {Period: statement.Period{Relays: []string{"https://relay.example"}, GatewayKey: "00"}},
		"in the past":          {Period: statement.Period{From: 5}},
		"no statement lasts":   {Period: statement.Period{From: 30_000, IssuerKey: issuerKey(1)}},
		"one line of plain te": {Abrupt: "lost\nmeasurement " + digest("2")},
	} {
		_, err := d.try(r)
		pawtest.WantError(t, err, want)
	}
	d.clock.Advance(-time.Hour)
	_, err := d.try(Request{})
	pawtest.WantError(t, err, "issued before statement 1")
}

func TestNoStatementPutsTheMirrorOnAServerBehindARelay(t *testing.T) {
	d := newDesk(t)
	gateway := pawtest.Must(ohttp.NewPrivateKey(make([]byte, 32))).Public.String()
	relayed := Request{Period: statement.Period{Relays: []string{"https://relay.example"}, GatewayKey: gateway}}
	d.app.Publisher.Mirror = "https://a.example/log/" + ProofFile
	d.next(Request{})
	_, err := d.try(relayed)
	pawtest.WantError(t, err, "the mirror is on the server")

	d.app.Publisher.Mirror = "https://b.example/log/" + ProofFile
	d.next(relayed)
	_, err = d.try(Request{Period: statement.Period{Addresses: []string{"https://b.example:8443"}}})
	pawtest.WantError(t, err, "the mirror is on the server")
}

func TestKeysArePrivateAndAreNeverReplacedOrQuoted(t *testing.T) {
	o := newOffice(t)
	path := filepath.Join(o.keys, PublisherKeyFile)
	before := string(pawtest.Must(os.ReadFile(path)))
	_, err := MakeKeys(o.keys, "log.example/app")
	pawtest.WantError(t, err, "already there")
	if mode := pawtest.Must(os.Stat(path)).Mode().Perm(); mode != 0o600 && runtime.GOOS != "windows" || string(pawtest.Must(os.ReadFile(path))) != before {
		t.Errorf("the key has changed, or has the mode %v", mode)
	}
	for want, file := range map[string]string{
		"is not the publisher's key": filepath.Join(o.keys, LogKeyFile),
		"a newer Pawpaw":             o.file([]byte(strings.Replace(before, `"version": 1`, `"version": 2`, 1))),
		"holds no secret key":        o.file([]byte(strings.Replace(before, `"secret": "`, `"secret": `, 1))),
	} {
		_, err := o.Sign(t.Context(), file, o.log, Request{Now: o.clock.Now()})
		if pawtest.WantError(t, err, want); strings.Contains(err.Error(), "PRIVATE") {
			t.Errorf("the error quotes the key: %v", err)
		}
	}
}

func FuzzKeyFile(f *testing.F) {
	f.Add(pawtest.Must(os.ReadFile(filepath.Join(newOffice(f).keys, LogKeyFile))))
	f.Add([]byte(`{"version": 1, "secret": "PRIVATE+KEY+a+00000000+"}`))
	f.Fuzz(func(t *testing.T, content []byte) {
		if key, err := parseKey(content); err == nil {
			pawtest.Must(key.Sign(content))
		} else if len(err.Error()) > 40 {
			t.Errorf("the error may quote the file: %v", err)
		}
	})
}
