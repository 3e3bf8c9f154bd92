package statement_test

import (
	"bytes"
	"math/rand/v2"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/transparency-dev/formats/proof"
	"golang.org/x/mod/sumdb/note"

	"github.com/pawpaw-fa/pawpaw/internal/protocol/statement"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/token"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest/statementtest"
	"github.com/pawpaw-fa/pawpaw/trust"
)

// The issuer's keys are the group's generator, and twice that.
const text = `pawpaw statement v1
number 7
issued 2030-01-01T12:00:00Z
expires 2030-03-02T12:00:00Z
reason A new key
platform sgx
measurement 1111111111111111111111111111111111111111111111111111111111111111
from 2029-12-01
issuer-key e2f2ae0a6abc4e71a884a961c500515f58e30b6aa582dd8db6a65945e08d2d76
address https://a.example
from 2030-02-01
issuer-key 6a493210f7499cd17fecb510ae0cea23a110e8d5b901f8acadd3095c73a3b919
address https://a.example
address https://b.example/pawpaw
relay https://relay.example
gateway-key 01
`

func verifierOf(p *statementtest.Parties) *statement.Verifier {
	return pawtest.Must(statement.NewVerifier(p.Pins.Key, p.Pins.Log, p.Pins.Witnesses, p.Pins.Quorum))
}

func wantError(t *testing.T, name string, err error, want string) {
	t.Helper()
	if want == "" && err != nil || want != "" && (err == nil || !strings.Contains(err.Error(), want)) {
		t.Errorf("%s: got the error %v, want %q", name, err, want)
	}
}

func TestOnlyALoggedAndWitnessedStatementIsTaken(t *testing.T) {
	honest, stranger := statementtest.New(), statementtest.New()
	w := honest.Witnesses
	by := func(change func(*statementtest.Parties)) []byte {
		p := *honest
		change(&p)
		return p.Prove(text).Marshal()
	}
	cosignedBy := func(witnesses ...note.Signer) []byte {
		return by(func(p *statementtest.Parties) { p.Witnesses = witnesses })
	}
	altered := func(change func(*proof.TLogProof)) []byte {
		p := honest.Prove(text)
		change(&p)
		return p.Marshal()
	}
	one := cosignedBy(w[0])
	lastLine := one[bytes.LastIndexByte(one[:len(one)-1], '\n')+1:]
	for _, c := range []struct {
		name   string
		proved []byte
		want   string
	}{
		{"all witnesses", cosignedBy(w...), ""},
		{"a quorum, and a witness that is not pinned", cosignedBy(w[2], stranger.Witnesses[1], w[0]), ""},
		{"no witness", cosignedBy(), "too few witnesses"},
		{"one witness", one, "too few witnesses"},
		{"one witness twice", slices.Concat(one, lastLine), "too few witnesses"},
		{"others under the witnesses' names", cosignedBy(stranger.Witnesses...), "too few witnesses"},
		{"another publisher", by(func(p *statementtest.Parties) { p.Publisher = stranger.Publisher }), "not signed by the publisher"},
		{"the log as publisher", by(func(p *statementtest.Parties) { p.Publisher = p.Log }), "not signed by the publisher"},
		{"another log", by(func(p *statementtest.Parties) { p.Log = stranger.Log }), "not one of the log"},
		{"no proof", honest.Sign(text), "no proof"},
		{"another statement's proof", altered(func(p *proof.TLogProof) { p.ExtraData = honest.Sign(strings.Replace(text, "number 7", "number 8", 1)) }), "not in the log"},
		{"another index", altered(func(p *proof.TLogProof) { p.Index = 0 }), "not in the log"},
		{"a negative index", altered(func(p *proof.TLogProof) { p.Index = 1<<63 + 1 }), "not in the log"},
		{"no path", altered(func(p *proof.TLogProof) { p.Hashes = nil }), "not in the log"},
		{"too long", append(cosignedBy(w...), make([]byte, statement.MaxProofBytes)...), "no proof"},
	} {
		s, err := verifierOf(honest).Verify(c.proved)
		if wantError(t, c.name, err, c.want); (s.Number == 7) != (c.want == "") {
			t.Errorf("%s: got statement %d", c.name, s.Number)
		}
	}
}

func TestAQuorumIsOverHalfOfDistinctWitnesses(t *testing.T) {
	p := statementtest.New().Pins
	w := p.Witnesses
	for _, c := range []struct {
		witnesses []string
		quorum    int
		want      string
	}{
		{w[:1], 1, ""},
		{nil, 0, "over half"},
		{w[:2], 1, "over half"},
		{w, 4, "over half"},
		{[]string{w[0], "other" + w[0]}, 2, "the key of another witness"},
		{[]string{p.Log}, 1, "the key of another witness, the log"},
		{[]string{"witness"}, 1, "malformed"},
	} {
		_, err := statement.NewVerifier(p.Key, p.Log, c.witnesses, c.quorum)
		wantError(t, strings.Join(c.witnesses, " "), err, c.want)
	}
}

