package publisher

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/mod/sumdb/note"

	"github.com/pawpaw-fa/pawpaw/device"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/statement"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/token"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest/statementtest"
	"github.com/pawpaw-fa/pawpaw/trust"
)

func issuerKey(n int) string {
	return pawtest.Must(token.NewIssuer(bytes.Repeat([]byte{byte(n)}, token.SeedSize))).PublicKey()
}

func digest(digit string) string { return strings.Repeat(digit, 64) }

func firstServer() device.Server {
	return device.Server{Version: 1, Address: "https://a.example", IssuerKey: issuerKey(0), Trust: trust.Policy{Simulated: &trust.Simulated{Key: digest("f"), Measurements: []string{digest("1")}}}}
}

// An office is a publisher with its keys, a log, and three witnesses of which two must cosign.
type office struct {
	App
	t         testing.TB
	keys, log string
	clock     *pawtest.Clock
	witnesses []*statementtest.Witness
	urls      []string
}

func newOffice(t testing.TB) *office {
	o := &office{t: t, keys: t.TempDir(), log: filepath.Join(t.TempDir(), "log"), clock: pawtest.NewClock()}
	keys := pawtest.Must(MakeKeys(o.keys, "log.example/app"))
	var pins device.Publisher
	for i := range 3 {
		w := statementtest.StartWitness(t, fmt.Sprintf("witness%d.example", i), keys.Log)
		o.witnesses, o.urls, pins.Witnesses = append(o.witnesses, w), append(o.urls, w.URL), append(pins.Witnesses, w.Key)
	}
	o.App = pawtest.Must(Pin(firstServer(), filepath.Join(o.keys, PublicFile), pins))
	return o
}

func (o *office) file(content []byte) string {
	path := filepath.Join(o.t.TempDir(), "file")
	pawtest.OK(o.t, os.WriteFile(path, content, 0o600))
	return path
}

func (o *office) sign(r Request) Signed {
	o.t.Helper()
	r.Now = o.clock.Now()
	signed, err := o.Sign(o.t.Context(), filepath.Join(o.keys, PublisherKeyFile), o.log, r)
	pawtest.OK(o.t, err)
	return signed
}

func (o *office) record(s Signed) (Recorded, error) {
	return Recorder{Apps: []App{o.App}, Dir: o.log, KeyFile: filepath.Join(o.keys, LogKeyFile), Witnesses: o.urls}.Record(o.t.Context(), o.file(s.Note), o.clock.Now())
}

func (o *office) issue(r Request) Signed {
	o.t.Helper()
	signed := o.sign(r)
	_, err := o.record(signed)
	pawtest.OK(o.t, err)
	return signed
}

// mirrored is the statement that a device takes from the log's directory.
func (o *office) mirrored() statement.Statement {
	o.t.Helper()
	p := o.Publisher
	s, err := pawtest.Must(statement.NewVerifier(p.Key, p.Log, p.Witnesses, p.Quorum)).Verify(pawtest.Must(os.ReadFile(filepath.Join(o.log, ProofFile))))
	pawtest.OK(o.t, err)
	return s
}

// fork returns the same publisher with a copy of the log.
func (o *office) fork() *office {
	other := *o
	other.log = filepath.Join(o.t.TempDir(), "log")
	pawtest.OK(o.t, os.CopyFS(other.log, os.DirFS(o.log)))
	return &other
}

// signAnything and force are a publisher and a log that skip the commands' checks.
func (o *office) signAnything(text string) []byte {
	return pawtest.Must(note.Sign(&note.Note{Text: text}, pawtest.Must(loadKey(filepath.Join(o.keys, PublisherKeyFile), o.Publisher.Key, ""))))
}

func (o *office) force(entries ...[]byte) {
	_, log, _, err := o.history(o.t.Context(), o.log)
	pawtest.OK(o.t, err)
	for _, entry := range entries {
		pawtest.Must(log.Append(o.t.Context(), entry, pawtest.Must(loadKey(filepath.Join(o.keys, LogKeyFile), o.Publisher.Log, ""))))
	}
}
