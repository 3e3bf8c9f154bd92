package js

import (
	"bytes"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"os"
	"slices"
	"strconv"
	"testing"

	"google.golang.org/protobuf/proto"

	"github.com/pawpaw-fa/pawpaw/internal/client/wire"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/bhttp"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/plan"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/report"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/runlist"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
	attestv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/attest/v1"
	devicev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/device/v1"
)

type messageCase struct {
	Step  string
	Parts [][]byte
	// check judges the answer, which is nil for a refusal.
	check func(got []byte) bool
}

type messageCases []messageCase

// want adds a case with one part, whose answer is known.
func (cases *messageCases) want(step string, part, answer []byte) {
	*cases = append(*cases, messageCase{step, [][]byte{part}, func(got []byte) bool { return bytes.Equal(got, answer) }})
}

// run wants each step to give some answers, and the steps named to refuse some too.
func (cases messageCases) run(t *testing.T, refusing ...string) {
	refused := map[string]int{}
	for i, got := range ask[[]byte](t, "messages", cases) {
		if !cases[i].check(got) {
			t.Errorf("case %d: the step %s gave %.200x for %.200x", i, cases[i].Step, got, cases[i].Parts)
		}
		if got == nil {
			refused[cases[i].Step]++
		}
	}
	for _, step := range refusing {
		if n := refused[step]; n == 0 || n > len(cases)*3/4 {
			t.Errorf("the step %s refused %d of %d cases", step, n, len(cases))
		}
	}
}

func messageBytes(r *rand.Rand, n int) []byte {
	b := make([]byte, n)
	for i := range b {
		b[i] = byte(r.Uint32())
	}
	return b
}

func messageDamaged(r *rand.Rand, b []byte) []byte {
	b, i := slices.Clone(b), r.IntN(len(b))
	b[i] ^= 1 << r.IntN(8)
	return quotePick(r, b, b, b[:i], append(b, 0))
}

// messageList returns the hash of the list that a Go device takes from some bytes, or nil.
func messageList(encoded []byte) []byte {
	list, reader := &devicev1.ListRunsResponse{}, proto.UnmarshalOptions{DiscardUnknown: true}
	if reader.Unmarshal(encoded, list) != nil || runlist.Unpack(list) != nil {
		return nil
	}
	kept := &devicev1.ListRunsResponse{Runs: list.GetRuns()[:min(len(list.GetRuns()), wire.MaxRuns)], Now: min(max(list.GetNow(), 0), 1<<48), Statement: list.GetStatement()}
	err := reader.Unmarshal(pawtest.Must(proto.Marshal(kept)), list) // which drops the evidence's unknown fields too
	digest := sha256.Sum256(pawtest.Must(proto.Marshal(pawtest.Must(list, err))))
	return digest[:]
}

func TestMessagesOfAList(t *testing.T) {
	sdk(t)
	t.Parallel()
	r := rand.New(rand.NewPCG(6, 6))
	var cases messageCases
	add := func(list *devicev1.ListRunsResponse) []byte {
		encoded := pawtest.Must(proto.Marshal(list))
		cases.want("list", encoded, messageList(encoded))
		return encoded
	}
	for range 200 {
		var packer runlist.Packer
		list := &devicev1.ListRunsResponse{Now: quotePick[int64](r, -1, 1<<62, r.Int64N(1<<48)), Statement: messageBytes(r, r.IntN(3))}
		for range 1 + r.IntN(4) {
			evidence := &attestv1.Evidence{Platform: "sgx", Quote: messageBytes(r, r.IntN(3)), Collateral: &attestv1.Collateral{RootCrl: []byte("shared")}}
			number := pawtest.Must(packer.Add(evidence))
			// Evidence that comes inside a key does not count.
			key := &attestv1.AttestedKey{Suite: 1, EvidenceNumber: quotePick(r, number, number, 0, 9, 1<<32-1), Evidence: quotePick(r, nil, nil, evidence)}
			list.Runs = append(list.Runs, &devicev1.Run{Plan: messageBytes(r, 4), Keys: []*attestv1.AttestedKey{key}})
		}
		list.Evidence, list.Pieces = packer.Evidence, packer.Pieces
		encoded := add(list)
		for range 5 {
			// Go skips a field of the wrong wire type, where TypeScript refuses the list. But it must never read something else.
			damaged := messageDamaged(r, encoded)
			cases = append(cases, messageCase{"list", [][]byte{damaged}, func(got []byte) bool { return got == nil || bytes.Equal(got, messageList(damaged)) }})
		}
	}
	add(&devicev1.ListRunsResponse{Runs: slices.Repeat([]*devicev1.Run{{}}, wire.MaxRuns+1)})
	piece := pawtest.Must(proto.Marshal(&attestv1.Evidence{Quote: make([]byte, 1024-3)}))
	for _, size := range [][2]int{{256, 1}, {257, 1}, {256, 64}, {256, 65}} {
		add(&devicev1.ListRunsResponse{Pieces: [][]byte{piece}, Evidence: slices.Repeat([]*devicev1.SharedEvidence{{Pieces: make([]uint32, size[0])}}, size[1])})
	}
	add(&devicev1.ListRunsResponse{Evidence: []*devicev1.SharedEvidence{{Pieces: []uint32{0}}}})
	add(&devicev1.ListRunsResponse{Pieces: make([][]byte, wire.MaxParts)})
	for _, tooMany := range []*devicev1.ListRunsResponse{
		{Pieces: make([][]byte, wire.MaxParts+1)},
		{Runs: []*devicev1.Run{{Keys: slices.Repeat([]*attestv1.AttestedKey{{}}, wire.MaxParts)}}},
		{Pieces: make([][]byte, 1), Evidence: []*devicev1.SharedEvidence{{Pieces: make([]uint32, wire.MaxParts)}}},
		// Go takes this, but TypeScript would need seconds for its 8 million fields.
		{Pieces: [][]byte{bytes.Repeat([]byte{0x0a, 0}, 128<<10)}, Evidence: slices.Repeat([]*devicev1.SharedEvidence{{Pieces: []uint32{0}}}, 64)},
	} {
		cases.want("list", pawtest.Must(proto.Marshal(tooMany)), nil)
	}
	cases.want("list", []byte{0x08, 0x02, 0x12, 0x00}, nil) // a run whose tag says that it is a number
	cases.run(t, "list")
}

