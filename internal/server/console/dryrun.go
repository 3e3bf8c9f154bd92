package console

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"

	"github.com/pawpaw-fa/pawpaw/internal/dryrun/fleet"
	"github.com/pawpaw-fa/pawpaw/internal/dryrun/simulate"
	"github.com/pawpaw-fa/pawpaw/internal/dryrun/tabular"
	"github.com/pawpaw-fa/pawpaw/internal/present/chart"
	"github.com/pawpaw-fa/pawpaw/internal/present/render"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/metric"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/result"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/schema"
	analystv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/analyst/v1"
	"github.com/pawpaw-fa/pawpaw/query"
)

const dryRunSeconds, dryRunBytes = 30, 32 << 20

// A dry run keeps every row for the exact answer, so dryRunRows bounds its memory.
const dryRunWindows, dryRunRows, trialRows = 14, 1_000_000, 20

// sampleForm is the dry run's part of the editor.
type sampleForm struct {
	Table, Device, Time string
	// Tune asks for a recommendation in place of a result. FleetSize is how many devices the sample then stands for.
	Tune        bool
	FleetSize   string
	NoRetention bool
	Reader      tabular.Options
	MaxBytes    int64
	TooLarge    string
}

func (c *console) sampleForm(v *visit) sampleForm {
	field := func(name string) string { return strings.TrimSpace(v.PostForm.Get(name)) }
	f := sampleForm{Table: field("table"), Device: field("device"), Time: field("time"), NoRetention: field("no-retention") != "", MaxBytes: c.DryRunBytes}
	f.Tune, f.FleetSize = v.URL.Query().Has("tune"), field("fleet-size")
	f.TooLarge, _, _ = strings.Cut(c.tooLarge(), "\n")
	for _, setting := range f.Reader.Settings() {
		*setting.Value = field(setting.Name)
	}
	return f
}

// A setting is for a file that does not say how to read it.
type setting struct {
	tabular.Setting
	Text string
}

func (f sampleForm) Settings() (settings []setting) {
	for _, s := range f.Reader.Settings() {
		settings = append(settings, setting{s, *s.Value})
	}
	return settings
}

// A trial is what a dry run came to.
type trial struct {
	// Bias is set if much was dropped or clamped.
	Bias *analystv1.Warning
	// Flawed says that there is such a bias, or that some SQL failed.
	Flawed             bool
	Findings, Warnings []string
	Picture            *picture
	Table              *table
	Rows               int
	// Compared says that the exact answer is known.
	Compared bool
}

func (c *console) dryRun(v *visit) error {
	// The turn is taken before the upload is read, so that only one sample is in memory.
	var room int64
	select {
	case c.dryRuns <- struct{}{}:
		defer func() { <-c.dryRuns }()
		room = c.DryRunBytes
	default:
	}
	files, fitted, err := v.readUploads(room)
	if err != nil {
		return err
	}
	if err := v.checkCSRF(); err != nil {
		return err
	}
	p, err := c.editor(v)
	switch {
	case err != nil:
	case room == 0:
		err = refusal{http.StatusTooManyRequests, "Another dry run is under way. Try again in a moment."}
	case !fitted:
		err = refusal{http.StatusRequestEntityTooLarge, c.tooLarge()}
	case len(files) == 0 || len(files) > maxSampleFiles:
		err = refusal{http.StatusUnprocessableEntity, fmt.Sprintf("Choose a sample file, or up to %d of them.", maxSampleFiles)}
	default:
		err = c.try(v, p, files)
	}
	if err != nil {
		return p.refuse(v, err)
	}
	return show(v, http.StatusOK, "editor", p)
}

func (c *console) try(v *visit, p *editorPage, files []upload) error {
	if err := c.draft(v, p); err != nil {
		return err
	}
	registered, err := c.api.Store.Schema(v.Context())
	if err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(v.Context(), c.DryRunTime)
	defer cancel()
	err = p.simulate(ctx, registered, files)
	if _, inQuery := errors.AsType[*query.Error](err); inQuery {
		return err
	} else if err != nil && ctx.Err() != nil {
		return refusal{http.StatusUnprocessableEntity, fmt.Sprintf("The dry run took more than %s.\nhint: upload fewer devices' rows, or run `pawpaw simulate`", c.DryRunTime)}
	} else if err != nil {
		return refusal{http.StatusUnprocessableEntity, p.Sample.nameFields(err.Error())}
	} else if p.Tuning != nil {
		return nil
	}
	// The sample's tables may be ones that the server does not have.
	if err := c.forecast(v, p); err != nil {
		p.Unpublishable = "It runs on the sample, but not on the registered tables: " + problemOf(err).Message
	}
	return nil
}

// nameFields makes the reader's advice name the form's fields, in place of flags.
func (f sampleForm) nameFields(text string) string {
	for _, setting := range f.Settings() {
		text = strings.ReplaceAll(text, "--"+setting.Name, "the file setting `"+setting.Name+"`")
	}
	return strings.ReplaceAll(text, "--no-retention", "the setting `Old rows`")
}

