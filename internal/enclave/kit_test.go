package enclave_test

import (
	"crypto/rand"
	"slices"
	"testing"

	"google.golang.org/protobuf/proto"

	"github.com/pawpaw-fa/pawpaw/internal/enclave"
	"github.com/pawpaw-fa/pawpaw/internal/enclave/keeper"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/attest/simulated"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/histogram"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/plaintext"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/plan"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/report"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
	enclavev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/enclave/v1"
	planv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/plan/v1"
)

const (
	counted   = enclavev1.Verdict_VERDICT_COUNTED
	duplicate = enclavev1.Verdict_VERDICT_DUPLICATE
	malformed = enclavev1.Verdict_VERDICT_MALFORMED
)

// sums is a shape of open keys with one sum, to which a report adds at most 10.
func sums() *planv1.Shape {
	return &planv1.Shape{MaxKeyBytes: 8, MaxKeys: 2, Blocks: []*planv1.Block{{Slots: 1, Norm: 10, SlotBound: 10, Weight: 1}}}
}

func exact(releases uint32) *planv1.Privacy {
	return &planv1.Privacy{Model: planv1.Model_MODEL_NO_DP, Releases: releases, LastShare: 1 / float64(releases)}
}

func central(releases uint32) *planv1.Privacy {
	return &planv1.Privacy{Model: planv1.Model_MODEL_CENTRAL_DP, Epsilon: 1, Delta: 1e-8, Releases: releases, LastShare: 1 / float64(releases)}
}

func newPlan(shape *planv1.Shape, privacy *planv1.Privacy) *plan.Plan {
	return pawtest.Must(plan.New(&planv1.Plan{Version: plan.Version, Recipe: []byte(rand.Text()), Shape: shape, Privacy: privacy}))
}

func newKeeper() keeper.Keeper { return keeper.NewLocal(keeper.Memory{}) }

func newEnclave(k keeper.Keeper) *enclave.Enclave {
	return enclave.New(pawtest.Must(simulated.New()), k)
}

// A host drives one session, as the orchestrator would.
type host struct {
	t       testing.TB
	e       *enclave.Enclave
	plan    *plan.Plan
	session []byte
	sealer  *report.Sealer
	// ids are those of the counted reports.
	ids []byte
}

func load(t testing.TB, e *enclave.Enclave, p *plan.Plan) *host {
	return loadPart(t, e, p, &enclavev1.LoadRequest{})
}

func loadPart(t testing.TB, e *enclave.Enclave, p *plan.Plan, req *enclavev1.LoadRequest) *host {
	t.Helper()
	req.Plan, req.Create = p.Bytes, true
	res, err := e.Load(t.Context(), req)
	pawtest.OK(t, err)
	return &host{t: t, e: e, plan: p, session: res.GetSession(), sealer: pawtest.Must(report.NewSealer(p, report.SuiteX25519, res.GetKeys()[0].GetPublicKey()))}
}

// report seals one key, with a value if the plan has a sum.
func (h *host) report(key string, value int64) []byte {
	entry := plaintext.Entry{Key: key}
	if len(h.plan.Shape.GetBlocks()) > 0 {
		entry.Blocks = [][]plaintext.Cell{{{Value: value}}}
	}
	return h.sealed(entry)
}

func (h *host) sealed(entries ...plaintext.Entry) []byte {
	return pawtest.Must(h.sealer.Seal(pawtest.Must(plaintext.Marshal(h.plan, entries))))
}

func (h *host) ingest(reports ...[]byte) []enclavev1.Verdict {
	h.t.Helper()
	res, err := h.e.Ingest(h.t.Context(), &enclavev1.IngestRequest{Session: h.session, Reports: reports})
	pawtest.OK(h.t, err)
	for i, verdict := range res.GetVerdicts() {
		if id := report.IDOf(reports[i]); verdict == counted {
			h.ids = append(h.ids, id[:]...)
		}
	}
	return res.GetVerdicts()
}

func (h *host) want(verdict enclavev1.Verdict, reports ...[]byte) {
	h.t.Helper()
	if got := h.ingest(reports...); !slices.Equal(got, slices.Repeat([]enclavev1.Verdict{verdict}, len(reports))) {
		h.t.Fatalf("got %v, want all %v", got, verdict)
	}
}

func (h *host) seal(last bool) ([]byte, error) {
	res, err := h.e.SealRelease(h.t.Context(), &enclavev1.SealReleaseRequest{Session: h.session, Last: last})
	return res.GetSealed(), err
}

func (h *host) open(sealed []byte) ([]byte, error) {
	res, err := h.e.OpenRelease(h.t.Context(), &enclavev1.OpenReleaseRequest{Sealed: sealed})
	return res.GetHistogram(), err
}

func (h *host) release(last bool) *planv1.Histogram {
	var released planv1.Histogram
	pawtest.OK(h.t, proto.Unmarshal(pawtest.Must(h.open(pawtest.Must(h.seal(last)))), &released))
	return &released
}

// totals makes the last release, and returns each key's devices and sum.
func (h *host) totals() map[string][2]int64 {
	totals := map[string][2]int64{}
	for _, b := range h.release(true).GetBuckets() {
		sum, _, err := histogram.ParseSum(b.GetSums())
		totals[string(b.GetKey())] = [2]int64{b.GetDevices(), pawtest.Must(sum, err).Big().Int64()}
	}
	return totals
}

func (h *host) snapshot() []byte {
	return pawtest.Must(h.e.Snapshot(h.t.Context(), &enclavev1.SnapshotRequest{Session: h.session})).GetSealed()
}

func (h *host) restore(ids, snapshot []byte) error {
	h.ids = slices.Clone(ids)
	_, err := h.e.Restore(h.t.Context(), &enclavev1.RestoreRequest{Session: h.session, Ids: ids, Snapshot: snapshot})
	return err
}

func (h *host) merge(snapshot []byte) error {
	_, err := h.e.Merge(h.t.Context(), &enclavev1.MergeRequest{Session: h.session, Snapshot: snapshot})
	return err
}

func flipped(b []byte, at int) []byte {
	b = slices.Clone(b)
	b[at] ^= 1
	return b
}
