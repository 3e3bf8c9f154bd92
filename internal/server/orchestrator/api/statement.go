package api

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"connectrpc.com/connect/v2"
	"github.com/prometheus/client_golang/prometheus"

	"github.com/pawpaw-fa/pawpaw/internal/server/orchestrator/published"
	"github.com/pawpaw-fa/pawpaw/internal/server/orchestrator/store"
	analystv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/analyst/v1"
)

// renewWithin leaves time to fetch a key that is kept offline. A short statement is due in its last third.
const renewWithin = 21 * 24 * time.Hour

// The kinds of a statement's problems.
const expiringKind, unendorsedKind = "statement", "unendorsed"

// PublishStatement implements the protocol.
func (s *Service) PublishStatement(ctx context.Context, req *analystv1.PublishStatementRequest) (*analystv1.PublishStatementResponse, error) {
	if err := Require(ctx, store.RoleAdmin); err != nil {
		return nil, err
	}
	now := s.Now()
	nodes, err := s.Store.Nodes(ctx)
	if err != nil {
		return nil, err
	}
	change, err := s.Published.Prepare(ctx, req, s.Identity.GatewayKey, now)
	if err == nil {
		detail := fmt.Sprintf("by %s, until %s", req.GetPublisherKey(), change.Statement.Expires.Format(time.RFC3339))
		err = s.Published.Publish(s.audited(ctx, "publish statement", fmt.Sprint(change.Statement.Number), detail), change)
	}
	if errors.Is(err, published.ErrRefused) {
		return nil, refuse(connect.CodeFailedPrecondition, err, "")
	} else if err != nil {
		return nil, err
	}
	res := &analystv1.PublishStatementResponse{Number: change.Statement.Number, Expires: timestamp(change.Statement.Expires)}
	if cutOff := change.CutOff(now); cutOff != "" {
		res.Warnings = append(res.Warnings, cutOff)
	}
	for _, p := range statementProblems(change.State, nodes, now) {
		res.Warnings = append(res.Warnings, p.GetMessage())
	}
	return res, nil
}

// CreateIssuerKey implements the protocol.
func (s *Service) CreateIssuerKey(ctx context.Context, _ *analystv1.CreateIssuerKeyRequest) (*analystv1.CreateIssuerKeyResponse, error) {
	if err := Require(ctx, store.RoleAdmin); err != nil {
		return nil, err
	}
	seed, key, err := published.NewIssuerKey()
	if err != nil {
		return nil, err
	}
	return &analystv1.CreateIssuerKeyResponse{Key: key}, s.Store.AddIssuerSeed(s.audited(ctx, "create issuer key", "", key), key, seed)
}

// statementProblems returns why apps that pin the publisher answer nothing, or soon will.
func statementProblems(state *published.State, nodes []store.Node, now time.Time) (problems []*analystv1.Problem) {
	said := state.Statement
	if said == nil {
		return nil
	}
	const renew = "renew it with `pawpaw statement sign`, `log` and `publish`"
	if left, at := said.Expires.Sub(now), said.Expires.Format(time.RFC3339); left <= 0 {
		problems = append(problems, &analystv1.Problem{Kind: expiringKind, Advice: renew, Message: fmt.Sprintf("statement %d expired at %s, so apps that pin the publisher answer nothing", said.Number, at)})
	} else if left < min(renewWithin, said.Expires.Sub(said.Issued)/3) {
		problems = append(problems, &analystv1.Problem{Kind: expiringKind, Advice: renew, Message: fmt.Sprintf("statement %d expires at %s, and apps that pin the publisher then answer nothing", said.Number, at)})
	}
	for _, n := range nodes {
		platform := n.Enclave.GetPlatform()
		if !n.Alive || platform == nil || state.Endorses(platform) {
			continue
		}
		enclave := fmt.Sprintf("the %s enclave with the measurement %x", platform.GetPlatform(), platform.GetMeasurement())
		if key := platform.GetSimulatedKey(); len(key) > 0 {
			enclave += fmt.Sprintf(" and the platform key %.6x", key)
		}
		message := fmt.Sprintf("statement %d does not endorse %s, so apps that pin the publisher refuse its runs", said.Number, enclave)
		if !slices.ContainsFunc(problems, func(p *analystv1.Problem) bool { return p.GetMessage() == message }) {
			problems = append(problems, &analystv1.Problem{Kind: unendorsedKind, Message: message, Advice: "run an enclave that it lists, or endorse this one with `pawpaw statement sign --measurement` or `--server`"})
		}
	}
	return problems
}

var (
	expiryMetric     = prometheus.NewDesc("pawpaw_statement_expires_timestamp_seconds", "When the published statement expires, or 0 if there is none. Every node gives the same.", nil, nil)
	dueMetric        = prometheus.NewDesc("pawpaw_statement_due", "1 if it is time to renew the published statement.", nil, nil)
	unendorsedMetric = prometheus.NewDesc("pawpaw_enclaves_unendorsed", "The enclave builds that are running, and that the published statement does not list.", nil, nil)
)

// StatementMetrics tells of the published statement at each scrape. It gives nothing while the database is away.
func (s *Service) StatementMetrics() prometheus.Collector { return statementMetrics{s} }

type statementMetrics struct{ service *Service }

func (statementMetrics) Describe(out chan<- *prometheus.Desc) {
	for _, d := range []*prometheus.Desc{expiryMetric, dueMetric, unendorsedMetric} {
		out <- d
	}
}

func (m statementMetrics) Collect(out chan<- prometheus.Metric) {
	ctx, cancel := context.WithTimeout(context.Background(), 5*time.Second)
	defer cancel()
	state, stateErr := m.service.Published.Current(ctx)
	nodes, err := m.service.Store.Nodes(ctx)
	if stateErr != nil || err != nil {
		return
	}
	kinds, expires := map[string]float64{}, 0.0
	for _, p := range statementProblems(state, nodes, m.service.Now()) {
		kinds[p.GetKind()]++
	}
	if state.Statement != nil {
		expires = float64(state.Statement.Expires.Unix())
	}
	out <- prometheus.MustNewConstMetric(expiryMetric, prometheus.GaugeValue, expires)
	out <- prometheus.MustNewConstMetric(dueMetric, prometheus.GaugeValue, kinds[expiringKind])
	out <- prometheus.MustNewConstMetric(unendorsedMetric, prometheus.GaugeValue, kinds[unendorsedKind])
}
