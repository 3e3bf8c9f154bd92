package console

import (
	"context"
	"errors"
	"slices"
	"strconv"
	"strings"

	"github.com/pawpaw-fa/pawpaw/internal/base/hint"
	"github.com/pawpaw-fa/pawpaw/internal/dryrun/fleet"
	"github.com/pawpaw-fa/pawpaw/internal/dryrun/simulate"
	"github.com/pawpaw-fa/pawpaw/internal/present/render"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/result"
	analystv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/analyst/v1"
	"github.com/pawpaw-fa/pawpaw/query"
)

// A tuning is what the dry run's Tune button came to.
type tuning struct {
	render.Tuning
	// Gaps tell of the sample, and Doubts of the recommendation.
	Gaps   []string
	Doubts []*analystv1.Warning
	Trades []trade
}

// A trade is what some values of one setting give.
type trade struct {
	Name    string
	Choices []tried
}

type tried struct {
	Value, Note, Error, Bias, Noise, Keys, Dropped, Clamped string
	Best                                                    bool
}

func (p *editorPage) tune(ctx context.Context, q *query.Query, devices *fleet.Fleet) error {
	s, err := simulate.NewTuning(q, devices, dryRunWindows)
	if err != nil {
		return err
	}
	if text := strings.ReplaceAll(p.Sample.FleetSize, ",", ""); text != "" {
		size, err := strconv.ParseUint(text, 10, 31)
		if s.FleetSize = int(size); err != nil || size == 0 {
			return hint.With(errors.New("the size of the real fleet must be a whole number of devices"), "write it like 250000, or leave it empty")
		}
	}
	s.MaxRows = dryRunRows
	found, err := s.Recommend(ctx, func() {})
	if err != nil {
		return err
	}
	p.Tuning = &tuning{Tuning: render.NewTuning(found), Doubts: found.GetWarnings()}
	for _, warning := range slices.Concat(devices.Warnings, s.Warnings) {
		p.Tuning.Gaps = append(p.Tuning.Gaps, render.Printable(inPlaceOfFlags.Replace(p.Sample.nameFields(warning))))
	}
	for _, setting := range found.GetSettings() {
		t := trade{Name: setting.GetName()}
		for _, c := range setting.GetChoices() {
			e, percent := c.GetProspect(), result.Percent
			t.Choices = append(t.Choices, tried{
				Value: render.SettingValue(c.GetValue()), Note: render.ChoiceNote(setting, c), Best: c.GetValue() == setting.GetRecommended(),
				Error: percent(e.GetError()), Bias: percent(e.GetBias()), Noise: percent(e.GetNoise()),
				Keys: render.Fixed(e.GetKeysReleased(), 0), Dropped: percent(e.GetDropped()), Clamped: percent(e.GetClamped()),
			})
		}
		if len(t.Choices) > 1 {
			p.Tuning.Trades = append(p.Tuning.Trades, t)
		}
	}
	return nil
}
