package demo

import (
	"context"
	"encoding/hex"
	"errors"
	"fmt"
	"strings"
	"sync"
	"time"

	"github.com/pawpaw-fa/pawpaw/analyst"
	"github.com/pawpaw-fa/pawpaw/device"
	"github.com/pawpaw-fa/pawpaw/internal/dryrun/fleet"
	"github.com/pawpaw-fa/pawpaw/internal/present/render"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/schema"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/value"
	"github.com/pawpaw-fa/pawpaw/internal/server/serve"
)

// mostInCrowd keeps a visitor's wait to a second or two.
const mostInCrowd = 2000

// A survey is the page's server, on which one query is always open, and the generated devices that answer beside the visitor.
type survey struct {
	server *serve.Server
	client *analyst.Client
	crowd  *fleet.Fleet
	size   int
	seen   tap

	mu    sync.Mutex
	asked int
}

func startSurvey(ctx context.Context, o serve.Options, devices int) (_ *survey, err error) {
	s := &survey{size: min(devices, mostInCrowd)}
	o.Watch = s.seen.watch
	if s.server, err = serve.Start(ctx, o); err != nil {
		return nil, err
	}
	if s.crowd, s.client, err = generate(s.size).join(ctx, s.server); err == nil {
		err = s.askNext(ctx)
	}
	if err != nil {
		return nil, errors.Join(err, s.server.Close())
	}
	return s, nil
}

func (s *survey) close() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.server.Close()
}

func (s *survey) name() string { return fmt.Sprintf("%s-%d", queryName, s.asked) }
func (s *survey) file() string { return strings.Replace(queryFile, queryName, s.name(), 1) }

func (s *survey) askNext(ctx context.Context) error {
	s.asked++
	s.seen.forgetReports()
	_, err := s.client.Submit(ctx, "query.yaml", []byte(s.file()))
	return err
}

// A question is what the page needs to take part.
type question struct {
	Server device.Server `json:"server"`
	Schema string        `json:"schema"`
	Cities []string      `json:"cities"`
	Name   string        `json:"name"`
	File   string        `json:"file"`
	Crowd  int           `json:"crowd"`
	// Sealed is the first report to the query, as the server got it, in hexadecimal.
	Sealed string `json:"sealed"`
}

func (s *survey) describe() question {
	s.mu.Lock()
	defer s.mu.Unlock()
	q := question{Server: s.server.Device, Schema: schema.SQL(s.crowd.Tables...), Name: s.name(), File: s.file(), Crowd: s.size, Sealed: hex.EncodeToString(s.seen.firstReport())}
	for _, city := range cities {
		q.Cities = append(q.Cities, city.name)
	}
	return q
}

// A release is a result, as text.
type release struct {
	Rows  [][]string `json:"rows"`
	Notes []string   `json:"notes"`
}

// release has the crowd answer the open query, closes that, and asks the next.
func (s *survey) release(ctx context.Context) (r release, err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if _, err := s.crowd.CheckIn(ctx, s.server.Device, 10*time.Second, func() {}); err != nil {
		return r, err
	}
	closed, err := s.client.Close(ctx, s.name())
	if err != nil {
		return r, err
	}
	result, err := s.client.Result(ctx, s.name(), analyst.ResultOptions{})
	if err != nil {
		return r, err
	}
	r.Rows = [][]string{}
	for _, row := range result.GetRows() {
		devices, _ := render.Estimate(row.GetEstimates()[0], 0)
		mean, interval := render.Estimate(row.GetEstimates()[1], 0)
		r.Rows = append(r.Rows, []string{render.Label(value.Text(row.GetKey()[0].GetText())), devices, mean, interval})
	}
	guarantee := render.NewGuarantee(result.GetGuarantee())
	r.Notes = []string{
		fmt.Sprintf("Reports: %d, of which %d are from generated devices.", closed.GetRuns()[0].GetReports(), s.size),
		fmt.Sprintf("Privacy: %s.", guarantee),
		fmt.Sprintf("Some places may be missing, since %s.", guarantee.ThresholdText()),
		fmt.Sprintf("Platform: %s.", render.Platform(result.GetPlatform())),
	}
	for _, warning := range result.GetWarnings() {
		r.Notes = append(r.Notes, fmt.Sprintf("Warning: %s.", warning.GetMessage()))
	}
	return r, s.askNext(ctx)
}
