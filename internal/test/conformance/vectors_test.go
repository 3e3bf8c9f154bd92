// Package conformance_test holds the product to docs/protocol.md and its test vectors.
// The vectors are never made again: a change that breaks them breaks shipped apps.
package conformance_test

import (
	"bytes"
	"crypto/ed25519"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/cloudflare/circl/hpke"
	"google.golang.org/protobuf/proto"

	"github.com/pawpaw-fa/pawpaw/device"
	"github.com/pawpaw-fa/pawpaw/internal/client/respond"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/attest/verifier"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/plaintext"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/report"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/runlist"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/statement"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/token"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/metric"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/value"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
	devicev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/device/v1"
	"github.com/pawpaw-fa/pawpaw/trust"
)

type hexBytes []byte

func (h *hexBytes) UnmarshalText(text []byte) (err error) {
	*h, err = hex.AppendDecode(nil, text)
	return err
}

// A cell is a SQL value in JSON.
type cell struct{ value.Value }

func (c *cell) UnmarshalJSON(text []byte) error {
	var number float64
	var s string
	switch {
	case string(text) == "null":
	case json.Unmarshal(text, &number) == nil:
		c.Value = value.Real(number)
	default:
		err := json.Unmarshal(text, &s)
		c.Value = value.Text(s)
		return err
	}
	return nil
}

type vectors struct {
	Encodings []struct {
		Name          string
		Plan, Payload hexBytes
		PayloadSize   int
		Rows          [][]cell
	}
	Trust   trust.Policy
	KeySeed hexBytes
	Reports []struct {
		Suite                              report.Suite
		List, Sealed, ReportID, PrivateKey hexBytes
	}
	Statement struct {
		Publisher   device.Publisher
		Text, Proof string
	}
	Token struct {
		IssuerKey                        string
		Day                              uint32
		IssuerSeed, Nonce, Authenticator hexBytes
	}
}

func read(t *testing.T) (v vectors) {
	pawtest.OK(t, json.Unmarshal(pawtest.Must(os.ReadFile("../../../docs/protocol-vectors.json")), &v))
	if len(v.Encodings) == 0 || len(v.Reports) != len(report.Suites) {
		t.Fatal("vectors are missing")
	}
	return v
}

func TestEncodings(t *testing.T) {
	for _, e := range read(t).Encodings {
		codec, err := metric.Open(e.Plan) // which derives the shape again
		pawtest.OK(t, err)
		rows := make([][]value.Value, len(e.Rows))
		for i, row := range e.Rows {
			for _, c := range row {
				rows[i] = append(rows[i], c.Value)
			}
		}
		got, _, err := codec.Encode(rows, respond.NewRand())
		if err != nil || len(got) != e.PayloadSize || e.Payload != nil && !bytes.Equal(got, e.Payload) {
			t.Errorf("%s: got %x, %v", e.Name, got, err)
		}
	}
}

func TestANegativeValueBreaksAPresenceBlock(t *testing.T) {
	for _, e := range read(t).Encodings {
		if e.Name != "distinct" {
			continue
		}
		p := pawtest.Must(metric.Open(e.Plan)).Plan
		_, err := plaintext.Unmarshal(p, e.Payload)
		pawtest.OK(t, err)
		// The last value before the padding is a 1 of the sketch, which is 2 in zigzag form.
		e.Payload[len(bytes.TrimRight(e.Payload, "\x00"))-1] = 1
		if _, err := plaintext.Unmarshal(p, e.Payload); err != nil {
			return
		}
	}
	t.Error("no sketch with a −1 was refused")
}

