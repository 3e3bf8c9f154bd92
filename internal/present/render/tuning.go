package render

import (
	"cmp"
	"fmt"
	"math"
	"strings"

	"github.com/pawpaw-fa/pawpaw/internal/recipe/result"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/value"
	analystv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/analyst/v1"
)

// Tuning is a recommendation, as JSON shows it.
type Tuning struct {
	Query   string `json:"query"`
	Devices uint64 `json:"devices"`
	Top     uint32 `json:"top"`
	// Before is null if the query lacks bounds that it needs.
	Before   *Prospect `json:"before"`
	After    *Prospect `json:"after"`
	Settings []Setting `json:"settings"`
	Choices  *Table    `json:"choices"`
	File     string    `json:"file"`
	Warnings []Warning `json:"warnings"`
}

// Prospect is what to expect of some settings. All but the keys are shares.
type Prospect struct {
	Error        float64 `json:"error"`
	Bias         float64 `json:"bias"`
	Noise        float64 `json:"noise"`
	KeysReleased float64 `json:"keysReleased"`
	Dropped      float64 `json:"rowsDropped"`
	Clamped      float64 `json:"rowsClamped"`
}

// Setting has a field's values as a query file spells them, or "none".
type Setting struct {
	Name        string `json:"name"`
	Current     string `json:"current"`
	Recommended string `json:"recommended"`
}

// NewTuning converts the API's message.
func NewTuning(t *analystv1.Tuning) Tuning {
	out := Tuning{
		Query: t.GetQuery(), Devices: t.GetDevices(), Top: t.GetTop(), Before: newProspect(t.GetBefore()), After: newProspect(t.GetAfter()),
		File: string(t.GetFile()), Warnings: NewWarnings(t.GetWarnings()),
		Choices: &Table{Keys: 2, Columns: []string{"setting", "value", "error_%", "bias_%", "noise_%", "keys_released", "dropped_%", "clamped_%", "report_bytes", "note"}},
	}
	percent := func(share float64) value.Value { return value.Real(math.Round(1000*share) / 10) }
	for _, s := range t.GetSettings() {
		out.Settings = append(out.Settings, Setting{s.GetName(), SettingValue(s.GetCurrent()), SettingValue(s.GetRecommended())})
		for _, c := range s.GetChoices() {
			p := c.GetProspect()
			out.Choices.Add(value.Text(s.GetName()), value.Text(SettingValue(c.GetValue())), percent(p.GetError()), percent(p.GetBias()), percent(p.GetNoise()),
				value.Int(int64(math.Round(p.GetKeysReleased()))), percent(p.GetDropped()), percent(p.GetClamped()), value.Int(int64(p.GetReportBytes())), value.Text(ChoiceNote(s, c)))
		}
	}
	return out
}

func newProspect(p *analystv1.Prospect) *Prospect {
	if p == nil {
		return nil
	}
	return &Prospect{p.GetError(), p.GetBias(), p.GetNoise(), math.Round(p.GetKeysReleased()), p.GetDropped(), p.GetClamped()}
}

// SettingValue names the value of a setting, which is empty for a column with no bounds.
func SettingValue(spelled string) string { return cmp.Or(spelled, "none") }

// ChoiceNote says whether a choice is the recommended one, or the present one.
func ChoiceNote(s *analystv1.Setting, c *analystv1.Choice) string {
	var notes []string
	if c.GetValue() == s.GetRecommended() {
		notes = append(notes, "recommended")
	}
	if c.GetValue() == s.GetCurrent() {
		notes = append(notes, "now")
	}
	return strings.Join(notes, ", ")
}

// Changes returns the settings whose recommended value is not the present one.
func (t Tuning) Changes() (changes []Setting) {
	for _, s := range t.Settings {
		if s.Current != s.Recommended {
			changes = append(changes, s)
		}
	}
	return changes
}

// Outcome says, a line each, what to expect of the recommended settings.
func (t Tuning) Outcome() []string {
	line := func(name string, of func(*Prospect) string) string {
		if t.Before == nil || of(t.Before) == of(t.After) {
			return name + ": " + of(t.After)
		}
		return fmt.Sprintf("%s: %s, from %s", name, of(t.After), of(t.Before))
	}
	judged := "error"
	if t.Top > 1 {
		judged = fmt.Sprintf("error of the %d largest keys", t.Top)
	}
	return []string{
		line(judged, func(p *Prospect) string { return result.Percent(p.Error) }),
		line("keys released", func(p *Prospect) string { return Fixed(p.KeysReleased, 0) }),
		line("rows dropped", func(p *Prospect) string { return result.Percent(p.Dropped) }),
		line("rows clamped", func(p *Prospect) string { return result.Percent(p.Clamped) }),
	}
}
