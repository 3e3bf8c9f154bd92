package api

import (
	"bytes"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"time"

	"connectrpc.com/connect/v2"
	"google.golang.org/protobuf/proto"

	"github.com/pawpaw-fa/pawpaw/internal/client/budget"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/metric"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/schema"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/window"
	"github.com/pawpaw-fa/pawpaw/internal/server/demand"
	"github.com/pawpaw-fa/pawpaw/internal/server/orchestrator/store"
	analystv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/analyst/v1"
	"github.com/pawpaw-fa/pawpaw/query"
)

// Describe stores the app's settings, a proxy's limit on requests and the setting store.OldApps,
// for every node. A nil or zero one stays as it is stored.
func (s *Service) Describe(ctx context.Context, app *analystv1.AppSettings, bodyLimit int64, oldApps string) error {
	if app != nil {
		encoded, err := proto.MarshalOptions{Deterministic: true}.Marshal(app)
		if err == nil {
			err = s.putSetting(ctx, store.AppSettings, encoded, fmt.Sprintf("their fingerprint is %.8x", sha256.Sum256(encoded)))
		}
		if err != nil {
			return err
		}
	}
	if oldApps != "" {
		if err := s.putSetting(ctx, store.OldApps, []byte(oldApps), oldApps); err != nil {
			return err
		}
	}
	if bodyLimit == 0 {
		return nil
	}
	return s.putSetting(ctx, store.BodyLimit, strconv.AppendInt(nil, bodyLimit, 10), fmt.Sprint(bodyLimit, " bytes"))
}

func (s *Service) putSetting(ctx context.Context, name store.Setting, value []byte, detail string) error {
	if old, err := s.Store.Setting(ctx, name); err != nil || bytes.Equal(old, value) {
		return err
	}
	return s.Store.PutSetting(s.audited(As(ctx, store.Credential{Name: ServerToken}), "set", string(name), detail), name, value)
}

// App returns the app's settings as they are stored, or else the defaults.
func (s *Service) App(ctx context.Context) (*analystv1.AppSettings, error) {
	encoded, err := s.Store.Setting(ctx, store.AppSettings)
	if encoded == nil {
		return demand.Defaults(), err
	}
	var app analystv1.AppSettings
	return &app, proto.Unmarshal(encoded, &app)
}

// fleet returns the devices, and all that they are asked.
func (s *Service) fleet(ctx context.Context) (f *demand.Fleet, err error) {
	f = &demand.Fleet{Now: s.Now()}
	if f.App, err = s.App(ctx); err != nil {
		return nil, err
	}
	if f.Tables, err = s.tables(ctx); err != nil {
		return nil, err
	}
	if f.OldApps, err = s.Store.HasOldApps(ctx); err != nil {
		return nil, err
	}
	if f.Pages, err = s.WebPages(ctx); err != nil {
		return nil, err
	}
	relay, err := s.Store.Setting(ctx, store.Relay)
	if err != nil {
		return nil, err
	}
	f.Relayed = len(relay) > 0 && string(relay) != store.NoRelay
	published, err := s.Store.Setting(ctx, store.Published)
	if err != nil {
		return nil, err
	}
	f.StatementBytes = int64(len(published))
	limit, err := s.Store.Setting(ctx, store.BodyLimit)
	if limit != nil {
		f.BodyLimit, err = strconv.ParseInt(string(limit), 10, 64)
	}
	if err != nil {
		return nil, err
	}
	recent, err := s.Store.RecentQueries(ctx, f.Horizon())
	if err != nil {
		return nil, err
	}
	for _, r := range recent {
		q, err := s.demandOf(ctx, r, f.Now, append(endedRuns(r, r.Answered, f.Horizon()), r.Open...))
		if err == nil {
			f.Queries = append(f.Queries, q)
		} else if !errors.Is(err, store.ErrNotFound) { // it may have just been deleted
			return nil, err
		}
	}
	return f, nil
}

// endedRuns makes from the schedule the runs of some windows that have had reports and ended, other than those that closed before a time.
// That takes far less than reading them would, and they may have expired.
func endedRuns(q store.Summary, windows budget.Spans, since time.Time) (runs []store.Run) {
	add := func(end time.Time) {
		run := store.Run{WindowEnd: end, State: store.Closed, Reports: 1, KeptThreshold: q.KeptThreshold}
		if opens := time.UnixMilli(max(end.UnixMilli(), q.Submitted.UnixMilli())); q.Schedule.CollectFor > 0 {
			run.Closes = opens.Add(q.Schedule.CollectFor)
		}
		if run.Closes.IsZero() || !run.Closes.Before(since) {
			runs = append(runs, run)
		}
	}
	grid := window.NewGrid(q.Schedule.Window, q.Schedule.TimeZone)
	for _, span := range windows {
		if !q.Schedule.Repeat && q.Schedule.Window == 0 {
			add(time.Time{})
		} else if !q.Schedule.Repeat {
			add(q.Submitted)
		} else {
			// The first window can end up to two of them before its run opens.
			start := max(span.Start, since.Add(-q.Schedule.CollectFor-2*q.Schedule.Window).UnixMilli())
			for end := grid.EndAfter(time.UnixMilli(start)); end.UnixMilli() <= span.End; end = grid.EndAfter(end) {
				add(end)
			}
		}
	}
	return runs
}