// The labels and layouts here are the page's, and HPKE is another library's.
func TestListsAndReports(t *testing.T) {
	v := read(t)
	page := strings.ReplaceAll(string(pawtest.Must(os.ReadFile("../../../docs/protocol.md"))), " ", "")
	codec, payload := pawtest.Must(metric.Open(v.Encodings[0].Plan)), v.Encodings[0].Payload
	for _, r := range v.Reports {
		var list devicev1.ListRunsResponse
		pawtest.OK(t, proto.Unmarshal(r.List, &list))
		pawtest.OK(t, runlist.Unpack(&list))
		run, suite := sha256.Sum256(list.GetRuns()[0].GetPlan()), []byte{byte(r.Suite)}
		key := list.GetRuns()[0].GetKeys()[0]
		quote, signingKey := key.GetEvidence().GetQuote(), key.GetEvidence().GetSigningKey()
		data, id := sha256.Sum256(slices.Concat([]byte("pawpaw/v1 signing key"), signingKey)), sha256.Sum256(r.Sealed[2:34])
		if !ed25519.Verify(pawtest.Must(hex.DecodeString(v.Trust.Simulated.Key)), slices.Concat([]byte("pawpaw/v1 simulated quote"), quote[:65]), quote[65:]) ||
			!bytes.Equal(quote[33:65], data[:]) ||
			!ed25519.Verify(signingKey, slices.Concat([]byte("pawpaw/v1 run key"), run[:], suite, key.GetPublicKey()), key.GetSignature()) {
			t.Errorf("suite %d: the key is not attested as the page says", r.Suite)
		}

		v.Trust.PostQuantum = r.Suite == report.SuiteHybrid
		task, err := respond.Verify(verifier.New(v.Trust, time.Now), codec, list.GetRuns()[0].GetKeys())
		pawtest.OK(t, err)
		gotID, got, err := pawtest.Must(report.NewOpener(codec.Plan, v.KeySeed)).Open(r.Sealed)
		if err != nil || !bytes.Equal(got, payload) || !bytes.Equal(gotID[:], r.ReportID) || !bytes.Equal(id[:12], r.ReportID) {
			t.Errorf("suite %d: the enclave reads %x, with the id %x: %v", r.Suite, got, gotID, err)
		}

		kem, aead := hpke.KEM(0x0020), hpke.AEAD_AES128GCM
		if r.Suite == 2 {
			kem, aead = hpke.KEM(0x647a), hpke.AEAD_AES256GCM
		}
		private := pawtest.Must(kem.Scheme().UnmarshalBinaryPrivateKey(r.PrivateKey))
		receiver := pawtest.Must(hpke.NewSuite(kem, hpke.KDF_HKDF_SHA256, aead).NewReceiver(private, slices.Concat([]byte("pawpaw/v1 report\x01"), suite, run[:])))
		for _, sealed := range [][]byte{r.Sealed, pawtest.Must(task.Seal(payload))} {
			end := 2 + kem.Scheme().CiphertextSize()
			if got, err := pawtest.Must(receiver.Setup(sealed[2:end])).Open(sealed[end:], nil); err != nil || !bytes.Equal(got, payload) || sealed[0] != 1 || sealed[1] != suite[0] {
				t.Errorf("suite %d: another library reads %x: %v", r.Suite, got, err)
			}
		}

		for name, b := range map[string][]byte{"runid": run[:], "signingkey": signingKey, "quotedata": data[:], "publickey": key.GetPublicKey(), "payload": payload, "reportid": r.ReportID} {
			if r.Suite == report.SuiteX25519 && !strings.Contains(page, fmt.Sprintf("\n%s%x\n", name, b)) {
				t.Errorf("the page does not give the %s as %x", name, b)
			}
		}
	}
}

func TestToken(t *testing.T) {
	v := read(t).Token
	issuer := pawtest.Must(token.NewIssuer(v.IssuerSeed))
	if issuer.PublicKey() != v.IssuerKey || !issuer.Genuine(&devicev1.Token{Day: v.Day, Nonce: v.Nonce, Authenticator: v.Authenticator}) {
		t.Error("the token is refused")
	}
}

func TestStatement(t *testing.T) {
	v := read(t).Statement
	pins := v.Publisher
	s, err := pawtest.Must(statement.NewVerifier(pins.Key, pins.Log, pins.Witnesses, pins.Quorum)).Verify([]byte(v.Proof))
	if err != nil || s.Text() != v.Text || !strings.Contains(string(pawtest.Must(os.ReadFile("../../../docs/protocol.md"))), v.Text) {
		t.Errorf("got the statement %+v and %v, or docs/protocol.md shows another", s, err)
	}
}
