// Package api serves pawpaw.analyst.v1.AnalystService.
package api

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"time"

	"connectrpc.com/connect/v2"

	"github.com/pawpaw-fa/pawpaw/internal/base/hint"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/plan"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/retry"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/rpc"
	"github.com/pawpaw-fa/pawpaw/internal/server/demand"
	"github.com/pawpaw-fa/pawpaw/internal/server/orchestrator/health"
	"github.com/pawpaw-fa/pawpaw/internal/server/orchestrator/identity"
	"github.com/pawpaw-fa/pawpaw/internal/server/orchestrator/published"
	"github.com/pawpaw-fa/pawpaw/internal/server/orchestrator/store"
	analystv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/analyst/v1"
)

// Service needs all of its exported fields. To call it in this process, name the
// caller with As. Each method that is not for every viewer checks the role itself.
type Service struct {
	Store *store.Store
	Now   func() time.Time
	// Tick has the rest of this node catch up with the store and the clock.
	Tick func(context.Context) error
	// Trouble returns what holds up a shard on this node, or "".
	Trouble   func(run plan.RunID, shard uint32) string
	Health    *health.Monitor
	Identity  identity.Guard
	Published *published.Board
	Log       *slog.Logger

	// verdicts has each query's alerts as its newest release left them. A release never
	// changes, so every node comes to the same ones, and decodes it once.
	verdicts memo[verdict]
	// terms has what each query's plan says, since a plan may have megabytes.
	terms memo[*demand.Terms]
	// doubts has the warnings of each query's file, since finding them runs its SQL.
	doubts memo[[]*analystv1.Warning]
}

// Server returns the service behind its check of the token.
func (s *Service) Server() *connect.Server {
	server := connect.NewServer(s.guard)
	analystv1.RegisterAnalystServiceHandler(server, s)
	return server
}

// guard runs before a request's body is read.
func (s *Service) guard(next connect.ServerFunc) connect.ServerFunc {
	return func(ctx context.Context, spec connect.Spec, stream connect.ServerStream) error {
		caller, err := s.Store.Identify(ctx, rpc.BearerToken(ctx), s.Now())
		if err != nil {
			return retry.Unavailable(ctx, err)
		}
		if !caller.Role.Covers(store.RoleViewer) {
			return refuse(connect.CodeUnauthenticated, errors.New("the token "+WhyRefused(caller)), "use the analyst.json that `pawpaw serve` wrote in its --dir, or ask an admin for a token")
		}
		err = next(As(ctx, caller), spec, stream)
		if _, meant := errors.AsType[*connect.Error](err); err == nil || meant || ctx.Err() != nil {
			return err
		}
		// The caller is an analyst, who may know the cause.
		s.Log.Error("a call failed", "procedure", spec.Procedure, "error", err)
		return connect.NewError(connect.CodeInternal, err.Error())
	}
}

type callerKey struct{}

// As returns a context for calls by the holder of a credential.
func As(ctx context.Context, caller store.Credential) context.Context {
	return context.WithValue(ctx, callerKey{}, caller)
}

func callerOf(ctx context.Context) store.Credential {
	caller, _ := ctx.Value(callerKey{}).(store.Credential)
	return caller
}

// Require refuses a caller whose role does not cover the one given.
func Require(ctx context.Context, role store.Role) error {
	if caller := callerOf(ctx); !caller.Role.Covers(role) {
		return refuse(connect.CodePermissionDenied, fmt.Errorf("this needs the role %s, and the token %q has the role %s", role, caller.Name, caller.Role),
			"ask an admin for another token")
	}
	return nil
}

// audited returns a context for one write, which the audit log is to show as the caller's.
func (s *Service) audited(ctx context.Context, action, subject, detail string) context.Context {
	return store.Audited(ctx, store.AuditEntry{At: s.Now(), Actor: callerOf(ctx).Name, Action: action, Subject: subject, Detail: detail})
}

func refuse(code connect.Code, err error, advice string) error {
	return connect.NewError(code, hint.With(err, advice).Error()).WithCause(err)
}

func invalid(err error) error { return refuse(connect.CodeInvalidArgument, err, "") }