func TestMessagesOfBinaryHTTP(t *testing.T) {
	sdk(t)
	t.Parallel()
	r := rand.New(rand.NewPCG(7, 7))
	var cases messageCases
	for _, n := range []int{0, 63, 64, 16383, 16384, 70000} {
		m := bhttp.Message{Header: bhttp.Fields{{Name: "content-type", Value: "application/proto"}}, Content: messageBytes(r, n)}
		cases.want("request", m.Content, bhttp.Request{Method: "POST", Scheme: "https", Path: "/path", Message: m}.Encode())
	}
	fields := func() bhttp.Fields {
		value := quotePick(r, "", "a b", string(bytes.Repeat([]byte("x"), 330)))
		return slices.Repeat(bhttp.Fields{{Name: "Retry-After", Value: value}}, quotePick(r, 0, 0, 1, 1, 1, 2, 2, 2, 3, 50))
	}
	for range 200 {
		whole := bhttp.Response{
			Interim: slices.Repeat([]bhttp.Interim{{Status: 103, Header: fields()}}, r.IntN(2)), Status: quotePick(r, 200, 200, 503, 599, 600),
			Message: bhttp.Message{Indeterminate: r.IntN(2) == 0, Header: fields(), Trailer: fields(), Content: messageBytes(r, r.IntN(70))},
		}.Encode()
		for _, encoded := range [][]byte{whole, messageDamaged(r, whole), messageDamaged(r, whole), messageDamaged(r, whole)} {
			var want []byte
			if res, err := bhttp.ParseResponse(encoded); err == nil {
				want = fmt.Appendf(nil, "%d %d %x", res.Status, len(res.Header), res.Content)
			}
			cases.want("response", encoded, want)
		}
	}
	cases.want("response", []byte{3, 0x40, 200, 0, 1, 7, 2, 8, 9, 0}, []byte("200 0 070809"))
	cases.run(t, "response")
}

func TestMessagesOfAPlanAndItsReports(t *testing.T) {
	sdk(t)
	t.Parallel()
	r := rand.New(rand.NewPCG(8, 8))
	var vectors struct{ Encodings []struct{ Plan string } }
	pawtest.OK(t, json.Unmarshal(pawtest.Must(os.ReadFile("../../../docs/protocol-vectors.json")), &vectors))
	var cases messageCases
	for _, vector := range vectors.Encodings {
		encoded := pawtest.Must(hex.DecodeString(vector.Plan))
		cases.want("parts", encoded, []byte(strconv.Itoa(wire.PlanParts(encoded, 40))))
		cases.want("parts", append([]byte{0x18, 0x02, 0x22, 0x00}, encoded...), []byte("Infinity")) // a shape whose tag says that it is a number
		p := pawtest.Must(plan.Parse(encoded))
		opener := pawtest.Must(report.NewOpener(p, messageBytes(r, 32)))
		for _, suite := range report.Suites {
			payload := messageBytes(r, p.PayloadSize())
			cases = append(cases, messageCase{"seal", [][]byte{{byte(suite)}, opener.PublicKey(suite), p.ID[:], payload}, func(got []byte) bool {
				_, opened, err := opener.Open(got)
				return err == nil && bytes.Equal(opened, payload)
			}})
		}
	}
	// These have the wrong length, a point of low order, or a coefficient of ML-KEM past its modulus.
	good := quoteKey(report.SuiteHybrid, "", nil, nil).GetPublicKey()
	for _, key := range [][]byte{nil, good[:33], good[1:], make([]byte, 32), slices.Concat(good[:1184], make([]byte, 32)), slices.Concat([]byte{0xff, 0xff}, good[2:])} {
		for _, suite := range report.Suites {
			cases = append(cases, messageCase{"seal", [][]byte{{byte(suite)}, key, quoteRun[:], {0}}, func(got []byte) bool { return got == nil }})
		}
	}
	cases.run(t, "seal")
}
