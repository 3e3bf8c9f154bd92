package orchestrator_test

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"google.golang.org/protobuf/encoding/protojson"

	"github.com/pawpaw-fa/pawpaw/analyst"
	"github.com/pawpaw-fa/pawpaw/device"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/attest/simulated"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/statement"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/token"
	"github.com/pawpaw-fa/pawpaw/internal/server/orchestrator"
	"github.com/pawpaw-fa/pawpaw/internal/server/serve"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest/pgtest"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest/servertest"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest/statementtest"
	analystv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/analyst/v1"
	devicev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/device/v1"
)

// describe returns a statement of the server as it is, for 60 days. Each key takes over two days after the one before.
func (w *world) describe(number uint64, keys ...string) statement.Statement {
	now, rule := w.clock.Now(), w.Device.Trust.Simulated
	s := statement.Statement{Number: number, Issued: now, Expires: now.Add(60 * day), Platform: simulated.Name, SimulatedKey: rule.Key, Measurements: rule.Measurements}
	for i, key := range keys {
		s.Periods = append(s.Periods, statement.Period{From: token.Day(now) + 2*uint32(i), IssuerKey: key, Addresses: []string{w.Device.Address}})
	}
	return s
}

func publication(p *statementtest.Parties, s statement.Statement) *analystv1.PublishStatementRequest {
	return &analystv1.PublishStatementRequest{Proof: p.Prove(s.Text()).Marshal(), PublisherKey: p.Pins.Key, LogKey: p.Pins.Log, Witnesses: p.Pins.Witnesses, Quorum: uint32(p.Pins.Quorum)}
}

func (w *world) publish(req *analystv1.PublishStatementRequest) (warnings string) {
	w.t.Helper()
	res, err := w.Client.PublishStatement(w.t.Context(), req)
	pawtest.OK(w.t, err)
	return strings.Join(res.GetWarnings(), "\n")
}

// wantListed checks both the quick path and the general one, which JSON takes.
func (w *world) wantListed(proof []byte) {
	w.t.Helper()
	req := pawtest.Must(http.NewRequestWithContext(w.t.Context(), http.MethodPost, w.Device.Address+devicev1.DeviceServiceListRunsProcedure, strings.NewReader("{}")))
	req.Header.Set("Content-Type", "application/json")
	req.Close = true
	res, err := http.DefaultClient.Do(req)
	pawtest.OK(w.t, err)
	defer res.Body.Close()
	var general devicev1.ListRunsResponse
	pawtest.OK(w.t, protojson.Unmarshal(pawtest.Must(io.ReadAll(res.Body)), &general))
	if quick := w.Offered().GetStatement(); !bytes.Equal(quick, proof) || !bytes.Equal(general.GetStatement(), proof) {
		w.t.Errorf("the lists have %q and %q, want %q", quick, general.GetStatement(), proof)
	}
}

func (w *world) tokenUnder(key string) (*devicev1.Token, error) {
	tokens, err := pawtest.Must(token.NewClient(key)).Fetch(token.Day(w.clock.Now()), 1, func(req *devicev1.IssueTokensRequest) (*devicev1.IssueTokensResponse, error) {
		return devicev1.NewIssuerServiceClient(w.client(w.Device.Credential)).IssueTokens(w.t.Context(), req)
	})
	if err != nil {
		return nil, err
	}
	return tokens[0], nil
}

func (w *world) spend(t *devicev1.Token) error {
	_, err := w.devices().Upload(w.t.Context(), &devicev1.UploadRequest{Token: t})
	return err
}

// wantOfApps checks the kinds of problem that concern shipped apps, and that the metrics agree.
func (w *world) wantOfApps(kinds string) {
	w.t.Helper()
	var problems []*analystv1.Problem
	agree := func() bool {
		_, metrics := w.fetch("/metrics")
		problems = pawtest.Must(w.Client.System(w.t.Context())).GetProblems()
		for kind, metric := range map[string]string{"identity": "identity_changed", "statement": "statement_due", "unendorsed": "enclaves_unendorsed"} {
			n, has := strings.Count(kinds, kind), slices.ContainsFunc(problems, func(p *analystv1.Problem) bool { return p.GetKind() == kind })
			if has != (n > 0) || !strings.Contains(metrics, fmt.Sprintf("\npawpaw_%s %d\n", metric, n)) {
				return false
			}
		}
		return true
	}
	if !pawtest.Soon(agree) {
		w.t.Fatalf("want the kinds %q, in the metrics too; the problems are %v", kinds, problems)
	}
}

