package verifier_test

import (
	"strings"
	"testing"

	"google.golang.org/protobuf/proto"

	"github.com/pawpaw-fa/pawpaw/internal/protocol/attest"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/attest/simulated"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/attest/verifier"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/plan"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/report"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
	"github.com/pawpaw-fa/pawpaw/internal/test/sgxtest"
	attestv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/attest/v1"
	"github.com/pawpaw-fa/pawpaw/trust"
)

var run = plan.RunID{1}

func attested(p attest.Platform, c *attestv1.Collateral) *attestv1.AttestedKey {
	key := pawtest.Must((&attest.Signer{Platform: p}).Attest(run, report.SuiteX25519, make([]byte, 32)))
	key.Evidence.Collateral = c
	return key
}

func TestAKeyIsBoundToItsRunSuiteAndEnclave(t *testing.T) {
	clock, a := pawtest.NewClock(), sgxtest.NewAuthority()
	for _, p := range []attest.Platform{pawtest.Must(simulated.New()), a.NewMachine().Platform(nil, clock.Now)} {
		policy := pawtest.Must(verifier.PolicyFor(p.Describe()))
		v, good, other := verifier.New(policy, clock.Now), attested(p, a.Collateral(clock.Now())), attested(p, nil)
		pawtest.OK(t, v.Verify(run, good))
		pawtest.WantError(t, v.Verify(plan.RunID{2}, good), "another plan or key")
		for want, change := range map[string]func(*attestv1.AttestedKey){
			"another plan or key": func(k *attestv1.AttestedKey) { k.PublicKey[0]++ },
			"another plan":        func(k *attestv1.AttestedKey) { k.Signature = other.Signature },
			"another signing key": func(k *attestv1.AttestedKey) {
				k.Signature, k.Evidence.SigningKey = other.Signature, other.Evidence.SigningKey
			},
			"signing key": func(k *attestv1.AttestedKey) { k.Evidence.SigningKey = nil },
			"platform":    func(k *attestv1.AttestedKey) { k.Evidence = nil },
		} {
			changed := proto.CloneOf(good)
			change(changed)
			pawtest.WantError(t, v.Verify(run, changed), want)
		}
		policy.PostQuantum, good.Suite = true, uint32(report.SuiteHybrid)
		pawtest.WantError(t, verifier.New(policy, clock.Now).Verify(run, good), "another plan or key")
	}
}

func TestEvidenceIsVerifiedOnceForAsLongAsItHolds(t *testing.T) {
	clock, a := pawtest.NewClock(), sgxtest.NewAuthority()
	machine, policy := a.NewMachine(), a.Policy()
	v, key := verifier.New(trust.Policy{SGX: &policy}, clock.Now), attested(machine.Platform(nil, clock.Now), a.Collateral(clock.Now()))
	// Reading the certificates alone takes hundreds of allocations.
	if n := testing.AllocsPerRun(5, func() { pawtest.OK(t, v.Verify(run, key)) }); n > 30 {
		t.Errorf("verifying again takes %g allocations", n)
	}
	a.Revoke(machine.Chain[0])
	newer := proto.CloneOf(key)
	newer.Evidence.Collateral = a.Collateral(clock.Now())
	pawtest.WantError(t, v.Verify(run, newer), "revoked")
	clock.Advance(sgxtest.Lifetime)
	pawtest.WantError(t, v.Verify(run, key), "expired")
}

func TestMistakesInAPolicyAreNamed(t *testing.T) {
	good := []string{strings.Repeat("a", 64)}
	for want, policy := range map[string]trust.Policy{
		"no SGX measurement": {SGX: &trust.SGX{}},
		`"abc" is not 64`:    {SGX: &trust.SGX{Measurements: []string{"abc"}}},
		`"intel" is not 64`:  {SGX: &trust.SGX{Measurements: good, TestRoot: "intel"}},
		`status "Revoked"`:   {SGX: &trust.SGX{Measurements: good, TCBStatuses: []string{"Revoked"}}},
		`"" is not 64`:       {Simulated: &trust.Simulated{Measurements: good}},
	} {
		pawtest.WantError(t, policy.Check(), want)
	}
}