func TestAStatementSaysOneThingInOneWay(t *testing.T) {
	for _, c := range [][3]string{
		{"v1", "v2", "newer Pawpaw"},
		{"platform sgx", "platform sgx\ndebug true", "unknown or malformed"},
		{"platform sgx", "platform sgx\nmaxEpsilon 100", "unknown or malformed"},
		{"platform sgx", "platform simulated\nplatform sgx", "twice"},
		{"platform sgx", "platform simulated", "needs a key"},
		{"number 7", "number 07", "another form"},
		{"number 7", "number 0", "its number"},
		{"2030-03-02", "2031-03-02", "366 days"},
		{"T12:00:00Z\nreason", "T12:00:00+01:00\nreason", "another form"},
		{"A new key", "A \u202enew key", "plain text"},
		{"measurement 1", "measurement A", "lower case"},
		{"2029-12-01", "2030-01-02", "starts after"},
		{"2030-02-01", "2029-12-01", "not in order"},
		{"issuer-key e2", "issuer-key e3", "ristretto255"},
		{"https://b.example", "http://b.example", "needs https"},
		{"https://b.example", "https://a.example@b.example", "no user name"},
		{"gateway-key 01\n", "", "go together"},
		{"gateway-key 01\n", "gateway-key 01", "another form"},
	} {
		_, err := statement.Parse(strings.Replace(text, c[0], c[1], 1))
		wantError(t, c[1], err, c[2])
	}
}

func TestAStatementChangesOnlyAPolicysMeasurements(t *testing.T) {
	s := pawtest.Must(statement.Parse(text))
	rule := trust.SGX{Measurements: []string{"old"}, TCBStatuses: []string{"SWHardeningNeeded"}, Advisories: []string{"a"}, MinEvaluation: 20, NotBefore: s.Issued}
	want := rule
	want.Measurements = s.Measurements
	got := pawtest.Must(s.Policy(trust.Policy{SGX: &rule, Simulated: &trust.Simulated{}, PostQuantum: true}))
	if !reflect.DeepEqual(got, trust.Policy{SGX: &want, PostQuantum: true}) || rule.Measurements[0] != "old" {
		t.Errorf("got the policy %+v with %+v", got, got.SGX)
	}
	shipped := map[string]trust.Policy{"sgx": {SGX: &rule}, "sgx-test": {SGX: &trust.SGX{TestRoot: "00"}}, "simulated": {Simulated: &trust.Simulated{}}}
	for s.Platform = range shipped {
		for platform, policy := range shipped {
			if _, err := s.Policy(policy); (err == nil) != (platform == s.Platform) {
				t.Errorf("a statement for %s on an app for %s: %v", s.Platform, platform, err)
			}
		}
	}
}

func TestConflictFindsTheFirstDayThatDiffers(t *testing.T) {
	r, found := rand.New(rand.NewPCG(19, 1)), 0
	draw := func() (s statement.Statement) {
		s.Expires = time.Unix(r.Int64N(20*24*60*60), 0)
		for day := r.Uint32N(8); day < 20; day += 1 + r.Uint32N(12) {
			s.Periods = append(s.Periods, statement.Period{From: day, IssuerKey: []string{"a", "a", "a", "b"}[r.IntN(4)]})
		}
		return s
	}
	keyOn := func(s statement.Statement, day uint32) (key string) {
		for _, p := range s.Periods {
			if p.From <= day && day <= token.Day(s.Expires) {
				key = p.IssuerKey
			}
		}
		return key
	}
	for range 2000 {
		a, b, from := draw(), draw(), r.Uint32N(10)
		want := from
		for want < 20 && keyOn(a, want)+keyOn(b, want) != "ab" && keyOn(a, want)+keyOn(b, want) != "ba" {
			want++
		}
		if day, ok := a.Conflict(b, from); ok != (want < 20) || ok && day != want {
			t.Fatalf("%+v and %+v from %d: got %d, %t; want %d", a, b, from, day, ok, want)
		} else if ok {
			found++
		}
	}
	if found < 200 || found > 1800 {
		t.Errorf("%d of the cases had a conflict", found)
	}
}

func FuzzParse(f *testing.F) {
	f.Add(text)
	f.Fuzz(func(t *testing.T, text string) {
		s, err := statement.Parse(text)
		if err != nil {
			return
		}
		if _, covered := s.On(token.Day(s.Issued)); !covered || s.Text() != text {
			t.Errorf("took %q as %+v", text, s)
		}
	})
}

func FuzzVerify(f *testing.F) {
	parties := statementtest.New()
	v, proved := verifierOf(parties), parties.Prove(text).Marshal()
	// The keys are new in each process, so an input is a change to the proof.
	f.Add(uint16(0), uint8(0), []byte{})
	f.Add(uint16(len(proved)-100), uint8(3), []byte("\n\n"))
	f.Fuzz(func(t *testing.T, at uint16, cut uint8, insert []byte) {
		from := int(at) % len(proved)
		if s, err := v.Verify(slices.Concat(proved[:from], insert, proved[min(len(proved), from+int(cut)):])); err == nil && s.Text() != text {
			t.Errorf("took %+v", s)
		}
	})
}
