package js

import (
	"bytes"
	"crypto/sha256"
	"crypto/x509"
	"crypto/x509/pkix"
	"math/rand/v2"
	"slices"
	"testing"
	"testing/cryptotest"
	"time"

	"github.com/pawpaw-fa/pawpaw/internal/protocol/attest/sgx"
	"github.com/pawpaw-fa/pawpaw/internal/test/sgxtest"
	attestv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/attest/v1"
	"github.com/pawpaw-fa/pawpaw/trust"
)

// A quoteWorld is an authority and a machine, which a fault may change before they sign.
type quoteWorld struct {
	*sgxtest.Authority
	machine *sgxtest.Machine
	data    []byte
	// late changes the collateral, and has it signed again.
	late func(*attestv1.Collateral)
}

func quoteFaults(r *rand.Rand) (faults []func(*quoteWorld)) {
	const processor, signing = "Intel SGX PCK Processor CA", "Intel SGX TCB Signing"
	issue := func(by sgxtest.Key, c x509.Certificate, change func(*x509.Certificate)) sgxtest.Key {
		change(&c)
		return by.Issue(c)
	}
	for _, change := range []func(*x509.Certificate){
		func(c *x509.Certificate) { c.NotAfter = quoteDay.Add(time.Hour) },
		func(c *x509.Certificate) { c.Subject.CommonName = "Intel SGX PCK Platform CA" },
		func(c *x509.Certificate) { c.Subject.CommonName = "Intel" },
		func(c *x509.Certificate) {
			c.ExtraExtensions = append(c.ExtraExtensions, pkix.Extension{Id: []int{1, 2, 3}, Critical: true, Value: []byte{5, 0}})
		},
	} {
		faults = append(faults,
			func(w *quoteWorld) { w.TCBSigner = issue(w.Root, sgxtest.Named(signing, false), change) },
			func(w *quoteWorld) {
				w.PCKAuthority = issue(w.Root, sgxtest.Named(processor, true), change)
				w.machine = w.NewMachine()
			})
	}
	// The PCK certificate is issued again, with its extension.
	reissue := func(w *quoteWorld, by sgxtest.Key, ca bool) {
		w.machine.Chain[0] = issue(by, sgxtest.Named("PCK", ca), func(c *x509.Certificate) {
			c.ExtraExtensions = slices.DeleteFunc(slices.Clone(w.machine.Chain[0].Extensions), func(e pkix.Extension) bool { return !e.Id.Equal(sgx.ExtensionOID) })
		})
	}
	for _, edit := range [][2]string{
		{`"00906ED50000"`, `"00906ED50001"`}, {`"00906ED50000"`, `"00906ed50000"`}, {`"pceId":"0000"`, `"pceId":"0001"`}, {`"pceId":"0000"`, `"pceId":"000"`},
		{`"SGX"`, `"TDX"`}, {`"QE"`, `"QVE"`}, {`"version":3`, `"version":2`}, {`"version":2`, `"version":2.0`}, {`"version":3`, `"version":"3"`},
		{`"tcbType":0`, `"TCBTYPE":1`}, {`"tcbType":0`, `"tcbType":null,"more":[1.5,"a\":"]`}, {`"advisoryIDs"`, `"ADVISORYids"`}, {`"isvprodid":1`, `"isvprodid":2`},
		{`"FFFFFFFF"`, `"FFFFFF"`}, {`Number":17,"misc`, `Number":16,"misc`}, {`{"svn":9},`, ``}, {`"UpToDate"`, `"Unheard"`}, {`"2030-03-31T00:00:00Z"`, `"2030-03-01T03:00:00+02:00"`},
		{`"2030-03-01T`, `"2030-02-30T`}, {`{"id"`, "\ufeff{\"id\""},
	} {
		faults = append(faults, func(w *quoteWorld) {
			w.late = func(c *attestv1.Collateral) {
				for _, d := range []**attestv1.SignedDocument{&c.TcbInfo, &c.QeIdentity} {
					*d = w.TCBSigner.Document(bytes.ReplaceAll((*d).GetBody(), []byte(edit[0]), []byte(edit[1])))
				}
			}
		})
	}
	for _, late := range []func(*quoteWorld, *attestv1.Collateral){
		func(_ *quoteWorld, c *attestv1.Collateral) { c.RootCrl = nil },
		func(_ *quoteWorld, c *attestv1.Collateral) { c.PckCrl = c.GetRootCrl() },
		func(_ *quoteWorld, c *attestv1.Collateral) { c.QeIdentity = nil },
		func(_ *quoteWorld, c *attestv1.Collateral) { c.TcbInfo.Body = append(c.TcbInfo.Body, ' ') },
		func(w *quoteWorld, c *attestv1.Collateral) {
			c.TcbInfo = w.machine.Chain[0].Document(c.GetTcbInfo().GetBody())
		},
		func(w *quoteWorld, c *attestv1.Collateral) {
			c.PckCrl = w.List(w.PCKAuthority, quoteDay.Add(-sgxtest.Lifetime))
		},
		func(w *quoteWorld, c *attestv1.Collateral) { c.RootCrl = w.List(sgxtest.NewAuthority().Root, quoteDay) },
		func(w *quoteWorld, c *attestv1.Collateral) {
			signer := w.Root.Issue(sgxtest.Named(signing, false))
			w.Revoke(signer)
			c.QeIdentity, c.RootCrl = signer.Document(c.GetQeIdentity().GetBody()), w.List(w.Root, quoteDay)
		},
	} {
		faults = append(faults, func(w *quoteWorld) { w.late = func(c *attestv1.Collateral) { late(w, c) } })
	}
	return append(faults,
		func(w *quoteWorld) { w.Revoke(w.machine.Chain[0]) },
		func(w *quoteWorld) { w.Revoke(w.PCKAuthority) },
		func(w *quoteWorld) { w.Revoke(w.TCBSigner) },
		func(w *quoteWorld) { w.Revoke(w.NewMachine().Chain[0]) },
		func(w *quoteWorld) { w.machine.Debug() },
		func(w *quoteWorld) {
			w.machine = w.NewMachine(sgxtest.ConfigurationNeeded)
			w.machine.QE[258] = sgxtest.OutOfDate
		},
		func(w *quoteWorld) { w.machine.QE[quotePick(r, 16, 128, 256)] ^= 2 },
		func(w *quoteWorld) { w.machine.QE[48] ^= quotePick[byte](r, 1, 2, 4) },
		func(w *quoteWorld) { w.machine.QE[383] = 1 },
		func(w *quoteWorld) { w.data = append(w.data, 1) },
		func(w *quoteWorld) { w.data = make([]byte, sha256.Size) },
		func(w *quoteWorld) { w.machine = sgxtest.NewAuthority().NewMachine() },
		func(w *quoteWorld) { w.machine.Chain[0] = sgxtest.NewAuthority().NewMachine().Chain[0] },
		func(w *quoteWorld) { w.machine.Chain[0] = w.PCKAuthority.Issue(sgxtest.Named("PCK", false)) },
		func(w *quoteWorld) { reissue(w, w.PCKAuthority, true) },
		func(w *quoteWorld) { // a key that is no authority plays one
			w.machine.Chain[1] = w.Root.Issue(sgxtest.Named(processor, false))
			reissue(w, w.machine.Chain[1], false)
		},
		func(w *quoteWorld) { w.TCBSigner = w.Root.Issue(sgxtest.Named(signing, true)) },
		func(w *quoteWorld) { w.TCBSigner = sgxtest.NewAuthority().TCBSigner },
	)
}

