package js

import (
	"crypto/ecdh"
	"crypto/ed25519"
	"crypto/hpke"
	"encoding/hex"
	"math/rand/v2"
	"os"
	"slices"
	"strings"
	"testing"
	"testing/cryptotest"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/pawpaw-fa/pawpaw/internal/protocol/attest"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/attest/sgx"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/attest/simulated"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/attest/verifier"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/plan"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/report"
	"github.com/pawpaw-fa/pawpaw/internal/server/collateral"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
	attestv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/attest/v1"
	"github.com/pawpaw-fa/pawpaw/trust"
)

// A quoteCase is some keys for one verifier to judge in turn.
type quoteCase struct {
	Trust trust.Policy
	Steps []quoteStep
	// damaged says that bits were flipped, so that the two SDKs may stop at different checks.
	damaged bool
}

type quoteStep struct {
	Now      int64
	Run, Key []byte
}

var (
	quoteRun     = plan.RunID{1}
	quoteSigner  = ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize))
	quoteBinding = attest.Binding(quoteSigner[ed25519.SeedSize:])
	quoteDay     = time.Date(2030, time.March, 1, 0, 0, 0, 0, time.UTC)
)

// quoteKey returns a run's key that the signer of some evidence vouches for.
func quoteKey(suite report.Suite, platform string, quote []byte, c *attestv1.Collateral) *attestv1.AttestedKey {
	kem := []hpke.KEM{hpke.DHKEM(ecdh.X25519()), hpke.MLKEM768X25519()}[suite-1]
	public := pawtest.Must(kem.DeriveKeyPair(make([]byte, 32))).PublicKey().Bytes()
	return &attestv1.AttestedKey{
		Suite: uint32(suite), PublicKey: public, Signature: ed25519.Sign(quoteSigner, attest.Statement(quoteRun, suite, public)),
		Evidence: &attestv1.Evidence{Platform: platform, Quote: quote, Collateral: c, SigningKey: quoteSigner[ed25519.SeedSize:]},
	}
}

func (c *quoteCase) add(key *attestv1.AttestedKey, times ...time.Time) {
	for _, at := range times {
		c.Steps = append(c.Steps, quoteStep{at.UnixMilli(), quoteRun[:], pawtest.Must(proto.Marshal(key))})
	}
}

// quoteFlipped returns a case in which a good key is cached, and then comes n times with one bit changed.
func quoteFlipped(r *rand.Rand, policy trust.Policy, key *attestv1.AttestedKey, at time.Time, n int) quoteCase {
	c, e := quoteCase{Trust: policy, damaged: true}, key.GetEvidence()
	c.add(key, at)
	tcb, qe, quote := e.GetCollateral().GetTcbInfo(), e.GetCollateral().GetQeIdentity(), e.GetQuote()
	parts := slices.DeleteFunc([][]byte{
		quote, quote, quote, quote[:min(len(quote), 1052)], quote[len(quote)-40:], e.GetSigningKey(), key.GetPublicKey(), key.GetSignature(),
		tcb.GetBody(), tcb.GetSignature(), tcb.GetSigner(), qe.GetBody(), qe.GetSigner(), e.GetCollateral().GetRootCrl(), e.GetCollateral().GetPckCrl(),
	}, func(b []byte) bool { return len(b) == 0 })
	for range n {
		part := quotePick(r, parts...)
		i, bit := r.IntN(len(part)), byte(1)<<r.IntN(8)
		part[i] ^= bit
		c.add(key, at)
		part[i] ^= bit
	}
	return c
}

func quotePick[T any](r *rand.Rand, among ...T) T { return among[r.IntN(len(among))] }

// quoteCompare wants the same verdicts and reasons of both SDKs, and that some reasons were given.
func quoteCompare(t *testing.T, cases []quoteCase, reasons ...string) {
	t.Helper()
	// A real quote vouches for no key of ours, which is the last thing to be found wrong with it.
	passes := func(reason string) bool { return reason == "" || reason == "the quote is for another signing key" }
	// Each SDK has its own words for what it cannot read.
	gist := func(reason string) string {
		if strings.HasPrefix(reason, "reading") {
			reason, _, _ = strings.Cut(reason, ":")
		}
		return reason
	}
	var given []string
	for i, answers := range ask[[]string](t, "quotes", cases) {
		var now time.Time
		v := verifier.New(cases[i].Trust, func() time.Time { return now })
		for j, step := range cases[i].Steps {
			key, want, got := &attestv1.AttestedKey{}, "", answers[j]
			pawtest.OK(t, proto.Unmarshal(step.Key, key))
			now = time.UnixMilli(step.Now)
			if err := v.Verify(plan.RunID(step.Run), key); err != nil {
				want = err.Error()
			}
			if passes(got) != passes(want) || (passes(got) || !cases[i].damaged) && gist(got) != gist(want) {
				t.Errorf("case %d, step %d: TypeScript says %q, and Go %q", i, j, got, want)
			}
			given = append(given, "<"+want+">")
		}
	}
	for _, reason := range reasons {
		if !slices.ContainsFunc(given, func(g string) bool { return strings.Contains(g, reason) }) {
			t.Errorf("no case gave %q", reason)
		}
	}
}