// rotateOn makes and publishes a key on one node, and has another follow.
func rotateOn(t *testing.T, admin, other *world) {
	old, next := admin.Device.IssuerKey, pawtest.Must(admin.Client.CreateIssuerKey(t.Context()))
	other.wantListed(nil)
	req := publication(statementtest.New(), admin.describe(1, old, next))
	pawtest.WantError(t, errors.New(admin.publish(req)), "from 2026-03-06, apps that pin the issuer key "+old[:12])
	other.wantListed(req.GetProof())

	admin.clock.Advance(day)
	last := pawtest.Must(other.tokenUnder(old))
	admin.clock.Advance(day)
	for _, w := range []*world{admin, other} {
		if _, err := w.tokenUnder(old); !errors.Is(err, token.ErrWrongKey) {
			t.Errorf("the old key gives %v", err)
		}
		pawtest.OK(t, admin.spend(pawtest.Must(w.tokenUnder(next))))
		pawtest.Eventually(t, "device.json has the new key", func() bool {
			_ = w.Tick(t.Context()) // the loop would do too
			return pawtest.Must(device.LoadServer(filepath.Join(w.Options.Dir, serve.DeviceFile))).IssuerKey == next
		})
	}
	admin.clock.Advance((token.Lifetime - 2) * day)
	pawtest.OK(t, admin.spend(last))
	admin.clock.Advance(day)
	pawtest.WantError(t, admin.spend(last), "expired")

	// The server cannot know that no app pins the first key.
	other.wantOfApps("identity")
	pawtest.WantError(t, errors.New(strings.Join(pawtest.Must(admin.Client.AcceptIdentity(t.Context())), "")), old[:12]+" and no publisher")
	other.wantOfApps("")
}

func TestTheIssuerKeyFollowsTheStatementThroughARestore(t *testing.T) {
	t.Parallel()
	w := start(t, serve.Options{})
	rotateOn(t, w, w)
	proof, backup := w.Offered().GetStatement(), t.TempDir()
	pawtest.Must(serve.Site{Dir: w.Options.Dir}.Backup(t.Context(), backup))
	old := w.Device.IssuerKey
	pawtest.OK(t, w.Close())
	w.Options.Dir = t.TempDir()
	if r := pawtest.Must(serve.Site{Dir: w.Options.Dir}.Restore(t.Context(), backup, time.Now())); r.Statement != 1 {
		t.Errorf("the restore tells of statement %d", r.Statement)
	}
	w.Restart()
	w.wantListed(proof)
	if pawtest.OK(t, w.spend(pawtest.Must(w.tokenUnder(w.Device.IssuerKey)))); w.Device.IssuerKey == old {
		t.Error("the first key is back")
	}
	w.wantOfApps("")
}

func TestEveryNodeFollowsTheStatement(t *testing.T) {
	pawtest.Slow(t)
	t.Parallel()
	admin := start(t, serve.Options{Database: pgtest.Empty(t, pgtest.Server(t)), Tuning: orchestrator.Tuning{Lease: time.Hour}})
	o := admin.Options
	o.Dir, o.Listen, o.Roles = "", "", []string{"forwarder"}
	rotateOn(t, admin, &world{Server: servertest.Start(t, "", o), t: t, clock: admin.clock})
}

