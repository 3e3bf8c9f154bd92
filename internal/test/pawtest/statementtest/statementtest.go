// Package statementtest is a publisher, a log and witnesses that will sign anything.
package statementtest

import (
	"crypto/rand"
	"fmt"
	"slices"

	"github.com/transparency-dev/formats/log"
	cosignature "github.com/transparency-dev/formats/note"
	"github.com/transparency-dev/formats/proof"
	"golang.org/x/mod/sumdb/note"
	"golang.org/x/mod/sumdb/tlog"

	"github.com/pawpaw-fa/pawpaw/device"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
)

// Parties has three witnesses, and a quorum of two.
type Parties struct {
	// Pins is what an app ships with.
	Pins           device.Publisher
	Publisher, Log note.Signer
	Witnesses      []note.Signer
}

// New returns parties with new keys.
func New() *Parties {
	p := &Parties{Pins: device.Publisher{Quorum: 2}}
	var secret string
	secret, p.Pins.Key = newKey("publisher.example")
	p.Publisher = pawtest.Must(note.NewSigner(secret))
	secret, p.Pins.Log = newKey("log.example")
	p.Log = pawtest.Must(note.NewSigner(secret))
	for i := range 3 {
		secret, public := newKey(fmt.Sprintf("witness%d.example", i))
		p.Witnesses = append(p.Witnesses, pawtest.Must(cosignature.NewSignerForCosignatureV1(secret)))
		p.Pins.Witnesses = append(p.Pins.Witnesses, pawtest.Must(cosignature.VKeyToCosignatureV1(public)))
	}
	return p
}

func newKey(name string) (secret, public string) {
	secret, public, err := note.GenerateKey(rand.Reader, name)
	return pawtest.Must(secret, err), public
}

// Sign returns a statement's text as the publisher's note.
func (p *Parties) Sign(text string) []byte {
	return pawtest.Must(note.Sign(&note.Note{Text: text}, p.Publisher))
}

// Prove signs a text, and proves that it is the second of two entries in a log that all the witnesses have cosigned.
func (p *Parties) Prove(text string) proof.TLogProof {
	signed, first := p.Sign(text), tlog.RecordHash([]byte("another entry"))
	root := tlog.NodeHash(first, tlog.RecordHash(signed))
	checkpoint := &note.Note{Text: string(log.Checkpoint{Origin: p.Log.Name(), Size: 2, Hash: root[:]}.Marshal())}
	return proof.TLogProof{
		Index: 1, Hashes: [][tlog.HashSize]byte{first}, ExtraData: signed,
		Checkpoint: pawtest.Must(note.Sign(checkpoint, slices.Concat([]note.Signer{p.Log}, p.Witnesses)...)),
	}
}
