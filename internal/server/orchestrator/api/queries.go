package api

import (
	"cmp"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"slices"
	"time"

	"connectrpc.com/connect/v2"

	"github.com/pawpaw-fa/pawpaw/internal/recipe/metric"
	"github.com/pawpaw-fa/pawpaw/internal/server/orchestrator/coordinator"
	"github.com/pawpaw-fa/pawpaw/internal/server/orchestrator/store"
	analystv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/analyst/v1"
	"github.com/pawpaw-fa/pawpaw/query"
)

const (
	longestPoll = 100 * time.Millisecond
	// How long a call waits on a run that keeps failing. A cluster needs time to move it.
	patience, clusterPatience = 3 * time.Second, 20 * time.Second
)

func (s *Service) compile(ctx context.Context, file *analystv1.File) (*query.Query, *metric.Codec, error) {
	q, err := query.Parse(cmp.Or(file.GetName(), "query"), file.GetContent())
	if err != nil {
		return nil, nil, invalid(err)
	}
	codec, err := s.compileQuery(ctx, q)
	return q, codec, err
}

func (s *Service) compileQuery(ctx context.Context, q *query.Query) (*metric.Codec, error) {
	tables, err := s.Store.Schema(ctx)
	if err != nil {
		return nil, err
	}
	compiled, err := q.Compile(tables)
	if err != nil {
		return nil, invalid(err)
	}
	return metric.Open(compiled)
}

// CheckQuery implements the protocol.
func (s *Service) CheckQuery(ctx context.Context, req *analystv1.CheckQueryRequest) (*analystv1.CheckQueryResponse, error) {
	if err := Require(ctx, store.RoleAnalyst); err != nil {
		return nil, err
	}
	q, codec, err := s.compile(ctx, req.GetFile())
	if err != nil {
		return nil, err
	}
	forecast, err := s.forecast(ctx, q, codec, req.GetReports())
	return &analystv1.CheckQueryResponse{Forecast: forecast}, err
}

// SubmitQuery implements the protocol. It returns once devices are offered the query.
func (s *Service) SubmitQuery(ctx context.Context, req *analystv1.SubmitQueryRequest) (*analystv1.SubmitQueryResponse, error) {
	if err := Require(ctx, store.RoleAnalyst); err != nil {
		return nil, err
	}
	q, codec, err := s.compile(ctx, req.GetFile())
	if err != nil {
		return nil, err
	}
	status, err := s.submit(ctx, q, codec, req.GetFile().GetContent())
	return &analystv1.SubmitQueryResponse{Query: status}, err
}

func (s *Service) submit(ctx context.Context, q *query.Query, codec *metric.Codec, source []byte) (*analystv1.Query, error) {
	warnings, err := s.add(ctx, q, codec, source)
	switch {
	case errors.Is(err, store.ErrNameTaken):
		return nil, refuse(connect.CodeAlreadyExists, fmt.Errorf("there is already a query named %q", q.Name), "a name stays with its results; give this one another, or have an admin delete that one")
	case errors.Is(err, store.ErrTableTaken):
		return nil, refuse(connect.CodeAlreadyExists, fmt.Errorf("there is already a table named %q", q.Table), "set `output: {table: ...}` to another name")
	case errors.Is(err, store.ErrUnstorable):
		return nil, invalid(err)
	case err != nil:
		return nil, err
	}
	status, err := s.await(ctx, q.Name, func(run store.Run) bool {
		return !slices.ContainsFunc(run.Shards, func(shard store.Shard) bool { return !shard.Ready })
	})
	if s.Store.Settle(); err != nil {
		return nil, err
	}
	status.Warnings = warnings
	return status, nil
}

