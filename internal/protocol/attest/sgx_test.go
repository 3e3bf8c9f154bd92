package attest_test

import (
	"context"
	"fmt"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"testing"
	"time"

	"connectrpc.com/connect/v2/connecthttp"
	"google.golang.org/protobuf/proto"

	"github.com/pawpaw-fa/pawpaw/device"
	"github.com/pawpaw-fa/pawpaw/internal/enclave"
	"github.com/pawpaw-fa/pawpaw/internal/enclave/group"
	"github.com/pawpaw-fa/pawpaw/internal/enclave/keeper"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/attest/sgx"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/rpc"
	"github.com/pawpaw-fa/pawpaw/internal/server/collateral"
	"github.com/pawpaw-fa/pawpaw/internal/server/serve"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest/keepertest"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest/servertest"
	"github.com/pawpaw-fa/pawpaw/internal/test/sgxtest"
	devicev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/device/v1"
	enclavev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/enclave/v1"
	"github.com/pawpaw-fa/pawpaw/trust"
)

const tables = "CREATE TABLE visits (seconds INTEGER);"

// A site is a server whose enclave runs on a test authority's machine, with a PCCS.
type site struct {
	*servertest.Server
	t         *testing.T
	authority *sgxtest.Authority
	machine   *sgxtest.Machine
	clock     *pawtest.Clock
	pccs      *sgxtest.PCCS
}

func newSite(t *testing.T) *site {
	s := &site{t: t, authority: sgxtest.NewAuthority(), clock: pawtest.NewClock()}
	s.machine, s.pccs = s.authority.NewMachine(), s.authority.StartPCCS(t, s.clock.Now)
	return s
}

func (s *site) listen(handler http.Handler) (address string) {
	server := httptest.NewServer(handler)
	s.t.Cleanup(server.Close)
	return server.Listener.Addr().String()
}

func (s *site) options(e *enclave.Enclave) serve.Options {
	mux := http.NewServeMux()
	connecthttp.Mount(mux, e.Server())
	return serve.Options{Dir: s.t.TempDir(), Enclave: s.listen(mux), Collateral: []string{s.pccs.URL}, Now: s.clock.Now}
}

func (s *site) alone() *enclave.Enclave {
	return enclave.New(s.machine.Platform(nil, s.clock.Now), keeper.NewLocal(keeper.Memory{}))
}

func (s *site) relay() enclavev1.HostServiceClient {
	cache := pawtest.Must(collateral.NewCache([]string{s.pccs.URL}, s.clock.Now, slog.New(slog.DiscardHandler)))
	return enclavev1.NewHostServiceClient(rpc.NewClient(rpc.NewHTTPClient(1), "http://"+s.listen(cache.Relay()), "", 1<<20))
}

func (s *site) ask(name string) {
	file := "name: " + name + "\nquery: {onDeviceQuery: SELECT sum(seconds) AS n FROM visits, metricCols: {sum: [n]}, bounds: {n: [0, 10]}}\nprivacy: {centralDP: {epsilon: 1}}\n"
	// Keepers may be electing a leader for longer than the call waits.
	if _, err := s.Client.Submit(s.t.Context(), "query.yaml", []byte(file)); !servertest.HeldUp(err) {
		pawtest.OK(s.t, err)
	}
	s.AwaitWindows()
}

// checkIn has a new device meet the one open query, and returns its status and reason.
func (s *site) checkIn(policy trust.Policy, now func() time.Time) string {
	s.t.Helper()
	config := device.Config{Dir: s.t.TempDir(), Key: make([]byte, device.KeySize), Schema: tables, Server: s.Device, Now: now, Schedule: device.Schedule{RunLimit: 3 * time.Minute}}
	config.Server.Trust = policy
	d := pawtest.Must(device.Open(s.t.Context(), config))
	defer func() { pawtest.OK(s.t, d.Close()) }()
	pawtest.OK(s.t, d.Append(s.t.Context(), "visits", device.Row{"seconds": device.Int(5)}))
	entry := pawtest.Must(d.CheckIn(s.t.Context()))[0]
	return fmt.Sprint(entry.Status, " ", entry.Platform, entry.Reason)
}

func (s *site) want(outcome string, policy trust.Policy, now func() time.Time) {
	s.t.Helper()
	if got := s.checkIn(policy, now); !strings.Contains(got, outcome) {
		s.t.Errorf("got %q, want %q", got, outcome)
	}
}

func TestTheWholeProtocolRunsOverSGXQuotes(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	relay := s.relay()
	keepers, platform := keepertest.StartOn(t, 3, s.authority.NewMachine().Platform(relay, s.clock.Now)), s.machine.Platform(relay, s.clock.Now)
	pawtest.OK(t, platform.CheckSelf())
	s.Server = servertest.Start(t, tables, s.options(enclave.New(platform, pawtest.Must(group.NewClient(platform, keepers.Addresses)))))
	s.ask("q")

	policy := s.Device.Trust
	s.want("answered sgx-test", policy, s.clock.Now)
	s.want("answered sgx-test", trust.Policy{SGX: policy.SGX, PostQuantum: true}, s.clock.Now)
	// The test authority has to be named.
	s.want(`does not accept the platform "sgx-test"`, trust.Policy{SGX: &trust.SGX{Measurements: policy.SGX.Measurements}}, s.clock.Now)
	s.want(`does not accept the platform "sgx-test"`, trust.Policy{}, s.clock.Now)
	if result := s.Finish("q"); result.GetPlatform() != sgx.TestName || result.GetReleases()[0].GetReports() != 2 {
		t.Errorf("got %d reports on %q", result.GetReleases()[0].GetReports(), result.GetPlatform())
	}
}

