package console

import (
	"cmp"
	"errors"
	"fmt"
	"net/http"
	"regexp"
	"slices"
	"strings"

	"github.com/pawpaw-fa/pawpaw/examples"
	"github.com/pawpaw-fa/pawpaw/internal/base/hint"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/schema"
	analystv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/analyst/v1"
	"github.com/pawpaw-fa/pawpaw/query"
)

// fileName names a query that does not name itself.
const fileName = "untitled.yaml"

type editorPage struct {
	Source   string
	Examples []examples.Example
	Example  string
	Tables   []*analystv1.Table
	// Schema is CREATE TABLE statements that wait to be registered.
	Schema string
	Sample sampleForm

	// Drafted says that Source has just been made from SQL that was pasted.
	Drafted bool

	// At most one of these is set.
	Problem *problem
	Done    string
	Outlook *outlook
	Tuning  *tuning
	// Trial comes with an Outlook.
	Trial *trial
	// Unpublishable says why the server would refuse a query that compiles.
	Unpublishable string
}

// Lines numbers the editor's lines.
func (p *editorPage) Lines() []int {
	const most = 2000
	numbers := make([]int, min(strings.Count(p.Source, "\n")+1, most))
	for i := range numbers {
		numbers[i] = i + 1
	}
	return numbers
}

// Shows reports whether a table's columns start in view.
func (p *editorPage) Shows(table string) bool {
	return len(p.Tables) <= 2 || strings.Contains(schema.Fold(p.Source), schema.Fold(table))
}

func (p *editorPage) file() *analystv1.File {
	return &analystv1.File{Name: fileName, Content: []byte(p.Source)}
}

func (c *console) editor(v *visit) (*editorPage, error) {
	tables, err := c.api.ListTables(v.Context(), nil)
	source := v.PostForm.Get("source")
	if v.PostForm.Has("use-tuned") {
		source = v.PostForm.Get("tuned")
	}
	return &editorPage{
		Source: strings.ReplaceAll(source, "\r\n", "\n"), Schema: v.PostForm.Get("schema"),
		Examples: examples.All(), Tables: tables.GetTables(), Sample: c.sampleForm(v),
	}, err
}

// inPlaceOfFlags puts what the command line's errors ask for in the page's terms.
var inPlaceOfFlags = strings.NewReplacer(
	"with `pawpaw schema apply`", "under Tables on devices", "--device-col", "the device column", "--time-col", "the time column",
	"`pawpaw simulate --tune`", "the Tune button", "; raise --windows to go further back", "",
)

// refuse shows an error beside the editor, which keeps what was typed.
func (p *editorPage) refuse(v *visit, err error) error {
	p.Problem, p.Outlook = problemOf(err), nil
	if fault, ok := errors.AsType[*query.Error](err); ok {
		p.Problem = problemOf(refusal{http.StatusUnprocessableEntity, hint.With(errors.New(fault.Message), fault.Hint).Error()})
		if lines := strings.Split(p.Source, "\n"); fault.Line > 0 && fault.Line <= len(lines) {
			p.Problem.Line, p.Problem.Text = fault.Line, fmt.Sprintf("%.300s", strings.TrimSpace(lines[fault.Line-1]))
		}
	}
	p.Problem.Message, p.Problem.Hint = inPlaceOfFlags.Replace(p.Problem.Message), inPlaceOfFlags.Replace(p.Problem.Hint)
	return show(v, p.Problem.status, "editor", p)
}

func (c *console) newQuery(v *visit) error {
	p, err := c.editor(v)
	if err != nil {
		return err
	}
	values := v.URL.Query()
	example := slices.IndexFunc(p.Examples, func(e examples.Example) bool { return e.Path == values.Get("example") })
	switch {
	case values.Has("copy"):
		history, err := c.api.GetHistory(v.Context(), &analystv1.GetHistoryRequest{Name: values.Get("copy")})
		if err != nil {
			return err
		}
		p.Source = string(history.GetSource())
	case example >= 0 || len(p.Tables) == 0:
		if example < 0 {
			example = slices.IndexFunc(p.Examples, func(e examples.Example) bool { return e.Path == firstExample })
		}
		if err := p.start(p.Examples[example]); err != nil {
			return err
		}
	default:
		p.Source = starter(p.Tables[0])
	}
	return show(v, http.StatusOK, "editor", p)
}

const firstExample = "latency/percentiles.yaml"

