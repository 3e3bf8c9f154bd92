package serve_test

import (
	"bytes"
	"io"
	"log/slog"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/pawpaw-fa/pawpaw/analyst"
	"github.com/pawpaw-fa/pawpaw/device"
	"github.com/pawpaw-fa/pawpaw/internal/server/orchestrator"
	"github.com/pawpaw-fa/pawpaw/internal/server/serve"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest/pgtest"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest/servertest"
)

func page(t *testing.T, client *http.Client, address string) string {
	req := pawtest.Must(http.NewRequestWithContext(t.Context(), http.MethodGet, address, nil))
	req.Close = true
	res, err := client.Do(req)
	pawtest.OK(t, err)
	defer res.Body.Close()
	return string(pawtest.Must(io.ReadAll(res.Body)))
}

// wantChanged checks which keys the status says have changed, and that the metric agrees.
func wantChanged(t *testing.T, s *servertest.Server, keys ...string) {
	t.Helper()
	var said []string
	for _, p := range pawtest.Must(s.Client.System(t.Context())).GetProblems() {
		if p.GetKind() == "identity" {
			said = append(said, p.GetMessage())
		}
	}
	if len(said) != len(keys) {
		t.Fatalf("the status says %q, want %q", said, keys)
	}
	metric := "\npawpaw_identity_changed 0"
	for i, key := range keys {
		if metric = "\npawpaw_identity_changed 1"; !strings.Contains(said[i], "its "+key) {
			t.Errorf("the status says %q, want %q", said, keys)
		}
	}
	if !strings.Contains(page(t, http.DefaultClient, "http://"+s.MetricsAddr.String()+"/metrics"), metric) {
		t.Errorf("the metrics lack %s", metric)
	}
}

func TestALostPlatformKeyIsReportedUntilItIsBackOrGivenUp(t *testing.T) {
	t.Parallel()
	var log bytes.Buffer
	s := servertest.Start(t, "", serve.Options{MetricsListen: "127.0.0.1:0", Log: slog.New(slog.NewTextHandler(&log, nil))})
	shipped, enclave, kept := s.Device, filepath.Join(s.Options.Dir, serve.EnclaveDir), filepath.Join(t.TempDir(), "kept")
	s.Restart()
	wantChanged(t, s)

	pawtest.OK(t, s.Close())
	pawtest.OK(t, os.Rename(enclave, kept))
	s.Restart()
	s.Restart() // the device.json that it finds now is its own
	wantChanged(t, s, "platform key")
	pawtest.OK(t, s.Close())
	aside := pawtest.Must(filepath.Glob(filepath.Join(s.Options.Dir, "replaced-*-device.json")))
	if len(aside) != 1 || pawtest.Must(device.LoadServer(aside[0])).Trust.Simulated.Key != shipped.Trust.Simulated.Key {
		t.Errorf("the old device.json is %q", aside)
	}
	if text := log.String(); !strings.Contains(text, "level=ERROR msg=\"APPS THAT HAVE SHIPPED") || !strings.Contains(text, "pins "+shipped.Trust.Simulated.Key[:12]) {
		t.Errorf("the log is %s", text)
	}

	pawtest.OK(t, os.RemoveAll(enclave))
	pawtest.OK(t, os.Rename(kept, enclave))
	s.Restart()
	wantChanged(t, s)

	for range 2 { // a key that was accepted is guarded in its turn
		pawtest.OK(t, s.Close())
		pawtest.OK(t, os.RemoveAll(enclave))
		s.Restart()
		wantChanged(t, s, "platform key")
		pawtest.Must(s.Client.AcceptIdentity(t.Context()))
		s.Restart()
		wantChanged(t, s)
	}
	if entry := pawtest.Must(s.Client.Audit(t.Context(), 0))[0]; entry.GetAction() != "accept identity" {
		t.Errorf("the audit log ends with %v", entry)
	}
	_, err := pawtest.Must(analyst.New(pawtest.Must(s.Client.CreateToken(t.Context(), "ada", "analyst")))).AcceptIdentity(t.Context())
	pawtest.WantError(t, err, "needs the role admin")
}

func TestEveryNodeReportsAChangedIdentity(t *testing.T) {
	t.Parallel()
	server := pgtest.Server(t)
	o := serve.Options{MetricsListen: "127.0.0.1:0", Database: pgtest.Empty(t, server), Tuning: orchestrator.Tuning{Lease: time.Hour}}
	first := servertest.Start(t, "", o)
	pawtest.OK(t, first.Close())

	// The database is as it was, and nothing else is.
	second := servertest.Start(t, "", o)
	o.Roles = []string{"forwarder"}
	wantChanged(t, servertest.Start(t, "", o), "platform key")
	wantChanged(t, second, "platform key")

	// The directory is as it was, and the database is new.
	first.Options.Database = pgtest.Empty(t, server)
	first.Restart()
	wantChanged(t, first, "issuer key")
	pawtest.OK(t, first.Close())
}
