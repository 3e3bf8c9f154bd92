package sgx_test

import (
	"bytes"
	"crypto/sha256"
	"slices"
	"strings"
	"testing"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/pawpaw-fa/pawpaw/internal/protocol/attest/sgx"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
	"github.com/pawpaw-fa/pawpaw/internal/test/sgxtest"
	attestv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/attest/v1"
	"github.com/pawpaw-fa/pawpaw/trust"
)

var (
	issued = pawtest.NewClock().Now()
	digest = sha256.Sum256([]byte("data"))
)

// A scene is everything that goes into a decision. A new one is accepted.
type scene struct {
	*sgxtest.Authority
	machine    *sgxtest.Machine
	collateral *attestv1.Collateral
	policy     trust.SGX
	now        time.Time
	platform   string
	data       []byte
}

func newScene() *scene {
	a := sgxtest.NewAuthority()
	return &scene{Authority: a, machine: a.NewMachine(), collateral: a.Collateral(issued), policy: a.Policy(), now: issued, platform: sgx.TestName, data: digest[:]}
}

func (s *scene) evidence() *attestv1.Evidence {
	return &attestv1.Evidence{Platform: s.platform, Quote: s.machine.Quote(s.data), Collateral: s.collateral}
}

func (s *scene) revoke(k sgxtest.Key) {
	s.Revoke(k)
	s.collateral = s.Collateral(issued)
}

// reword has the authority itself sign a changed document.
func (s *scene) reword(d **attestv1.SignedDocument, from, to string) {
	*d = s.TCBSigner.Document(bytes.Replace((*d).GetBody(), []byte(from), []byte(to), 1))
}

// recertify gives the machine a new PCK key with the same extension.
func (s *scene) recertify(issuer sgxtest.Key, ca bool, notAfter time.Time) {
	template := sgxtest.Named("Intel SGX PCK Certificate", ca)
	template.ExtraExtensions, template.NotAfter = s.machine.Chain[0].Extensions[len(s.machine.Chain[0].Extensions)-1:], notAfter
	s.machine.Chain[0] = issuer.Issue(template)
}