func TestQuotesOfATestAuthority(t *testing.T) {
	sdk(t)
	cryptotest.SetGlobalRandom(t, 1)
	r := rand.New(rand.NewPCG(3, 3))
	var cases []quoteCase
	faults := quoteFaults(r)
	for i := range len(faults) + 80 {
		w := &quoteWorld{Authority: sgxtest.NewAuthority(), data: quoteBinding[:], late: func(*attestv1.Collateral) {}}
		policy := w.Policy()
		c := quoteCase{Trust: trust.Policy{SGX: &policy}}
		if i < len(faults) {
			// This machine has an advisory that the policy accepts.
			w.machine, policy.TCBStatuses, policy.MinEvaluation = w.NewMachine(sgxtest.SWHardeningNeeded), []string{"SWHardeningNeeded"}, sgxtest.Evaluation
			faults[i](w)
		} else {
			svns := slices.Repeat([]int{sgxtest.UpToDate + r.IntN(200)}, 17)
			svns[quotePick(r, 16, r.IntN(16))] = sgxtest.BelowAll + r.IntN(7)
			w.machine, c.Trust = w.NewMachine(svns...), quoteVaried(r, policy, quoteDay, "TEST-SA-8", "TEST-SA-7", "TEST-SA-6")
			w.machine.QE[258] = byte(sgxtest.BelowAll + r.IntN(12))
		}
		signed := w.Collateral(quoteDay)
		w.late(signed)
		key := quoteKey(1, sgx.TestName, w.machine.Quote(w.data), signed)
		c.add(key, quoteTimes(r, quoteDay, quoteDay.Add(sgxtest.Lifetime))...)
		cases = append(cases, c)
	}
	a := sgxtest.NewAuthority()
	cases = append(cases, quoteFlipped(r, trust.Policy{SGX: new(a.Policy())}, quoteKey(1, sgx.TestName, a.NewMachine().Quote(quoteBinding[:]), a.Collateral(quoteDay)), quoteDay, 200))
	quoteCompare(t, cases, "<>", "PCK certificate is revoked", "authority's certificate is revoked", "signing certificate is revoked", "debug mode", "another platform",
		"below every", "enclave is revoked", "status OutOfDate,", "status OutOfDateConfigurationNeeded", "the advisory", "TCB evaluation", "the measurement", "not the trusted one",
		"list expired", "certificate expired", "not valid until", "not the one that Intel names", "does not vouch", "not a digest", "TCB signing key", "authority above it",
		"by its authority", "lacks a", "SGX extension", "not a PCK certificate", "not version 3", "not version 2", "signature on the TCB info", "reading the TCB info")
}