// quoteVaried returns a policy that is mostly as lenient as can be.
func quoteVaried(r *rand.Rand, p trust.SGX, at time.Time, advisories ...string) trust.Policy {
	some := func(all ...string) []string {
		return slices.DeleteFunc(slices.Clone(all), func(string) bool { return r.IntN(4) == 0 })
	}
	p.TCBStatuses = some("SWHardeningNeeded", "ConfigurationNeeded", "ConfigurationAndSWHardeningNeeded", "OutOfDate", "OutOfDateConfigurationNeeded")
	switch other := strings.Repeat("ab", 32); r.IntN(16) {
	case 0:
		p.Measurements = []string{other}
	case 1:
		p.Measurements, p.TestRoot = []string{other, strings.ToUpper(p.Measurements[0])}, strings.ToUpper(p.TestRoot)
	case 2:
		p.TestRoot = quotePick(r, "", other)
	case 3, 4:
		p.MinEvaluation = uint32(16 + r.IntN(4))
	case 5, 6:
		p.NotBefore = at.Add(time.Duration(r.Int64N(int64(45 * 24 * time.Hour)))).In(time.FixedZone("", 3600*(r.IntN(9)-4)))
	case 7, 8, 9, 10:
		p.Advisories = some(advisories...)
	}
	return trust.Policy{SGX: &p}
}

// quoteTimes returns a time inside a span, and then two about its ends.
func quoteTimes(r *rand.Rand, from, until time.Time) []time.Time {
	edge := func() time.Time {
		return quotePick(r, from, until).Add(quotePick(r, -time.Millisecond, 0, time.Hour, -time.Hour))
	}
	return []time.Time{from.Add(time.Hour), edge(), edge()}
}

func TestQuotesOfRealProcessors(t *testing.T) {
	sdk(t)
	t.Parallel()
	r, dir := rand.New(rand.NewPCG(1, 1)), pawtest.Testdata(t, "sgx")
	july := time.Date(2025, time.July, 1, 0, 0, 0, 0, time.UTC)
	a, b := pawtest.Must(os.ReadFile(dir+"/a/quote.bin")), pawtest.Must(os.ReadFile(dir+"/b/quote.bin"))
	ofA, ofB := pawtest.Must(collateral.Read(dir+"/a/collateral.json")), pawtest.Must(collateral.Read(dir+"/b"))
	parsed, key := pawtest.Must(sgx.Parse(a)), quoteKey(1, sgx.Name, a, ofA)
	span := pawtest.Must(parsed.CheckCollateral(ofA, july))
	policy := trust.SGX{Measurements: []string{hex.EncodeToString(parsed.Measurement())}, TCBStatuses: []string{"ConfigurationAndSWHardeningNeeded"}}
	others := quoteCase{Trust: trust.Policy{SGX: &policy}}
	others.add(quoteKey(1, sgx.Name, b, ofB), time.Unix(1671497404, 0), july)
	others.add(quoteKey(1, sgx.Name, b, ofA), july)
	cases := []quoteCase{others, quoteFlipped(r, others.Trust, key, july, 300)}
	for range 50 {
		c := quoteCase{Trust: quoteVaried(r, policy, july, "INTEL-SA-00289", "INTEL-SA-00615")}
		c.add(key, quoteTimes(r, span.From, span.Until)...)
		cases = append(cases, c)
	}
	quoteCompare(t, cases, "another signing key", "lacks a revocation list", "another platform", "expired", "not valid until", "TCB status", "the advisory", "TCB evaluation")
}

func TestQuotesOfTheSimulatedPlatform(t *testing.T) {
	sdk(t)
	cryptotest.SetGlobalRandom(t, 1)
	r, platform := rand.New(rand.NewPCG(2, 2)), pawtest.Must(simulated.New())
	var cases []quoteCase
	for _, suite := range report.Suites {
		policy := simulated.Policy(platform.Describe())
		policy.PostQuantum = suite == report.SuiteHybrid
		by := func(p *simulated.Platform, name string, data [32]byte) *attestv1.AttestedKey {
			return quoteKey(suite, name, pawtest.Must(p.Quote(data)).GetQuote(), nil)
		}
		c, good := quoteCase{Trust: policy}, by(platform, simulated.Name, quoteBinding)
		for _, key := range []*attestv1.AttestedKey{
			good, by(platform, sgx.Name, quoteBinding), by(platform, simulated.Name, [32]byte{}), by(pawtest.Must(simulated.New()), simulated.Name, quoteBinding),
			by(platform.Measuring([32]byte{1}), simulated.Name, quoteBinding), quoteKey(suite, simulated.Name, append(good.GetEvidence().GetQuote(), 0), nil),
		} {
			c.add(key, quoteDay)
		}
		cases = append(cases, c, quoteFlipped(r, policy, good, quoteDay, 50))
	}
	quoteCompare(t, cases, "<>", "the platform", "another signing key", "not signed", "the measurement", "malformed", "another plan or key")
}
