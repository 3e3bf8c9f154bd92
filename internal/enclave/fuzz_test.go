package enclave_test

import (
	"bytes"
	"net/http"
	"net/http/httptest"
	"slices"
	"testing"

	"connectrpc.com/connect/v2/connecthttp"
	"google.golang.org/protobuf/proto"

	"github.com/pawpaw-fa/pawpaw/internal/enclave/keeper"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/plan"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/report"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
	enclavev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/enclave/v1"
	planv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/plan/v1"
)

// fuzzPlan is the same in each of the fuzzer's processes.
var fuzzPlan = pawtest.Must(plan.New(&planv1.Plan{Version: plan.Version, Shape: sums(), Privacy: exact(2)}))

// fuzzKeeper already has the run, with a secret that is the same in each process, so that a seed sealed in one opens in another.
func fuzzKeeper() keeper.Keeper {
	return keeper.NewLocal(keeper.Memory{fuzzPlan.ID: {Secret: make([]byte, 32), Limit: 2}})
}

// twoReports returns a session with 3 under the key "a" and -4 under "b", and its reports.
func twoReports(f *testing.F) (*host, [][]byte) {
	h := load(f, newEnclave(fuzzKeeper()), fuzzPlan)
	reports := [][]byte{h.report("a", 3), h.report("b", -4)}
	h.want(counted, reports...)
	return h, reports
}

func FuzzSnapshot(f *testing.F) {
	h, _ := twoReports(f)
	f.Add(h.ids, h.snapshot())
	f.Fuzz(func(t *testing.T, ids, snapshot []byte) {
		next := load(t, newEnclave(fuzzKeeper()), fuzzPlan)
		if err := next.restore(ids, snapshot); err != nil || len(snapshot) == 0 {
			if _, err := next.seal(true); err == nil {
				t.Error("a session that is not restored can release")
			}
		} else if got := next.totals(); len(ids) != len(h.ids) || len(got) != 2 || got["a"] != [2]int64{1, 3} || got["b"] != [2]int64{1, -4} {
			t.Errorf("a changed snapshot gives %v", got)
		}
	})
}

func FuzzSnapshotBody(f *testing.F) {
	h, _ := twoReports(f)
	snapshot := h.snapshot()
	body := h.e.Unseal(h.session, snapshot)
	f.Add(uint8(2), body)
	f.Add(uint8(2), body[:len(body)-1])
	f.Add(uint8(1), []byte{1, 1, 2, 1, 'a', 1, 0, 0, 6})
	f.Fuzz(func(t *testing.T, version uint8, body []byte) {
		next := load(t, newEnclave(fuzzKeeper()), fuzzPlan)
		restoreErr := next.restore(h.ids, h.e.Reseal(h.session, snapshot, version, body))
		if _, err := next.seal(true); (err == nil) != (restoreErr == nil) {
			t.Errorf("restoring gave %v, and then a release %v", restoreErr, err)
		}
	})
}

// FuzzProtocol gives any bytes to any method, with the name of a live session put in.
func FuzzProtocol(f *testing.F) {
	h, reports := twoReports(f)
	placeholder := bytes.Repeat([]byte{'S'}, len(h.session))
	methods := enclavev1.File_pawpaw_enclave_v1_enclave_proto.Services().Get(0).Methods()
	for _, request := range []proto.Message{
		&enclavev1.LoadRequest{Plan: fuzzPlan.Bytes, Create: true, Shards: 2},
		&enclavev1.IngestRequest{Session: placeholder, Reports: reports},
		&enclavev1.RestoreRequest{Session: placeholder, Ids: h.ids, Snapshot: h.snapshot()},
		&enclavev1.MergeRequest{Session: placeholder, Snapshot: h.snapshot()},
		&enclavev1.SealReleaseRequest{Session: placeholder, Last: true},
		&enclavev1.OpenReleaseRequest{Sealed: pawtest.Must(h.seal(true))},
		&enclavev1.DestroyRequest{RunId: fuzzPlan.ID[:]},
	} {
		for method := range methods.Len() {
			f.Add(uint8(method), pawtest.Must(proto.Marshal(request)))
		}
	}
	f.Fuzz(func(t *testing.T, method uint8, request []byte) {
		const secret = "\xf0secret\xf1"
		live, mux := load(t, newEnclave(fuzzKeeper()), fuzzPlan), http.NewServeMux()
		live.want(counted, live.report(secret, 1))
		connecthttp.Mount(mux, live.e.Server())
		m := methods.Get(int(method) % methods.Len())
		req := httptest.NewRequestWithContext(t.Context(), http.MethodPost, "/"+string(m.Parent().FullName())+"/"+string(m.Name()),
			bytes.NewReader(bytes.ReplaceAll(request, placeholder, live.session)))
		req.Header.Set("Content-Type", "application/proto")
		res := httptest.NewRecorder()
		mux.ServeHTTP(res, req)
		if bytes.Contains(res.Body.Bytes(), []byte(secret)) || m.Name() == "Describe" && len(request) == 0 && res.Code != http.StatusOK {
			t.Errorf("%s answers %d, %q", m.Name(), res.Code, res.Body)
		}
	})
}