func TestKeepersGiveKeysOnlyToSoundMachines(t *testing.T) {
	t.Parallel()
	s, other := newSite(t), newSite(t)
	changed, revoked := s.authority.NewMachine(), s.authority.NewMachine()
	changed.Enclave[64]++
	s.authority.Revoke(revoked.Chain[0])
	relay := s.relay()
	keepers := keepertest.StartOn(t, 3, s.machine.Platform(relay, s.clock.Now))
	ask := func(p *sgx.Platform) error {
		// The caller accepts the keepers, so that the decision is theirs.
		p.Peers, p.Measurement = s.authority.Policy(), sgxtest.Measurement
		ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
		defer cancel()
		_, err := pawtest.Must(group.NewClient(p, keepers.Addresses)).Survey(ctx)
		return err
	}
	pawtest.Eventually(t, "a sound machine is answered", func() bool { return ask(s.authority.NewMachine().Platform(relay, s.clock.Now)) == nil })
	for why, p := range map[string]*sgx.Platform{
		"debug mode":          s.authority.NewMachine().Debug().Platform(relay, s.clock.Now),
		"TCB status":          s.authority.NewMachine(sgxtest.SWHardeningNeeded).Platform(relay, s.clock.Now),
		"measurement":         changed.Platform(relay, s.clock.Now),
		"revoked":             revoked.Platform(relay, s.clock.Now),
		"without collateral":  s.machine.Platform(nil, s.clock.Now),
		"not the trusted one": other.machine.Platform(other.relay(), s.clock.Now),
	} {
		pawtest.WantError(t, ask(p), "no keeper leads")
		pawtest.WantError(t, p.CheckSelf(), why)
	}
}

func TestAnOpenRunOutlivesItsCollateral(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	s.Server = servertest.Start(t, tables, s.options(s.alone()))
	s.ask("q")
	policy := s.Device.Trust
	s.want("answered", policy, s.clock.Now)
	// The server's clock is inside the collateral's dates, and only the device's counts.
	s.want("expired", policy, func() time.Time { return s.clock.Now().Add(sgxtest.Lifetime) })

	s.pccs.Down.Store(true)
	s.clock.Advance(sgxtest.Lifetime)
	s.want("without collateral", policy, s.clock.Now)
	s.pccs.Down.Store(false)
	s.clock.Advance(time.Minute)
	s.want("answered", policy, s.clock.Now)

	s.authority.Revoke(s.machine.Chain[0])
	s.clock.Advance(time.Hour)
	pawtest.Eventually(t, "devices hear of the revocation", func() bool {
		s.clock.Advance(time.Minute)
		return strings.Contains(s.checkIn(policy, s.clock.Now), "revoked")
	})
}

func (s *site) list(suite uint32) *devicev1.ListRunsResponse {
	client := devicev1.NewDeviceServiceClient(rpc.NewClient(rpc.NewHTTPClient(1), s.Device.Address, "", rpc.MaxRunListBytes))
	return pawtest.Must(client.ListRuns(s.t.Context(), &devicev1.ListRunsRequest{Suite: suite}))
}

func TestAnotherRunAddsOnlyItsPlanAndOneKeyToTheList(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	s.Server = servertest.Start(t, tables, s.options(s.alone()))
	s.ask("a")
	before := []int{proto.Size(s.list(1)), proto.Size(s.list(2))}
	s.ask("b")
	for i, keyBytes := range []int{32, 1216} {
		list := s.list(uint32(i + 1))
		const signatureAndFraming = 64 + 24
		if added := proto.Size(list) - before[i] - len(list.GetRuns()[1].GetPlan()); added < keyBytes || added > keyBytes+signatureAndFraming {
			t.Errorf("in suite %d, a run added %d bytes beside its plan", i+1, added)
		}
	}
}

func TestTheServerNeedsCollateralAndShipsAGivenPolicy(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	o := s.options(s.alone())
	o.Collateral = nil
	_, err := serve.Start(t.Context(), o)
	pawtest.WantError(t, err, "add --collateral")

	o.Collateral, o.Trust = []string{s.pccs.URL}, &trust.Policy{SGX: &trust.SGX{Measurements: []string{strings.Repeat("1", 64), strings.Repeat("2", 64)}}}
	servertest.Start(t, "", o)
	if shipped := pawtest.Must(device.LoadServer(o.Dir + "/" + serve.DeviceFile)); !slices.Equal(shipped.Trust.SGX.Measurements, o.Trust.SGX.Measurements) {
		t.Errorf("got %+v", shipped.Trust.SGX)
	}
}
