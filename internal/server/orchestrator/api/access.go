package api

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"regexp"
	"slices"
	"strings"
	"time"

	"connectrpc.com/connect/v2"

	"github.com/pawpaw-fa/pawpaw/internal/base/hint"
	"github.com/pawpaw-fa/pawpaw/internal/server/orchestrator/store"
	analystv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/analyst/v1"
)

const (
	// ServerToken starts the name of each token that a server makes for its own directory.
	ServerToken = "analyst.json"
	// SignInPath is where the console takes a ticket.
	SignInPath = "/console/sign-in"

	ticketLife = time.Hour
	auditPage  = 1000
)

var validTokenName = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9._@+-]{0,79}$`)

// WhyRefused says why the token of a credential with no person's role does not work.
func WhyRefused(c store.Credential) string {
	if c.Expires.IsZero() {
		return "is not this server's, or has been revoked"
	}
	return "expired at " + c.Expires.Format(time.RFC3339)
}

// CreateToken implements the protocol.
func (s *Service) CreateToken(ctx context.Context, req *analystv1.CreateTokenRequest) (*analystv1.CreateTokenResponse, error) {
	if err := Require(ctx, store.RoleAdmin); err != nil {
		return nil, err
	}
	name, role := req.GetName(), store.Role(req.GetRole())
	if !validTokenName.MatchString(name) || strings.HasPrefix(name, ServerToken) {
		return nil, refuse(connect.CodeInvalidArgument, fmt.Errorf("%.100q cannot be a token's name", name),
			"use up to 80 letters, digits and ._@+-, and do not start with "+ServerToken)
	}
	if !slices.Contains(store.People, role) {
		return nil, refuse(connect.CodeInvalidArgument, fmt.Errorf("there is no role %.40q", role), "choose viewer, analyst or admin")
	}
	now, detail := s.Now(), string(role)
	var expires time.Time
	if life := req.GetExpiresIn(); life != nil {
		if life.AsDuration() < time.Second {
			return nil, refuse(connect.CodeInvalidArgument, errors.New("a token must last at least a second"), "give a time such as 90d, or none for a token that never expires")
		}
		expires = now.Add(life.AsDuration()).UTC().Truncate(time.Millisecond)
	}
	// Otherwise an admin could put off the end of their own access.
	if limit := callerOf(ctx).Expires; !limit.IsZero() && (expires.IsZero() || expires.After(limit)) {
		expires = limit
	}
	if !expires.IsZero() {
		detail += ", until " + expires.Format(time.RFC3339)
	}
	secret, err := s.Store.AddCredential(s.audited(ctx, "create token", name, detail), name, role, now, expires)
	if errors.Is(err, store.ErrNameTaken) {
		return nil, refuse(connect.CodeAlreadyExists, fmt.Errorf("there is already a token named %q", name), "revoke it first, or choose another name")
	} else if err != nil {
		return nil, err
	}
	return &analystv1.CreateTokenResponse{Secret: secret, Expires: timestamp(expires)}, nil
}

// ListTokens implements the protocol.
func (s *Service) ListTokens(ctx context.Context, _ *analystv1.ListTokensRequest) (*analystv1.ListTokensResponse, error) {
	if err := Require(ctx, store.RoleAdmin); err != nil {
		return nil, err
	}
	credentials, err := s.Store.Credentials(ctx)
	var res analystv1.ListTokensResponse
	for _, c := range credentials {
		res.Tokens = append(res.Tokens, &analystv1.Token{
			Name: c.Name, Role: string(c.Role), Created: timestamp(c.Created), Expires: timestamp(c.Expires), Expired: c.Expired(s.Now()),
		})
	}
	return &res, err
}

// RevokeToken implements the protocol.
func (s *Service) RevokeToken(ctx context.Context, req *analystv1.RevokeTokenRequest) (*analystv1.RevokeTokenResponse, error) {
	known, err := s.ListTokens(ctx, nil)
	if err != nil {
		return nil, err
	}
	name := req.GetName()
	if name == callerOf(ctx).Name {
		return nil, refuse(connect.CodeFailedPrecondition, errors.New("a token cannot revoke itself, since that could leave no admin"), "create another admin's token, and revoke this one with it")
	}
	err = s.Store.Revoke(s.audited(ctx, "revoke token", name, ""), name)
	if errors.Is(err, store.ErrNotFound) {
		var names []string
		for _, t := range known.GetTokens() {
			names = append(names, t.GetName())
		}
		return nil, refuse(connect.CodeNotFound, fmt.Errorf("there is no token named %.100q", name), hint.Nearest(name, names))
	}
	return &analystv1.RevokeTokenResponse{}, err
}

// CreateTicket implements the protocol.
func (s *Service) CreateTicket(ctx context.Context, _ *analystv1.CreateTicketRequest) (*analystv1.CreateTicketResponse, error) {
	ticket, err := s.Store.NewTicket(ctx, callerOf(ctx), s.Now(), ticketLife)
	return &analystv1.CreateTicketResponse{Path: SignInPath + "?ticket=" + ticket}, err
}

// ListAudit implements the protocol.
func (s *Service) ListAudit(ctx context.Context, req *analystv1.ListAuditRequest) (*analystv1.ListAuditResponse, error) {
	if err := Require(ctx, store.RoleAdmin); err != nil {
		return nil, err
	}
	before := min(cmp.Or(req.GetBefore(), math.MaxInt64), math.MaxInt64)
	entries, err := s.Store.Audit(ctx, int64(before), int(min(cmp.Or(req.GetLimit(), auditPage), auditPage)))
	var res analystv1.ListAuditResponse
	for _, e := range entries {
		res.Entries = append(res.Entries, &analystv1.AuditEntry{
			Number: uint64(e.Number), At: timestamp(e.At), Actor: e.Actor, Action: e.Action, Subject: e.Subject, Detail: e.Detail,
		})
	}
	return &res, err
}