func TestWhatIsRefused(t *testing.T) {
	old, stranger := issued.Add(-sgxtest.Lifetime), sgxtest.NewAuthority()
	for _, c := range []struct {
		want   string
		change func(*scene)
	}{
		{"not the trusted one", func(s *scene) { s.policy.TestRoot, s.platform = "", sgx.Name }},
		{"not the trusted one", func(s *scene) { s.machine = stranger.NewMachine() }},
		{`platform "sgx"`, func(s *scene) { s.platform = sgx.Name }},
		{"debug mode", func(s *scene) { s.machine.Debug() }},
		{"measurement", func(s *scene) { s.machine.Enclave[64]++ }},
		{"followed by zeros", func(s *scene) { s.data = append(digest[:], 1) }},

		{"PCK certificate is not signed", func(s *scene) { s.recertify(stranger.PCKAuthority, false, time.Time{}) }},
		{"PCK certificate expired", func(s *scene) { s.recertify(s.PCKAuthority, false, issued) }},
		{"not a PCK certificate", func(s *scene) { s.recertify(s.PCKAuthority, true, time.Time{}) }},
		{"authority's certificate is not signed", func(s *scene) {
			s.machine, s.collateral.PckCrl = stranger.NewMachine(), stranger.List(stranger.PCKAuthority, issued)
			s.machine.Chain[2] = s.Root
		}},
		{"SGX extension", func(s *scene) { s.machine.Chain[0] = s.TCBSigner }},
		{"PCK certificate is revoked", func(s *scene) { s.revoke(s.machine.Chain[0]) }},
		{"authority's certificate is revoked", func(s *scene) { s.revoke(s.PCKAuthority) }},
		{"signing certificate is revoked", func(s *scene) { s.revoke(s.TCBSigner) }},

		{"without collateral", func(s *scene) { s.collateral = nil }},
		{"lacks a revocation list", func(s *scene) { s.collateral.RootCrl = nil }},
		{"lacks a revocation list", func(s *scene) { s.collateral.PckCrl = nil }},
		{"not signed by its authority", func(s *scene) { s.collateral.PckCrl = s.collateral.RootCrl }},
		{"not signed by its authority", func(s *scene) { s.collateral.RootCrl = stranger.List(stranger.Root, issued) }},
		{"root's revocation list expired", func(s *scene) { s.collateral.RootCrl = s.List(s.Root, old) }},
		{"PCK revocation list expired", func(s *scene) { s.collateral.PckCrl = s.List(s.PCKAuthority, old) }},
		{"TCB info expired", func(s *scene) { s.collateral.TcbInfo = s.Collateral(old).TcbInfo }},
		{"identity expired", func(s *scene) { s.collateral.QeIdentity = s.Collateral(old).QeIdentity }},
		{"not valid until", func(s *scene) { s.now = issued.Add(-time.Second) }},
		{"expired", func(s *scene) { s.policy.NotBefore = issued.Add(sgxtest.Lifetime) }},
		{"not signed by the TCB signing key", func(s *scene) { s.collateral.TcbInfo = s.machine.Chain[0].Document(s.collateral.TcbInfo.Body) }},
		{"not signed by the TCB signing key", func(s *scene) { s.collateral.TcbInfo = s.PCKAuthority.Document(s.collateral.TcbInfo.Body) }},
		{"signing certificate is not signed", func(s *scene) { s.collateral.QeIdentity = stranger.Collateral(issued).QeIdentity }},
		{"not for SGX", func(s *scene) { s.collateral.TcbInfo = s.collateral.QeIdentity }},
		{"not for SGX", func(s *scene) { s.reword(&s.collateral.TcbInfo, `"SGX"`, `"TDX"`) }},
		{"not for SGX", func(s *scene) { s.reword(&s.collateral.TcbInfo, `"tcbType":0`, `"tcbType":1`) }},
		{"not the quoting enclave's", func(s *scene) { s.reword(&s.collateral.QeIdentity, `"QE"`, `"QVE"`) }},
		{"another platform", func(s *scene) { s.reword(&s.collateral.TcbInfo, `"fmspc":"00`, `"fmspc":"01`) }},
		{"another platform", func(s *scene) { s.reword(&s.collateral.TcbInfo, `"pceId":"00`, `"pceId":"01`) }},

		{"not the one that Intel names", func(s *scene) { s.machine.QE[16]++ }},
		{"not the one that Intel names", func(s *scene) { s.machine.QE[48] |= 2 }},
		{"not the one that Intel names", func(s *scene) { s.machine.QE[48] &^= 0x10 }},
		{"not the one that Intel names", func(s *scene) { s.machine.QE[128]++ }},
		{"not the one that Intel names", func(s *scene) { s.machine.QE[256]++ }},
		{"does not vouch", func(s *scene) { s.machine.QE[383]++ }},
		{"is revoked", func(s *scene) { s.machine.QE[258] = sgxtest.Revoked }},
		{"is revoked", func(s *scene) { s.machine, s.policy.TCBStatuses = s.NewMachine(sgxtest.Revoked), []string{"Revoked"} }},
		{"below every", func(s *scene) { s.machine.QE[258] = sgxtest.BelowAll }},
		{"below every", func(s *scene) { s.machine = s.NewMachine(sgxtest.BelowAll) }},
		{"status SWHardeningNeeded", func(s *scene) { s.machine = s.NewMachine(sgxtest.SWHardeningNeeded) }},
		{"advisory TEST-SA-8", func(s *scene) {
			s.machine, s.policy.TCBStatuses, s.policy.Advisories = s.NewMachine(sgxtest.SWHardeningNeeded), []string{"SWHardeningNeeded"}, []string{"TEST-SA-1"}
		}},
		{"needs 18", func(s *scene) { s.policy.MinEvaluation = sgxtest.Evaluation + 1 }},
	} {
		t.Run(c.want, func(t *testing.T) {
			s := newScene()
			c.change(s)
			_, _, err := sgx.Accept(s.policy, s.evidence(), s.now)
			pawtest.WantError(t, err, c.want)
		})
	}
}

