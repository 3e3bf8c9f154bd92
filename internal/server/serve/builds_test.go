package serve_test

import (
	"encoding/hex"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/pawpaw-fa/pawpaw/internal/protocol/attest/sgx"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/statement"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/token"
	"github.com/pawpaw-fa/pawpaw/internal/server/serve"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest/servertest"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest/statementtest"
	analystv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/analyst/v1"
	enclavev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/enclave/v1"
)

// twoBuilds is a server that started with one build, and then got a second.
type twoBuilds struct {
	*servertest.Server
	t      *testing.T
	sgx    *servertest.SGX
	v1, v2 *servertest.Build
}

func startTwoBuilds(t *testing.T) twoBuilds {
	s := twoBuilds{t: t, sgx: servertest.NewSGX(t, pawtest.NewClock().Now)}
	s.v1, s.v2 = s.sgx.Build("v1"), s.sgx.Build("v2")
	old := s.v1.Start()
	s.Server = servertest.Start(t, "", s.sgx.Options(old))
	s.Attach(old, s.v2.Start())
	return s
}

// use waits out a probe that a stall of the machine has made fail.
func (s twoBuilds) use(build string, force bool) (warnings []string, err error) {
	pawtest.Eventually(s.t, "the build works", func() bool {
		warnings, err = s.Client.UseBuild(s.t.Context(), build, force)
		return err == nil || !strings.Contains(err.Error(), "no working aggregator")
	})
	return warnings, err
}

// want checks whether the status says that the identity has changed, and which builds device.json lists.
func (s twoBuilds) want(changed bool, builds ...*servertest.Build) {
	s.t.Helper()
	if got := s.Device.Trust.SGX.Measurements; !slices.Equal(got, slices.Sorted(slices.Values(s.sgx.Policy(builds...).SGX.Measurements))) {
		s.t.Errorf("device.json lists %q", got)
	}
	problems := pawtest.Must(s.Client.System(s.t.Context())).GetProblems()
	if slices.ContainsFunc(problems, func(p *analystv1.Problem) bool { return p.GetKind() == "identity" }) != changed {
		s.t.Errorf("the problems are %v", problems)
	}
}

func TestASwitchThatShippedAppsWouldRefuseMustBeForced(t *testing.T) {
	t.Parallel()
	s := startTwoBuilds(t)
	for build, refusal := range map[string]string{"": "first 8 digits", "00000000": "no enclave build", s.v2.Measurement: "pins " + s.v1.Measurement[:16]} {
		_, err := s.use(build, false)
		pawtest.WantError(t, err, refusal)
	}
	s.want(false, s.v1, s.v2)

	if warnings := pawtest.Must(s.use(strings.ToUpper(s.v2.Measurement), true)); len(warnings) != 1 {
		t.Errorf("the warnings are %q", warnings)
	}
	s.want(true, s.v1, s.v2)
	pawtest.Must(s.Client.AcceptIdentity(t.Context()))
	s.want(false, s.v1, s.v2)
	s.Attach(s.v2.Start())
	s.want(false, s.v2)

	o := s.sgx.Options(s.v2.Start(), s.v2.Start())
	o.Dir = t.TempDir()
	_, err := serve.Start(t.Context(), o)
	pawtest.WantError(t, err, "of the same build")
}

func TestAQueryOnABuildThatAppsRefuseSaysSo(t *testing.T) {
	t.Parallel()
	s := startTwoBuilds(t)
	pawtest.Must(s.Client.ApplySchema(t.Context(), "schema.sql", []byte("CREATE TABLE t (n INTEGER)")))
	ask := func(name string) {
		if _, err := s.Client.Submit(t.Context(), "query.yaml", []byte("{name: "+name+", query: {onDeviceQuery: SELECT 1 FROM t}, privacy: {centralDP: {epsilon: 1}}, schedule: {minReports: 0}}")); !servertest.HeldUp(err) {
			pawtest.OK(t, err)
		}
		s.AwaitWindows()
	}
	warned := func(name string) bool {
		return slices.ContainsFunc(s.Finish(name).GetWarnings(), func(w *analystv1.Warning) bool {
			return w.GetKind() == "build" && strings.Contains(w.GetMessage(), "refuse the enclave build "+s.v2.Measurement[:16])
		})
	}
	ask("before")
	pawtest.Must(s.use(s.v2.Measurement, true))
	ask("after")
	if before, after := warned("before"), warned("after"); before || !after {
		t.Errorf("the old build's result has a warning: %t; the new one's: %t", before, after)
	}
	if pawtest.Must(s.Client.AcceptIdentity(t.Context())); warned("after") {
		t.Error("the result warns of apps that have been given up")
	}
}

func TestABuildWhoseFirstProbeFailsIsNotTakenToBeReplaced(t *testing.T) {
	t.Parallel()
	s := startTwoBuilds(t)
	old := s.v1.Start()
	// So does an enclave whose keepers are silent for longer than a probe waits.
	unwell := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path == enclavev1.EnclaveServiceProbeProcedure {
			w.WriteHeader(http.StatusServiceUnavailable)
		} else {
			old.ServeHTTP(w, r)
		}
	}))
	t.Cleanup(unwell.Close)
	s.Attach(&servertest.Enclave{Address: unwell.Listener.Addr().String()}, s.v2.Start())
	if first := pawtest.Must(s.Client.System(t.Context())).GetBuilds()[0]; !first.GetCurrent() || hex.EncodeToString(first.GetMeasurement()) != s.v1.Measurement {
		t.Errorf("new runs go to %x", first.GetMeasurement())
	}
	s.want(false, s.v1, s.v2)
}

func TestASwitchNeedsAStatementThatEndorsesTheBuild(t *testing.T) {
	t.Parallel()
	s, parties := startTwoBuilds(t), statementtest.New()
	publish := func(number uint64, builds ...*servertest.Build) {
		now := s.Options.Now()
		proof := parties.Prove(statement.Statement{
			Number: number, Issued: now, Expires: now.Add(90 * 24 * time.Hour),
			Platform: sgx.TestName, Measurements: slices.Sorted(slices.Values(s.sgx.Policy(builds...).SGX.Measurements)),
			Periods: []statement.Period{{From: token.Day(now), IssuerKey: s.Device.IssuerKey, Addresses: []string{s.Device.Address}}},
		}.Text())
		pins := parties.Pins
		pawtest.Must(s.Client.PublishStatement(t.Context(), &analystv1.PublishStatementRequest{
			Proof: proof.Marshal(), PublisherKey: pins.Key, LogKey: pins.Log, Witnesses: pins.Witnesses, Quorum: uint32(pins.Quorum),
		}))
	}
	publish(1, s.v1)
	_, err := s.use(s.v2.Measurement, false)
	pawtest.WantError(t, err, "statement 1 does not endorse")

	publish(2, s.v1, s.v2)
	if warnings := pawtest.Must(s.use(s.v2.Measurement, false)); len(warnings) != 1 || !strings.Contains(warnings[0], "and no publisher") {
		t.Errorf("the warnings are %q", warnings)
	}
	s.want(true, s.v1, s.v2)
	pawtest.Must(s.Client.AcceptIdentity(t.Context()))
	s.want(false, s.v1, s.v2)
}
