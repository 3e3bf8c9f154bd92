package reload_test

import (
	"crypto/ed25519"
	"crypto/rand"
	"crypto/x509"
	"encoding/pem"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/pawpaw-fa/pawpaw/internal/server/reload"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
)

const day = 24 * time.Hour

func TestOnlyAWholeAndValidCertificateReplacesTheOldOne(t *testing.T) {
	ctx, clock, dir := t.Context(), pawtest.NewClock(), t.TempDir()
	issue := func(name string, from, until time.Duration) (chain, key []byte) {
		public, private, _ := ed25519.GenerateKey(nil)
		c := &x509.Certificate{DNSNames: []string{name}, NotBefore: clock.Now().Add(from), NotAfter: clock.Now().Add(until)}
		leaf := pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: pawtest.Must(x509.CreateCertificate(rand.Reader, c, c, public, private))})
		return slices.Concat(leaf, leaf), pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: pawtest.Must(x509.MarshalPKCS8PrivateKey(private))})
	}
	certFile, keyFile := filepath.Join(dir, "cert"), filepath.Join(dir, "key")
	put := func(chain, key []byte) {
		pawtest.OK(t, os.WriteFile(certFile, chain, 0o600))
		pawtest.OK(t, os.WriteFile(keyFile, key, 0o600))
	}
	firstChain, firstKey := issue("first", 0, 90*day)
	put(firstChain, firstKey)
	c := pawtest.Must(reload.NewCertificate(certFile, keyFile, clock.Now, slog.New(slog.DiscardHandler)))
	serves := func(name string) {
		t.Helper()
		if got := pawtest.Must(c.Get(nil)); got.Leaf.DNSNames[0] != name || len(got.Certificate) != 2 {
			t.Fatalf("it serves %s, in a chain of %d", got.Leaf.DNSNames, len(got.Certificate))
		}
	}
	refuses := func(why string) {
		t.Helper()
		_ = c.Source(ctx, false) // the first look only notes the change
		pawtest.WantError(t, c.Source(ctx, false), why)
		serves("first")
	}

	chain, key := issue("second", day, 90*day)
	put(chain, firstKey)
	refuses("does not match")
	put(issue("stale", -2*day, -day))
	refuses("expired at")
	put(nil, key)
	refuses("PEM")
	pawtest.OK(t, os.Remove(keyFile))
	refuses("no such file")
	put(firstChain, firstKey)
	pawtest.OK(t, c.Source(ctx, false))
	put(chain, key)
	refuses("not valid until")

	clock.Advance(day)
	for _, cut := range []int{len(chain)/2 + 3, len(chain) - 40} {
		put(chain[:cut], key)
		refuses("cut short")
	}
	// A chain that ends between two certificates looks whole, so it must stay the same for two looks.
	put(chain[:len(chain)/2], key)
	_ = c.Source(ctx, false)
	serves("first")
	put(chain, key)
	pawtest.OK(t, c.Source(ctx, true))
	serves("second")

	clock.Advance(74 * day)
	pawtest.OK(t, c.Trouble(ctx))
	clock.Advance(2 * day)
	pawtest.WantError(t, c.Trouble(ctx), "expires at 2026-06-02T12:00:00Z", certFile)
	clock.Advance(14 * day)
	pawtest.WantError(t, c.Trouble(ctx), "expired at")
}
