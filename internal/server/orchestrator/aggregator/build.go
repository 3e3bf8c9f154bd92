package aggregator

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"connectrpc.com/connect/v2"

	"github.com/pawpaw-fa/pawpaw/internal/server/orchestrator/store"
	enclavev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/enclave/v1"
)

// destroyed is the keeper's refusal of a run that it has had. Only its words cross the enclave's protocol.
const destroyed = "the run's keys have been destroyed"

// bind gives the run a build if this aggregator can, before any key is made. Otherwise the coordinator moves the shard.
func (w *worker) bind(ctx context.Context) error {
	if err := w.Store.BindOld(ctx, &w.run); err != nil || w.run.Build != "" || w.id.index > 0 {
		return err
	}
	own, err := w.host.describe(ctx)
	if err != nil {
		return err
	}
	if err := w.Store.BindNew(ctx, w.id.run, own); err != nil {
		return err
	}
	if err := w.refresh(ctx); err != nil || w.run.Build != "" || slices.Contains(w.run.Strangers, own) {
		return err
	}
	// This build is not the current one. But a database from a backup starts runs again, and it may have had this one.
	res, err := askBuild(ctx, w.host, own, callTimeout, w.host.Client.Load, &enclavev1.LoadRequest{Plan: w.codec.Plan.Bytes})
	switch {
	case err == nil:
		w.endSession(ctx, res.GetSession())
	case refused(err) && strings.Contains(err.Error(), destroyed):
	case refused(err), connect.CodeOf(err) == connect.CodeInvalidArgument: // the plan is newer than the build
		return w.Store.AddStranger(ctx, w.id.run, own)
	default:
		return err
	}
	if err := w.Store.Bind(ctx, w.id.run, own); err != nil {
		return err
	}
	return w.refresh(ctx)
}

func (h *host) describe(ctx context.Context) (store.Build, error) {
	res, err := ask(ctx, callTimeout, h.Client.Describe, &enclavev1.DescribeRequest{})
	return store.BuildOf(res), err
}

// mustBe asks each time, because another build can be started at an enclave's socket between two probes.
func (h *host) mustBe(ctx context.Context, want store.Build) error {
	has, err := h.describe(ctx)
	if err == nil && has != want {
		return fmt.Errorf("the run needs the enclave build %s, and its aggregator has %s", want.Short(), has.Short())
	}
	return err
}

// askBuild is ask for a call that names no session, which any build would answer. It gives only the answer of the right one.
func askBuild[Req, Res any](ctx context.Context, h *host, build store.Build, timeout time.Duration, method func(context.Context, *Req) (*Res, error), req *Req) (*Res, error) {
	if err := h.mustBe(ctx, build); err != nil {
		return nil, err
	}
	res, err := ask(ctx, timeout, method, req)
	if err == nil || refused(err) {
		if err := h.mustBe(ctx, build); err != nil {
			return nil, err
		}
	}
	return res, err
}
