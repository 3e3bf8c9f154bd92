package api

import (
	"bytes"
	"context"
	"crypto/sha256"
	"fmt"
	"slices"
	"strconv"
	"sync"
	"time"

	"connectrpc.com/connect/v2"
	"google.golang.org/protobuf/proto"

	"github.com/pawpaw-fa/pawpaw/internal/recipe/metric"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/schema"
	"github.com/pawpaw-fa/pawpaw/internal/server/demand"
	"github.com/pawpaw-fa/pawpaw/internal/server/orchestrator/store"
	analystv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/analyst/v1"
	"github.com/pawpaw-fa/pawpaw/query"
)

// Describe stores the app's settings, a proxy's limit on requests and the setting store.OldApps,
// for every node. A nil or zero one stays as it is stored.
func (s *Service) Describe(ctx context.Context, app *analystv1.AppSettings, bodyLimit int64, oldApps string) error {
	put := func(name store.Setting, value []byte, detail string) error {
		if old, err := s.Store.Setting(ctx, name); err != nil || bytes.Equal(old, value) {
			return err
		}
		return s.Store.PutSetting(s.audited(As(ctx, store.Credential{Name: ServerToken}), "set", string(name), detail), name, value)
	}
	if app != nil {
		encoded, err := proto.MarshalOptions{Deterministic: true}.Marshal(app)
		if err == nil {
			err = put(store.AppSettings, encoded, fmt.Sprintf("their fingerprint is %.8x", sha256.Sum256(encoded)))
		}
		if err != nil {
			return err
		}
	}
	if oldApps != "" {
		if err := put(store.OldApps, []byte(oldApps), oldApps); err != nil {
			return err
		}
	}
	if bodyLimit == 0 {
		return nil
	}
	return put(store.BodyLimit, strconv.AppendInt(nil, bodyLimit, 10), fmt.Sprint(bodyLimit, " bytes"))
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
		q, err := s.demandOf(ctx, r, f.Now)
		if err != nil {
			return nil, err
		}
		f.Queries = append(f.Queries, q)
	}
	return f, nil
}

func (s *Service) demandOf(ctx context.Context, r store.Recent, now time.Time) (q *demand.Query, err error) {
	q = &demand.Query{Schedule: r.Schedule, Submitted: r.Submitted, Continues: r.Schedule.Repeat && !r.Stopped}
	if !r.Ended.IsZero() {
		now = r.Ended
	}
	for _, run := range r.Runs {
		d := demand.Run{
			WindowEnd: run.WindowEnd, Closes: run.Closes, Open: run.State == store.Collecting && run.Intent == store.Collect,
			Answered: run.Reports > 0 || run.Rejected != store.Rejected{}, KeptThreshold: run.KeptThreshold,
		}
		if !d.Open && (d.Closes.IsZero() || d.Closes.After(now)) {
			d.Closes = now
		}
		q.Runs = append(q.Runs, d)
	}
	q.Terms, err = s.termsOf(ctx, r.Name)
	return q, err
}

// terms keeps what each query's plan says, since a plan may have megabytes.
type terms struct {
	sync.Mutex
	byQuery map[string]*demand.Terms
}

func (s *Service) termsOf(ctx context.Context, name string) (*demand.Terms, error) {
	s.terms.Lock()
	defer s.terms.Unlock()
	if t, ok := s.terms.byQuery[name]; ok {
		return t, nil
	}
	q, err := s.Store.Query(ctx, name)
	if err != nil {
		return nil, err
	}
	codec, err := metric.Open(q.Plan)
	if err != nil {
		return nil, err
	}
	if s.terms.byQuery == nil {
		s.terms.byQuery = map[string]*demand.Terms{}
	}
	s.terms.byQuery[name] = demand.NewTerms(codec)
	return s.terms.byQuery[name], nil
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
	forecast.Warnings = append(doubts, forecast.Warnings...)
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
	return caveats[name], err
}

// CaveatsOf returns the Caveats of some queries, and reads what they share once.
func (s *Service) CaveatsOf(ctx context.Context, names ...string) (map[string][]*analystv1.Warning, error) {
	if len(names) == 0 {
		return nil, nil
	}
	f, err := s.fleet(ctx)
	caveats := map[string][]*analystv1.Warning{}
	for i := 0; i < len(names) && err == nil; i++ {
		caveats[names[i]], err = s.caveats(ctx, f, names[i])
	}
	return caveats, err
}

func (s *Service) caveats(ctx context.Context, f *demand.Fleet, name string) ([]*analystv1.Warning, error) {
	whole, err := s.Store.WholeQuery(ctx, name)
	if err != nil {
		return nil, err
	}
	low := lowWarnings(whole.Runs, usualReports(whole.Runs), whole.Schedule.TimeZone)
	whole.Runs = slices.DeleteFunc(whole.Runs, func(run store.Run) bool { return run.Releases == 0 })
	q, err := s.demandOf(ctx, whole, f.Now)
	if err != nil {
		return nil, err
	}
	doubts, err := s.doubtsOf(ctx, name, f.Tables)
	return slices.Concat(low, f.Caveats(q), doubts), err
}