func (s *Service) demandOf(ctx context.Context, r store.Summary, now time.Time, runs []store.Run) (q *demand.Query, err error) {
	q = &demand.Query{Schedule: r.Schedule, Submitted: r.Submitted, Continues: r.Continues(), Runs: make([]demand.Run, len(runs))}
	if !r.Ended.IsZero() {
		now = r.Ended
	}
	for i, run := range runs {
		d := demand.Run{
			WindowEnd: run.WindowEnd, Closes: run.Closes, Open: run.State == store.Collecting && run.Intent == store.Collect,
			Answered: run.Answered(), KeptThreshold: run.KeptThreshold,
		}
		if !d.Open && (d.Closes.IsZero() || d.Closes.After(now)) {
			d.Closes = now
		}
		q.Runs[i] = d
	}
	slices.SortStableFunc(q.Runs, func(a, b demand.Run) int { return a.WindowEnd.Compare(b.WindowEnd) })
	q.Terms, err = s.termsOf(ctx, r)
	return q, err
}

// DeletedSuffix follows the name of a deleted query in a forecast. What devices have spent on it stays spent.
const DeletedSuffix = " (deleted)"

func (s *Service) termsOf(ctx context.Context, q store.Summary) (*demand.Terms, error) {
	s.terms.Lock()
	defer s.terms.Unlock()
	if t, ok := s.terms.entries[queryID{q.Name, q.Serial}]; ok {
		return t, nil
	}
	compiled, err := s.Store.Plan(ctx, q.Name)
	if err != nil {
		return nil, err
	}
	codec, err := metric.Open(compiled)
	if err != nil {
		return nil, err
	}
	if q.Deleted {
		codec.Recipe.Name += DeletedSuffix
	}
	t := demand.NewTerms(codec)
	s.terms.put(queryID{q.Name, q.Serial}, t)
	return t, nil
}

// forecast judges a query beside the others. One of the same name is left out, so that a file can be checked after it is submitted.
func (s *Service) forecast(ctx context.Context, q *query.Query, codec *metric.Codec, reports uint64) (*analystv1.Forecast, error) {
	f, err := s.fleet(ctx)
	if err != nil {
		return nil, err
	}
	f.Queries = slices.DeleteFunc(f.Queries, func(other *demand.Query) bool {
		return other.Name() == q.Name || other.Name() == metric.ProfileName(q.Name)
	})
	forecast, err := f.ForecastQuery(q, codec, reports)
	if err != nil {
		return nil, refuse(connect.CodeFailedPrecondition, err, "")
	}
	doubts, err := q.PlanWarnings(ctx, codec.Plan.Bytes, schema.SQL(f.Tables...))
	forecast.Warnings = slices.Concat(doubts, reuseWarnings(f, q.Name), forecast.Warnings)
	return forecast, err
}

// GetBudget implements the protocol.
func (s *Service) GetBudget(ctx context.Context, _ *analystv1.GetBudgetRequest) (*analystv1.GetBudgetResponse, error) {
	s.catchUp(ctx)
	f, err := s.fleet(ctx)
	if err != nil {
		return nil, err
	}
	return f.Budget(), nil
}

// Caveats returns what is known to bias a query's result. Unlike a release, that can change.
func (s *Service) Caveats(ctx context.Context, name string) ([]*analystv1.Warning, error) {
	caveats, err := s.CaveatsOf(ctx, name)
	if err != nil {
		return nil, err
	}
	held, err := s.heldWarnings(ctx, name)
	return append(held, caveats[name]...), err
}

// CaveatsOf returns the Caveats of some queries, other than that runs are held up, and reads what they share once.
func (s *Service) CaveatsOf(ctx context.Context, names ...string) (map[string][]*analystv1.Warning, error) {
	if len(names) == 0 {
		return nil, nil
	}
	caveats, err := s.refusedWarnings(ctx, names)
	if err != nil {
		return nil, err
	}
	f, err := s.fleet(ctx)
	for i := 0; i < len(names) && err == nil; i++ {
		var own []*analystv1.Warning
		own, err = s.caveats(ctx, f, names[i])
		caveats[names[i]] = append(caveats[names[i]], own...)
	}
	return caveats, err
}

func (s *Service) caveats(ctx context.Context, f *demand.Fleet, name string) ([]*analystv1.Warning, error) {
	whole, err := s.summary(ctx, name, store.NoRuns)
	if err != nil {
		return nil, err
	}
	released := slices.DeleteFunc(slices.Clone(whole.Open), func(run store.Run) bool { return run.Releases == 0 })
	q, err := s.demandOf(ctx, whole, f.Now, append(endedRuns(whole, whole.Released, time.Time{}), released...))
	if err != nil {
		return nil, err
	}
	doubts, err := s.doubtsOf(ctx, queryID{name, whole.Serial}, f.Tables)
	return slices.Concat(windowWarnings(whole), f.Caveats(q), doubts), err
}
