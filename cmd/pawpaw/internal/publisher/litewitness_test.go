package publisher

import (
	"crypto/ed25519"
	"crypto/rand"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	cosignature "github.com/transparency-dev/formats/note"
	"golang.org/x/crypto/ssh"
	"golang.org/x/crypto/ssh/agent"
	"golang.org/x/mod/sumdb/note"

	"github.com/pawpaw-fa/pawpaw/device"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
)

// startLitewitness runs the witness of filippo.io/torchwood for one log. It signs through an SSH agent, which here is the test's own.
func startLitewitness(t *testing.T, logKey string) (key, url string) {
	program, control := pawtest.Daemon(t, "litewitness"), pawtest.Daemon(t, "witnessctl")
	public, secret, err := ed25519.GenerateKey(rand.Reader)
	pawtest.OK(t, err)
	keyring := agent.NewKeyring()
	pawtest.OK(t, keyring.Add(agent.AddedKey{PrivateKey: secret}))
	dir := pawtest.Must(os.MkdirTemp("", "witness")) //nolint:usetesting // a socket's path must be short
	t.Cleanup(func() { pawtest.OK(t, os.RemoveAll(dir)) })
	socket, database := filepath.Join(dir, "agent"), filepath.Join(dir, "witness.db")
	listener := pawtest.Must(new(net.ListenConfig).Listen(t.Context(), "unix", socket))
	t.Cleanup(func() { pawtest.OK(t, listener.Close()) })
	go func() {
		if conn, err := listener.Accept(); err == nil {
			_ = agent.ServeAgent(keyring, conn) // until the witness ends
			_ = conn.Close()
		}
	}()

	origin, _, _ := strings.Cut(logKey, "+")
	for _, args := range [][]string{{"add-log"}, {"add-key", "-key", logKey}} {
		if out, err := exec.CommandContext(t.Context(), control, append(args, "-db", database, "-origin", origin)...).CombinedOutput(); err != nil {
			t.Fatalf("witnessctl %s: %v\n%s", args[0], err, out)
		}
	}
	const name = "litewitness.example"
	address := pawtest.FreeAddress()
	cmd := exec.CommandContext(t.Context(), program, "-name", name, "-db", database, "-listen", address, "-ssh-agent", socket, "-key", ssh.FingerprintSHA256(pawtest.Must(ssh.NewPublicKey(public))))
	cmd.Stderr = t.Output()
	pawtest.OK(t, cmd.Start())
	t.Cleanup(func() { _ = cmd.Wait() }) // the test's end kills it
	pawtest.Eventually(t, "litewitness listens", func() bool {
		conn, err := new(net.Dialer).DialContext(t.Context(), "tcp", address)
		return err == nil && conn.Close() == nil
	})
	return pawtest.Must(cosignature.VKeyToCosignatureV1(pawtest.Must(note.NewEd25519VerifierKey(name, public)))), "http://" + address
}

func TestAnIndependentWitnessCosignsTheLogAndRefusesAFork(t *testing.T) {
	pawtest.Slow(t)
	o := newOffice(t)
	key, url := startLitewitness(t, o.Publisher.Log)
	o.App, o.urls = pawtest.Must(Pin(firstServer(), filepath.Join(o.keys, PublicFile), device.Publisher{Witnesses: []string{key}})), []string{url}
	// The witness gives a request 5 seconds, which a loaded machine may miss. Recording twice is recording once.
	settle := func(o *office, s Signed) (done Recorded, err error) {
		pawtest.Eventually(t, "the witness answers", func() bool {
			done, err = o.record(s)
			return len(done.Warnings) == 0 || strings.Contains(done.Warnings[0], "does not extend")
		})
		return done, err
	}
	cosigned := func(s Signed) {
		t.Helper()
		if done, err := settle(o, s); err != nil || len(done.Warnings) > 0 || o.mirrored().Number != s.Number {
			t.Fatalf("statement %d: %v, with the warnings %q", s.Number, err, done.Warnings)
		}
	}
	cosigned(o.sign(Request{}))
	fork := o.fork()
	second := o.sign(Request{})
	cosigned(second)
	cosigned(second)

	// First the fork has the size that the witness has seen, and then it is longer.
	for range 2 {
		done, err := settle(fork, fork.sign(Request{Add: []string{digest("b")}}))
		if pawtest.WantError(t, err, "too few witnesses"); len(done.Warnings) != 1 || fork.mirrored().Number != 1 {
			t.Fatalf("the warnings are %q", done.Warnings)
		}
	}
	cosigned(o.sign(Request{}))
}