// FuzzHost plays a host with four enclaves on one keeper. Each byte is a step: which enclave, and what to do.
// However it restores, clones, merges and replays, a report counts once in a release, and two releases open.
func FuzzHost(f *testing.F) {
	_, reports := twoReports(f)
	// A clone that replays; shards that are merged twice; and a restore that leaves out an id.
	f.Add([]byte("\x04\x08\x0c\x11\x05\x09\x19\x18\x1c\x1d\x19\x1d\x18\x1c"))
	f.Add([]byte("\x22\x06\x0a\x0e\x23\x07\x0b\x0f\x40\x14\x34\x14\x34\x18\x1c"))
	f.Add([]byte("\x04\x08\x0c\x0c\x0c\x0c\x0c\x91\x09\x19\x1d"))
	f.Fuzz(func(t *testing.T, steps []byte) {
		k, opened := fuzzKeeper(), map[string]bool{}
		var hosts [4]*host
		for i := range hosts {
			hosts[i] = load(t, newEnclave(k), fuzzPlan)
		}
		ids, snapshots, draws := [][]byte{nil}, [][]byte{nil}, [][]byte{nil}
		for _, step := range steps[:min(len(steps), 64)] {
			h, back := hosts[step%4], int(step>>5)
			snapshot, ctx := max(0, len(snapshots)-1-back), t.Context()
			// Any call may be refused.
			switch step >> 2 % 8 {
			case 0:
				req := &enclavev1.LoadRequest{Plan: fuzzPlan.Bytes, Create: true, Shards: uint32(min(back+1, 2)), Shard: uint32(step) % uint32(min(back+1, 2)), Merging: back > 1}
				res, _ := h.e.Load(ctx, req)
				h.session, h.ids = res.GetSession(), nil
			case 1, 2:
				sealed := reports[step>>2%8-1]
				if res, _ := h.e.Ingest(ctx, &enclavev1.IngestRequest{Session: h.session, Reports: [][]byte{sealed}}); slices.Contains(res.GetVerdicts(), counted) {
					id := report.IDOf(sealed)
					h.ids = slices.Concat(h.ids, id[:])
				}
			case 3:
				res, _ := h.e.Snapshot(ctx, &enclavev1.SnapshotRequest{Session: h.session})
				ids, snapshots = append(ids, h.ids), append(snapshots, res.GetSealed())
			case 4:
				_ = h.restore(ids[snapshot][:len(ids[snapshot])>>(back/4)], snapshots[snapshot])
			case 5:
				_ = h.merge(snapshots[snapshot])
			case 6:
				draw, _ := h.seal(back == 7)
				draws = append(draws, draw)
			case 7:
				if released, err := h.open(draws[max(0, len(draws)-1-back)]); err == nil {
					opened[string(released)] = true
				}
			}
		}
		for released := range opened {
			var got planv1.Histogram
			pawtest.OK(t, proto.Unmarshal([]byte(released), &got))
			if len(opened) > 2 || got.GetReports() > 2 || slices.ContainsFunc(got.GetBuckets(), func(b *planv1.Bucket) bool { return b.GetDevices() != 1 }) {
				t.Fatalf("%d releases opened, one of them %v", len(opened), &got)
			}
		}
	})
}