func TestTheServerPublishesOnlyWhatItAndDevicesCanUse(t *testing.T) {
	t.Parallel()
	w, parties := start(t, serve.Options{}), statementtest.New()
	key, unknown := w.Device.IssuerKey, pawtest.Must(token.NewIssuer(make([]byte, token.SeedSize))).PublicKey()
	published := publication(parties, w.describe(5, key))
	w.publish(published)
	if warnings := w.publish(published); warnings != "" {
		t.Errorf("publishing it again warns that %s", warnings)
	}
	changed := func(change func(*statement.Statement)) *analystv1.PublishStatementRequest {
		s := w.describe(6, key)
		change(&s)
		return publication(parties, s)
	}
	unlogged, unwitnessed, strict := changed(func(*statement.Statement) {}), *parties, changed(func(*statement.Statement) {})
	unlogged.Proof, unwitnessed.Witnesses, strict.MinNumber = parties.Sign(w.describe(6, key).Text()), parties.Witnesses[:1], 7
	stranger := publication(statementtest.New(), w.describe(1, key))
	for want, req := range map[string]*analystv1.PublishStatementRequest{
		"no proof":                      unlogged,
		"too few witnesses":             publication(&unwitnessed, w.describe(6, key)),
		"no statement before number 7":  strict,
		"another publisher":             stranger,
		"older than the server's":       publication(parties, w.describe(4, key)),
		"another statement with the nu": publication(parties, w.describe(5, key, key)),
		"for 2026-03-04, and this serv": publication(parties, w.describe(6, unknown, key)),
		"for 2026-03-06, and this serv": publication(parties, w.describe(6, key, unknown)),
		"expired at":                    changed(func(s *statement.Statement) { s.Issued, s.Expires = s.Issued.Add(-hour), s.Issued }),
		"starts on 2026-03-05":          changed(func(s *statement.Statement) { s.Issued, s.Periods[0].From = s.Issued.Add(day), s.Periods[0].From+1 }),
		"a gateway key": changed(func(s *statement.Statement) {
			s.Periods[0].Relays, s.Periods[0].GatewayKey = s.Periods[0].Addresses, "00"
		}),
	} {
		_, err := w.Client.PublishStatement(t.Context(), req)
		pawtest.WantError(t, err, "nothing was published", want, "hint: ")
	}
	client := pawtest.Must(analyst.New(pawtest.Must(w.Client.CreateToken(t.Context(), "ada", "analyst"))))
	_, err := client.PublishStatement(t.Context(), published)
	pawtest.WantError(t, err, "needs the role admin")
	_, err = client.CreateIssuerKey(t.Context())
	pawtest.WantError(t, err, "needs the role admin")
	w.wantListed(published.GetProof())

	// A key that the server never had is no matter once its days are past, and its tokens are refused.
	late := publication(parties, w.describe(6, unknown, key))
	w.clock.Advance(2 * day)
	w.publish(late)
	pawtest.WantError(t, w.spend(&devicev1.Token{Day: token.Day(w.clock.Now()) - 1, Nonce: make([]byte, 16)}), "not this server's")
	stranger.NewPublisher = true
	w.publish(stranger)
	w.wantListed(stranger.GetProof())
	if entry := pawtest.Must(w.Client.Audit(t.Context(), 0))[0]; entry.GetAction() != "publish statement" || entry.GetSubject() != "1" {
		t.Errorf("the audit log ends with %v", entry)
	}
}

func TestTheStatusWarnsBeforeTheFleetGoesSilent(t *testing.T) {
	t.Parallel()
	w, parties := start(t, serve.Options{}), statementtest.New()
	w.publish(publication(parties, w.describe(1, w.Device.IssuerKey)))
	w.clock.Advance(40 * day)
	w.wantOfApps("")
	w.clock.Advance(hour)
	w.wantOfApps("statement")

	s := w.describe(2, w.Device.IssuerKey)
	s.Measurements = []string{strings.Repeat("0", 64)}
	pawtest.WantError(t, errors.New(w.publish(publication(parties, s))), "does not endorse the simulated enclave")
	w.wantOfApps("unendorsed")

	// A new platform key is an alarm. Once it is endorsed, that is only for apps that pin no publisher.
	pawtest.OK(t, w.Close())
	pawtest.OK(t, os.RemoveAll(filepath.Join(w.Options.Dir, serve.EnclaveDir)))
	w.Restart()
	w.wantOfApps("identity unendorsed")
	w.publish(publication(parties, w.describe(3, w.Device.IssuerKey)))
	w.wantOfApps("identity")
	pawtest.Must(w.Client.AcceptIdentity(t.Context()))
	w.wantOfApps("")
}