func TestWhatIsAccepted(t *testing.T) {
	for name, change := range map[string]func(*scene){
		"as it is":            func(*scene) {},
		"in the last second":  func(s *scene) { s.now = issued.Add(sgxtest.Lifetime - time.Second) },
		"another is revoked":  func(s *scene) { s.revoke(s.NewMachine().Chain[0]) },
		"a masked attribute":  func(s *scene) { s.machine.QE[56]++ },
		"a clock set to 1970": func(s *scene) { s.now, s.policy.NotBefore = time.Unix(0, 0), issued },
		"during an upgrade": func(s *scene) {
			s.policy.Measurements = []string{strings.Repeat("0", 64), strings.ToUpper(s.policy.Measurements[0])}
		},
		"a listed status": func(s *scene) {
			s.machine, s.policy.TCBStatuses, s.policy.Advisories = s.NewMachine(sgxtest.SWHardeningNeeded), []string{"SWHardeningNeeded"}, []string{"TEST-SA-8"}
		},
	} {
		s := newScene()
		change(s)
		data, valid, err := sgx.Accept(s.policy, s.evidence(), s.now)
		if err != nil || data != digest || !valid.From.Equal(issued) || !valid.Until.Equal(issued.Add(sgxtest.Lifetime)) {
			t.Errorf("%s: got %x, %v, %v", name, data, valid, err)
		}
	}
}

func TestTheWeakestPartDecidesTheStatus(t *testing.T) {
	s := newScene()
	want := func(status string, advisories ...string) {
		t.Helper()
		v := pawtest.Must(verify(s.machine.Quote(nil), s.collateral, sgx.OptionsUnder(s.policy, issued)))
		if v.Status != status || !slices.Equal(v.Advisories, advisories) {
			t.Errorf("got %s and %q, want %s and %q", v.Status, v.Advisories, status, advisories)
		}
	}
	for part := range 17 {
		svns := slices.Repeat([]int{255}, 17)
		svns[part] = sgxtest.ConfigurationNeeded
		s.machine = s.NewMachine(svns...)
		want("ConfigurationNeeded", "TEST-SA-7")
	}
	s.machine.QE[258] = sgxtest.UpToDate - 1
	want("OutOfDateConfigurationNeeded", "TEST-SA-6", "TEST-SA-7")
	s.machine = s.NewMachine()
	want("UpToDate")
	s.machine.QE[258] = sgxtest.OutOfDate
	want("OutOfDate", "TEST-SA-6")
}

func TestAQuoteOfAnotherLengthIsRefused(t *testing.T) {
	quote := newScene().machine.Quote(nil)
	longer := append(quote, 0)
	for n := range len(longer) + 1 {
		if _, err := sgx.Parse(longer[:n]); (err == nil) != (n == len(quote)) {
			t.Errorf("with %d of %d bytes, got %v", n, len(quote), err)
		}
	}
}

// The fuzzer's processes each have their own authority, so a quote passes only as the one that was signed.
func FuzzQuote(f *testing.F) {
	s := newScene()
	good := s.machine.Quote(digest[:])
	f.Add(good)
	f.Add(good[:500])
	f.Fuzz(func(t *testing.T, quote []byte) {
		q, err := sgx.Parse(quote)
		if err != nil {
			return
		}
		// Trusting the quote's own root takes the fuzzer past that check.
		o := sgx.OptionsUnder((&sgxtest.Authority{Root: sgxtest.Key{Certificate: q.Root}}).Policy(), issued)
		if _, err := q.Verify(s.collateral, o); err == nil && !bytes.Equal(quote[:432], good[:432]) {
			t.Error("a changed report passes")
		}
	})
}

// Whatever the authority signs must be read safely too, so the fuzzer gets its key.
func FuzzCollateral(f *testing.F) {
	s := newScene()
	q, o := pawtest.Must(sgx.Parse(s.machine.Quote(nil))), sgx.OptionsUnder(s.policy, issued)
	f.Add(pawtest.Must(proto.Marshal(s.collateral)), s.collateral.TcbInfo.Body, s.collateral.QeIdentity.Body)
	f.Fuzz(func(t *testing.T, encoded, tcb, qe []byte) {
		var raw attestv1.Collateral
		_ = proto.Unmarshal(encoded, &raw) // what was read before an error is input too
		if _, err := q.Verify(&raw, o); err == nil && !bytes.Equal(raw.TcbInfo.Body, s.collateral.TcbInfo.Body) {
			t.Error("changed TCB info passes")
		}
		signed := &attestv1.Collateral{TcbInfo: s.TCBSigner.Document(tcb), QeIdentity: s.TCBSigner.Document(qe), RootCrl: s.collateral.RootCrl, PckCrl: s.collateral.PckCrl}
		if v, err := q.Verify(signed, o); err == nil && (v.Status == "Revoked" || !v.Covers(issued)) {
			t.Errorf("got %+v", v)
		}
	})
}
