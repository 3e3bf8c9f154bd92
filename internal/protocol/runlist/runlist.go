// Package runlist keeps the list of runs short. Runs share an enclave's evidence,
// and enclaves share certificates and collateral, so each is sent once.
//
// The list is whole every time. If devices asked only for what they lacked, a
// server could tell them apart by what they had kept.
package runlist

import (
	"bytes"
	"errors"

	"google.golang.org/protobuf/proto"

	attestv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/attest/v1"
	devicev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/device/v1"
)

// Limits on joined evidence, since a few bytes of a list can name a large piece many times.
const (
	maxEvidenceBytes = 256 << 10
	maxTotalBytes    = 16 << 20
)

// A Packer gathers the evidence of a list. The zero value is ready.
type Packer struct {
	Evidence []*devicev1.SharedEvidence
	Pieces   [][]byte

	evidenceNumbers, pieceIndexes map[string]uint32
}

// Add returns the evidence_number by which a key names its evidence.
func (p *Packer) Add(e *attestv1.Evidence) (uint32, error) {
	encoded, err := proto.Marshal(e)
	if number, ok := p.evidenceNumbers[string(encoded)]; ok || err != nil {
		return number, err
	}
	if p.evidenceNumbers == nil {
		p.evidenceNumbers, p.pieceIndexes = map[string]uint32{}, map[string]uint32{}
	}
	shared, rest := &devicev1.SharedEvidence{}, encoded
	for _, part := range commonParts(e) {
		if before, after, found := bytes.Cut(rest, part); found {
			shared.Pieces, rest = p.appendPiece(p.appendPiece(shared.Pieces, before), part), after
		}
	}
	shared.Pieces = p.appendPiece(shared.Pieces, rest)
	p.Evidence = append(p.Evidence, shared)
	p.evidenceNumbers[string(encoded)] = uint32(len(p.Evidence))
	return uint32(len(p.Evidence)), nil
}

func (p *Packer) appendPiece(indexes []uint32, piece []byte) []uint32 {
	if len(piece) == 0 {
		return indexes
	}
	index, ok := p.pieceIndexes[string(piece)]
	if !ok {
		index = uint32(len(p.Pieces))
		p.Pieces, p.pieceIndexes[string(piece)] = append(p.Pieces, piece), index
	}
	return append(indexes, index)
}

// commonParts returns what other evidence may have too, in the order of the encoding.
func commonParts(e *attestv1.Evidence) [][]byte {
	certificates := bytes.SplitAfter(e.GetQuote(), []byte("-----BEGIN CERTIFICATE-----"))[1:]
	c := e.GetCollateral()
	tcb, qe := c.GetTcbInfo(), c.GetQeIdentity()
	return append(certificates, tcb.GetBody(), tcb.GetSigner(), qe.GetBody(), qe.GetSigner(), c.GetRootCrl(), c.GetPckCrl())
}

var errMalformed = errors.New("the list's evidence is malformed or too large")

// Unpack gives each key of an untrusted list the evidence that it names, or none. Keys share what they get.
func Unpack(list *devicev1.ListRunsResponse) error {
	evidence, total := make([]*attestv1.Evidence, len(list.GetEvidence())), 0
	for i, shared := range list.GetEvidence() {
		var joined []byte
		for _, index := range shared.GetPieces() {
			if uint64(index) >= uint64(len(list.GetPieces())) || len(joined)+len(list.GetPieces()[index]) > maxEvidenceBytes {
				return errMalformed
			}
			joined = append(joined, list.GetPieces()[index]...)
		}
		evidence[i] = &attestv1.Evidence{}
		if total += len(joined); total > maxTotalBytes || proto.Unmarshal(joined, evidence[i]) != nil {
			return errMalformed
		}
	}
	for _, run := range list.GetRuns() {
		for _, key := range run.GetKeys() {
			key.Evidence = nil
			if n := uint64(key.GetEvidenceNumber()); n >= 1 && n <= uint64(len(evidence)) {
				key.Evidence = evidence[n-1]
			}
		}
	}
	return nil
}