// add stores a query if devices can take it beside the others, however many nodes are adding one.
func (s *Service) add(ctx context.Context, q *query.Query, codec *metric.Codec, source []byte) ([]*analystv1.Warning, error) {
	for {
		others, err := s.Store.CountQueries(ctx)
		if err != nil {
			return nil, err
		}
		forecast, err := s.forecast(ctx, q, codec, 0)
		if err != nil {
			return nil, err
		}
		detail := fmt.Sprintf("%s; the file's SHA-256 is %x", privacyOf(forecast.GetGuarantee()), sha256.Sum256(source))
		err = coordinator.Submit(s.audited(ctx, "publish", q.Name, detail), s.Store, s.Now(), q, codec, source, others)
		if !errors.Is(err, store.ErrOvertaken) {
			return forecast.GetWarnings(), err
		}
	}
}

func privacyOf(g *analystv1.Guarantee) string {
	if g.GetEpsilon() == 0 {
		return g.GetModel()
	}
	return fmt.Sprintf("%s with epsilon %g", g.GetModel(), g.GetEpsilon())
}

// CloseQuery implements the protocol.
func (s *Service) CloseQuery(ctx context.Context, req *analystv1.CloseQueryRequest) (*analystv1.CloseQueryResponse, error) {
	status, err := s.stop(ctx, req.GetName(), store.Close)
	return &analystv1.CloseQueryResponse{Query: status}, err
}

// CancelQuery implements the protocol.
func (s *Service) CancelQuery(ctx context.Context, req *analystv1.CancelQueryRequest) (*analystv1.CancelQueryResponse, error) {
	status, err := s.stop(ctx, req.GetName(), store.Cancel)
	return &analystv1.CancelQueryResponse{Query: status}, err
}

func (s *Service) stop(ctx context.Context, name string, intent store.Intent) (*analystv1.Query, error) {
	if err := Require(ctx, store.RoleAnalyst); err != nil {
		return nil, err
	}
	if _, err := s.find(ctx, name); err != nil {
		return nil, err
	}
	// A query that reaches the cap on its keys ends before its profile does.
	runs, continues, err := s.openRuns(ctx, name)
	if err != nil {
		return nil, err
	} else if len(runs) == 0 && !continues {
		return s.statusOf(ctx, name, nil)
	}
	if err := s.Store.StopQuery(s.audited(ctx, string(intent), name, ""), name, intent); err != nil {
		return nil, err
	}
	return s.await(ctx, name, func(store.Run) bool { return false })
}

// openRuns returns those of a query and its profile, and whether more are to come.
func (s *Service) openRuns(ctx context.Context, name string) (runs []store.Run, continues bool, _ error) {
	for _, name := range []string{name, metric.ProfileName(name)} {
		q, err := s.Store.Summary(ctx, name, store.NoRuns)
		if err != nil && !errors.Is(err, store.ErrNotFound) {
			return nil, false, err
		}
		runs, continues = append(runs, q.Open...), continues || q.Continues()
	}
	return runs, continues, nil
}

// await returns a query's status once each of its runs, and of its profile's, has ended or is done.
func (s *Service) await(ctx context.Context, name string, done func(store.Run) bool) (*analystv1.Query, error) {
	limit := patience
	if s.Store.Shared() {
		limit = clusterPatience
	}
	for healthy, poll := time.Now(), time.Millisecond; ; poll = min(2*poll, longestPoll) {
		s.catchUp(ctx)
		runs, _, err := s.openRuns(ctx, name)
		if err != nil {
			return nil, err
		}
		nodes, err := s.Store.Nodes(ctx)
		if err != nil {
			return nil, err
		}
		var waiting bool
		var trouble string
		for _, run := range runs {
			if !done(run) {
				waiting, trouble = true, cmp.Or(trouble, s.troubleOf(run, nodes))
			}
		}
		switch {
		case !waiting:
			return s.statusOf(ctx, name, nil)
		case trouble == "":
			healthy = time.Now()
		case time.Since(healthy) > limit:
			return nil, refuse(connect.CodeUnavailable, fmt.Errorf("query %q is held up: %s", name, trouble),
				"the request is stored, and the server keeps trying; follow it with `pawpaw query status`")
		}
		select {
		case <-ctx.Done():
			return nil, ctx.Err()
		case <-time.After(poll):
		}
	}
}