// start opens an example, and offers those of its tables that the server lacks.
func (p *editorPage) start(e examples.Example) error {
	needed, err := schema.Parse(e.Path, e.Schema)
	p.Source, p.Example = e.Query, e.Path
	p.Schema = schema.SQL(slices.DeleteFunc(needed, func(t schema.Table) bool {
		return slices.ContainsFunc(p.Tables, func(known *analystv1.Table) bool { return schema.SameName(known.GetName(), t.Name) })
	})...)
	return err
}

var plainName = regexp.MustCompile(`^[A-Za-z_][A-Za-z0-9_]*$`)

// starter returns a query over one of the user's own tables.
func starter(t *analystv1.Table) string {
	quote := func(name string) string {
		if plainName.MatchString(name) {
			return name
		}
		return `"` + strings.ReplaceAll(name, `"`, `""`) + `"`
	}
	text := slices.IndexFunc(t.GetColumns(), func(c *analystv1.Column) bool { return c.GetType() == string(schema.Text) })
	column := quote(t.GetColumns()[max(text, 0)].GetName())
	return fmt.Sprintf(`# How many devices have each value of a column?
name: my-first-query
query:
  # Each device runs this on its own rows.
  onDeviceQuery: |
    SELECT DISTINCT %[1]s FROM %[2]s
  # The server sees only totals over all devices, grouped by these columns.
  dimensionCols: [%[1]s]
  # How many groups one device may add to. More brings more noise.
  maxKeysPerDevice: 1
privacy:
  # A smaller epsilon is more private, and noisier.
  centralDP: {epsilon: 1}
`, column, quote(t.GetName()))
}

func (c *console) check(v *visit) error {
	p, err := c.editor(v)
	if err == nil {
		err = c.draft(v, p)
	}
	if err == nil {
		err = c.forecast(v, p)
	}
	if err != nil {
		return p.refuse(v, err)
	}
	return show(v, http.StatusOK, "editor", p)
}

// draft turns SQL that was pasted into a query file. It leaves anything else as it is.
func (c *console) draft(v *visit, p *editorPage) error {
	if !query.IsSQL(p.Source) {
		return nil
	}
	registered, err := c.api.Store.Schema(v.Context())
	if err != nil {
		return err
	}
	file, err := query.Draft(v.Context(), "", p.Source, registered)
	// A sample may have tables that the server lacks.
	if err != nil && strings.HasSuffix(v.URL.Path, "/dry-run") {
		if guessed, failure := query.Draft(v.Context(), "", p.Source, ""); failure == nil && strings.Contains(err.Error(), "no such table") {
			file, err = guessed, nil
		}
	}
	if err == nil {
		p.Source, p.Drafted = string(file), true
	}
	return err
}

func (c *console) forecast(v *visit, p *editorPage) error {
	res, err := c.api.CheckQuery(v.Context(), &analystv1.CheckQueryRequest{File: p.file()})
	if err != nil {
		return err
	}
	p.Outlook = outlookOf(res.GetForecast())
	if _, err := c.api.GetQuery(v.Context(), &analystv1.GetQueryRequest{Name: p.Outlook.Name}); err == nil {
		p.Unpublishable = fmt.Sprintf("There is already a query named %s. To publish this one, change its `name`.", p.Outlook.Name)
	}
	return nil
}

func (c *console) publish(v *visit) error {
	p, err := c.editor(v)
	if err != nil {
		return p.refuse(v, err)
	}
	if query.IsSQL(p.Source) {
		return c.check(v) // nobody has read the file yet
	}
	res, err := c.api.SubmitQuery(v.Context(), &analystv1.SubmitQueryRequest{File: p.file()})
	if err != nil {
		return p.refuse(v, err)
	}
	return v.redirect((&summary{Query: res.GetQuery()}).Path())
}

func (c *console) registerTables(v *visit) error {
	res, refused := c.api.ApplySchema(v.Context(), &analystv1.ApplySchemaRequest{File: &analystv1.File{Content: []byte(v.PostForm.Get("schema"))}})
	p, err := c.editor(v)
	if refused != nil || err != nil {
		return p.refuse(v, cmp.Or(refused, err))
	}
	var names []string
	for _, t := range res.GetTables() {
		names = append(names, t.GetName())
	}
	p.Schema, p.Done = "", "Registered "+strings.Join(names, ", ")+". Now check the query."
	return show(v, http.StatusOK, "editor", p)
}