func (p *editorPage) simulate(ctx context.Context, registered string, files []upload) error {
	q, err := query.Parse(fileName, []byte(p.Source))
	if err != nil {
		return err
	}
	devices, err := p.Sample.load(ctx, q, registered, files)
	if err != nil {
		return err
	}
	if p.Sample.Tune {
		return p.tune(ctx, q, devices)
	}
	s, err := simulate.New(q, devices, metric.View{}, dryRunWindows)
	if err != nil {
		return err
	}
	s.MaxRows = dryRunRows
	outcome, err := s.Run(ctx, func() {})
	if err != nil {
		return err
	}
	p.Outlook = outlookOf(result.Forecast(s.Runs[0], 0))
	p.Outlook.Warnings = slices.DeleteFunc(slices.Clone(outcome.Result.GetWarnings()), func(w *analystv1.Warning) bool { return w == outcome.Bias })
	if p.Trial, err = newTrial(devices.Devices, outcome); err != nil {
		return err
	}
	for _, warning := range slices.Concat(devices.Warnings, s.Warnings) {
		p.Trial.Warnings = append(p.Trial.Warnings, render.Printable(inPlaceOfFlags.Replace(p.Sample.nameFields(warning))))
	}
	return nil
}

func (f sampleForm) load(ctx context.Context, q *query.Query, registered string, files []upload) (*fleet.Fleet, error) {
	declared, err := schema.Parse("the registered schema", registered)
	if err != nil {
		return nil, err
	}
	inputs := make([]fleet.Input, len(files))
	for i, file := range files {
		if inputs[i].Table = f.Table; f.Table == "" {
			inputs[i].Table = tableFor(ctx, file.name, q, declared)
		}
		// A file may unpack to more than was sent.
		f.Reader.Table, f.Reader.MaxBytes = inputs[i].Table, 8*f.MaxBytes/int64(len(files))
		if inputs[i].Data, err = f.Reader.Read(file.name, bytes.NewReader(file.content)); err != nil || ctx.Err() != nil {
			return nil, cmp.Or(err, ctx.Err())
		}
	}
	if f.Device == "" {
		return nil, fmt.Errorf("the dry run needs the device column\nhint: name the one that says whose each row is, among %.300s", strings.Join(inputs[0].Data.Names, ", "))
	}
	return fleet.New(inputs, fleet.Layout{DeviceColumn: f.Device, TimeColumn: f.Time, Declared: declared, NoRetention: f.NoRetention})
}

// tableFor returns the table of a file's name, unless the server has none such and the query reads just one that it has.
func tableFor(ctx context.Context, file string, q *query.Query, declared []schema.Table) string {
	stem, _, _ := strings.Cut(file, ".")
	q, _ = q.WithStandIns()
	if schema.Index(schema.Names(declared), stem) < 0 {
		for _, t := range declared {
			if ctx.Err() != nil {
				break
			}
			if _, err := q.Compile(schema.SQL(t)); err == nil {
				return t.Name
			}
		}
	}
	return cmp.Or(stem, "sample")
}

func newTrial(devices int, o *simulate.Outcome) (*trial, error) {
	r, l, accuracy := o.Result, o.Losses, o.Accuracy()
	t := &trial{Rows: len(r.GetRows()), Compared: accuracy != nil, Bias: o.Bias, Flawed: o.Bias != nil || o.Gaps.Failed() > 0}
	if !t.Compared {
		accuracy = &simulate.Accuracy{}
	}
	t.Table = newTable(r, r.GetRows()[:min(t.Rows, trialRows)], func(row *analystv1.Row) []float64 {
		if !t.Compared {
			return nil
		}
		exact, _ := o.Truth.Row(row)
		return exact
	})
	find := func(applies bool, format string, args ...any) {
		if applies {
			t.Findings = append(t.Findings, fmt.Sprintf(format, args...))
		}
	}
	find(true, "On %s devices, the SQL gave %s rows. Noise matters less when more devices answer.", count(devices), count(l.Rows))
	find(o.Gaps.Failed() > 0, "The SQL failed on %s of them, so the result lacks their rows and its error is not known.", count(o.Gaps.Failed()))
	find(t.Compared && l.Dropped() == 0 && l.Clamped == 0, "No row was dropped or clamped.")
	find(l.Clamped > 0, "%s rows were outside the `bounds`, and were clamped.", count(l.Clamped))
	find(l.OverMaxKeys > 0, "%s rows were dropped by `maxKeysPerDevice`. Raising it keeps them, and adds noise.", count(l.OverMaxKeys))
	find(l.OverMaxRows > 0, "%s rows were dropped by `maxRowsPerKey`. Aggregate in the SQL, or raise it for more noise.", count(l.OverMaxRows))
	find(l.Undeclared > 0, "%s rows were dropped because the `domain` lacks their key.", count(l.Undeclared))
	find(l.KeyTooLong > 0, "%s rows were dropped because their key is longer than `maxKeyBytes`.", count(l.KeyTooLong))
	find(l.NotNumbers > 0, "%s rows had text where a number is needed, which counts as NULL.", count(l.NotNumbers))
	find(accuracy.Withheld > 0, "%s of the exact answer's %s keys are missing from the result.", count(accuracy.Withheld), count(accuracy.Keys))
	for _, c := range accuracy.Columns {
		find(c.Rows > 0, "`%s` is off by %s on average. %s of its %s intervals hold the exact value.",
			render.Printable(c.Name), render.Rounded(c.MeanError, 2), count(c.Covered), count(c.Rows))
	}
	drawn, err := chart.New(r, chart.Options{})
	if errors.Is(err, chart.ErrEmpty) {
		return t, nil
	} else if err != nil {
		return nil, err
	}
	t.Picture, err = newPicture(drawn)
	return t, err
}
