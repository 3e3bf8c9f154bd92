package runlist_test

import (
	"os"
	"slices"
	"testing"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/pawpaw-fa/pawpaw/internal/protocol/attest"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/attest/simulated"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/attest/verifier"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/plan"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/report"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/runlist"
	"github.com/pawpaw-fa/pawpaw/internal/server/collateral"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
	"github.com/pawpaw-fa/pawpaw/internal/test/sgxtest"
	attestv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/attest/v1"
	devicev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/device/v1"
)

// pack lists a run for each key.
func pack(keys ...*attestv1.AttestedKey) *devicev1.ListRunsResponse {
	var p runlist.Packer
	var runs []*devicev1.Run
	for _, key := range keys {
		key = proto.CloneOf(key)
		key.EvidenceNumber, key.Evidence = pawtest.Must(p.Add(key.GetEvidence())), nil
		runs = append(runs, &devicev1.Run{Keys: []*attestv1.AttestedKey{key}})
	}
	return &devicev1.ListRunsResponse{Runs: runs, Evidence: p.Evidence, Pieces: p.Pieces}
}

func TestEnclavesShareCertificatesAndCollateral(t *testing.T) {
	a := sgxtest.NewAuthority()
	c, one, two := a.Collateral(time.Now()), a.NewMachine(), a.NewMachine()
	var keys []*attestv1.AttestedKey
	for _, quote := range [][]byte{one.Quote([]byte{1}), one.Quote([]byte{2}), two.Quote(nil)} {
		keys = append(keys, &attestv1.AttestedKey{Evidence: &attestv1.Evidence{Platform: "sgx-test", Quote: quote, Collateral: c}})
	}
	keys = append(keys, keys[0])
	// A quote has 1,052 bytes before its certificates.
	for i, most := range []int{1052 + 100, 1052 + 100 + len(two.Chain[0].PEM()), 10} {
		if added := proto.Size(pack(keys[:i+2]...)) - proto.Size(pack(keys[:i+1]...)); added > most {
			t.Errorf("key %d added %d bytes, want at most %d", i+2, added, most)
		}
	}
	list := pack(keys...)
	pawtest.OK(t, runlist.Unpack(list))
	for i, run := range list.GetRuns() {
		if !proto.Equal(run.GetKeys()[0].GetEvidence(), keys[i].GetEvidence()) {
			t.Errorf("run %d has other evidence", i)
		}
	}
}

func TestTheSizeOfRealEvidence(t *testing.T) {
	dir := pawtest.Testdata(t, "sgx/a")
	first := &attestv1.Evidence{
		Platform: "sgx", SigningKey: make([]byte, 32),
		Quote: pawtest.Must(os.ReadFile(dir + "/quote.bin")), Collateral: pawtest.Must(collateral.Read(dir + "/collateral.json")),
	}
	second := proto.CloneOf(first)
	second.Quote[400]++
	second.SigningKey[0]++
	one := proto.Size(pack(&attestv1.AttestedKey{Evidence: first}))
	added := proto.Size(pack(&attestv1.AttestedKey{Evidence: first}, &attestv1.AttestedKey{Evidence: second})) - one
	if t.Logf("one enclave takes %d bytes, and another on its machine %d", one, added); one > 12_500 || added > 1250 {
		t.Error("that is too many")
	}
}

func TestASmallListCannotSwell(t *testing.T) {
	piece := pawtest.Must(proto.Marshal(&attestv1.Evidence{Quote: make([]byte, 200<<10)}))
	for _, evidence := range [][]*devicev1.SharedEvidence{
		{{Pieces: []uint32{1}}},
		{{Pieces: []uint32{0, 0}}},
		slices.Repeat([]*devicev1.SharedEvidence{{Pieces: []uint32{0}}}, 100),
	} {
		pawtest.WantError(t, runlist.Unpack(&devicev1.ListRunsResponse{Evidence: evidence, Pieces: [][]byte{piece}}), "malformed or too large")
	}
}

func FuzzList(f *testing.F) {
	clock, a, imitation := pawtest.NewClock(), sgxtest.NewAuthority(), pawtest.Must(simulated.New())
	policy, sgxPolicy := simulated.Policy(imitation.Describe()), a.Policy()
	policy.SGX = &sgxPolicy
	signed := []byte("the only key that was signed")
	for _, p := range []attest.Platform{imitation, a.NewMachine().Platform(nil, clock.Now)} {
		key := pawtest.Must((&attest.Signer{Platform: p}).Attest(plan.RunID{}, report.SuiteX25519, signed))
		key.Evidence.Collateral = a.Collateral(clock.Now())
		f.Add(pawtest.Must(proto.Marshal(pack(key))))
	}
	v := verifier.New(policy, clock.Now)
	f.Fuzz(func(t *testing.T, encoded []byte) {
		var list devicev1.ListRunsResponse
		if proto.Unmarshal(encoded, &list) != nil || runlist.Unpack(&list) != nil {
			return
		}
		for _, run := range list.GetRuns() {
			for _, key := range run.GetKeys() {
				if v.Verify(plan.RunID{}, key) == nil && !slices.Equal(key.GetPublicKey(), signed) {
					t.Errorf("the key %x passes", key.GetPublicKey())
				}
			}
		}
	})
}
