// Package api serves pawpaw.analyst.v1.AnalystService.
package api

import (
	"context"
	"errors"
	"log/slog"
	"time"

	"connectrpc.com/connect/v2"

	"github.com/pawpaw-fa/pawpaw/internal/hint"
	"github.com/pawpaw-fa/pawpaw/internal/orchestrator/store"
	"github.com/pawpaw-fa/pawpaw/internal/plan"
	"github.com/pawpaw-fa/pawpaw/internal/rpc"
	analystv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/analyst/v1"
)

// Service needs all of its fields.
type Service struct {
	Store *store.Store
	Now   func() time.Time
	// Tick has the rest of this node catch up with the store and the clock.
	Tick func(context.Context) error
	// Trouble returns what holds up a shard on this node, or "".
	Trouble func(run plan.RunID, shard uint32) string
	Log     *slog.Logger
}

// Server returns the service behind its check of the analyst's token.
func (s *Service) Server() *connect.Server {
	server := connect.NewServer(s.guard)
	analystv1.RegisterAnalystServiceHandler(server, s)
	return server
}

// guard runs before a request's body is read.
func (s *Service) guard(next connect.ServerFunc) connect.ServerFunc {
	return func(ctx context.Context, spec connect.Spec, stream connect.ServerStream) error {
		role, err := s.Store.RoleOf(ctx, rpc.BearerToken(ctx))
		if err != nil {
			return rpc.Unavailable(ctx, err)
		}
		if role != store.RoleAnalyst {
			return refuse(connect.CodeUnauthenticated, errors.New("the token is not this server's"), "use the analyst.json that `pawpaw serve` wrote in its --dir")
		}
		err = next(ctx, spec, stream)
		if _, meant := errors.AsType[*connect.Error](err); err == nil || meant || ctx.Err() != nil {
			return err
		}
		// The caller is an analyst, who may know the cause.
		s.Log.Error("a call failed", "procedure", spec.Procedure, "error", err)
		return connect.NewError(connect.CodeInternal, err.Error())
	}
}

func refuse(code connect.Code, err error, advice string) error {
	return connect.NewError(code, hint.With(err, advice).Error())
}

func invalid(err error) error { return refuse(connect.CodeInvalidArgument, err, "") }
