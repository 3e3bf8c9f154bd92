package serve_test

import (
	"net/http"
	"os"
	"path/filepath"
	"testing"

	"github.com/pawpaw-fa/pawpaw/device"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/ohttp"
	"github.com/pawpaw-fa/pawpaw/internal/server/orchestrator"
	"github.com/pawpaw-fa/pawpaw/internal/server/serve"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest/servertest"
)

// Nothing calls it.
const someRelay = "https://relay.invalid"

func TestTheRelayStaysUntilItIsTakenAway(t *testing.T) {
	t.Parallel()
	s := servertest.Start(t, "", serve.Options{Relay: someRelay, Listen: pawtest.FreeAddress(), MetricsListen: "127.0.0.1:0"})
	shipped, file := *s.Device.Relay, filepath.Join(s.Options.Dir, serve.DeviceFile)
	s.Options.Relay = ""
	pawtest.OK(t, os.Remove(file))
	s.Restart()
	if got := pawtest.Must(device.LoadServer(file)).Relay; got == nil || *got != shipped || shipped.Address != someRelay {
		t.Errorf("after a restart the relay is %v, want %v", got, shipped)
	}
	wantChanged(t, s)

	pawtest.OK(t, s.Close())
	for _, lost := range pawtest.Must(filepath.Glob(filepath.Join(s.Options.Dir, serve.DatabaseFile+"*"))) {
		pawtest.OK(t, os.Remove(lost))
	}
	s.Restart()
	if got := s.Device.Relay; got == nil || got.Address != someRelay || got.GatewayKey == shipped.GatewayKey {
		t.Errorf("with a new database the relay is %v", got)
	}
	wantChanged(t, s, "issuer key", "gateway key")

	for _, s.Options.Relay = range []string{"none", ""} {
		if s.Restart(); s.Device.Relay != nil {
			t.Errorf("with --relay %q the relay is %v", s.Options.Relay, s.Device.Relay)
		}
	}
}

func TestTheGatewayHasARateOfItsOwn(t *testing.T) {
	t.Parallel()
	for _, c := range []struct {
		relay   string
		rate    uint32
		limited bool
	}{{"", 0, true}, {someRelay, 0, false}, {someRelay, 1, true}} {
		s := servertest.Start(t, "", serve.Options{Relay: c.relay, Tuning: orchestrator.Tuning{RequestRate: 1, GatewayRate: c.rate}})
		refused := func(path string) bool {
			res, err := http.DefaultTransport.RoundTrip(pawtest.Must(http.NewRequestWithContext(t.Context(), http.MethodGet, s.Device.Address+path, nil)))
			pawtest.OK(t, err)
			defer res.Body.Close()
			return res.StatusCode == http.StatusTooManyRequests
		}
		pawtest.Eventually(t, "a request is refused", func() bool {
			first, second := refused(ohttp.GatewayPath), refused(ohttp.GatewayPath)
			if !c.limited && (first || second) {
				t.Error("the relay shares the limit of a device")
			}
			return refused("/") && second == c.limited
		})
	}
}
