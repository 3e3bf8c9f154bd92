package api

import (
	"context"
	"strings"

	"github.com/pawpaw-fa/pawpaw/internal/server/orchestrator/store"
	analystv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/analyst/v1"
)

// IdentityProblems returns why shipped apps refuse the server, if they do.
func (s *Service) IdentityProblems(ctx context.Context) (problems []*analystv1.Problem, _ error) {
	changes, err := s.Identity.Changes(ctx)
	for _, c := range changes {
		problems = append(problems, &analystv1.Problem{Kind: "identity", Message: c.Message(), Advice: c.Advice()})
	}
	return problems, err
}

// AcceptIdentity implements the protocol.
func (s *Service) AcceptIdentity(ctx context.Context, _ *analystv1.AcceptIdentityRequest) (*analystv1.AcceptIdentityResponse, error) {
	if err := Require(ctx, store.RoleAdmin); err != nil {
		return nil, err
	}
	var res analystv1.AcceptIdentityResponse
	changes, err := s.Identity.Changes(ctx)
	if err != nil || len(changes) == 0 {
		return &res, err
	}
	for _, c := range changes {
		res.Accepted = append(res.Accepted, c.Message())
	}
	return &res, s.Identity.Accept(s.audited(ctx, "accept identity", "", strings.Join(res.GetAccepted(), "; ")), changes)
}
