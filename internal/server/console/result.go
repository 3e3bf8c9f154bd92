package console

import (
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"

	"github.com/pawpaw-fa/pawpaw/internal/present/chart"
	"github.com/pawpaw-fa/pawpaw/internal/present/render"
	analystv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/analyst/v1"
)

// A distribution has thousands of rows for each key. It is the first choice for
// up to fewCDFs keys, and is offered for up to maxCDFs.
const fewCDFs, maxCDFs = 6, 32

// pageWindows is how many a result's page shows unless it is asked for more.
const pageWindows = 100

// chartOf returns the chart that the address asks for, or if that does not fit, the best that does.
func (c *console) chartOf(v *visit, r reading) (*chart.Chart, error) {
	values := v.URL.Query()
	o := chart.Options{Kind: chart.Kind(values.Get("chart")), Slice: values.Get("slice")}
	if slices.Contains(r.Result.GetEstimates(), values.Get("column")) {
		o.Column = values.Get("column")
	}
	plain, err := chart.New(r.Result, o)
	if err != nil {
		plain, err = chart.New(r.Result, chart.Options{Column: o.Column})
	}
	if err != nil {
		return nil, err
	}
	of, rows := chart.PercentileOf(plain.Column), len(r.Result.GetRows())
	if of == "" || rows > maxCDFs || r.Result.GetRowsOverLimit() > 0 {
		return plain, nil
	}
	plain.Kinds = append(plain.Kinds, chart.CDF)
	if o.Kind != chart.CDF && (o.Kind != "" || o.Column != "" || rows > fewCDFs || plain.Kind != chart.Bars) {
		return plain, nil
	}
	whole, err := c.load(v, r.summary, &analystv1.GetResultRequest{
		Name: r.GetName(), Release: r.request.GetRelease(), Cdf: of, Rollup: r.request.GetRollup(), From: r.request.GetFrom(), To: r.request.GetTo(), Page: r.request.GetPage(),
	})
	if err != nil {
		return nil, err
	}
	curve, err := chart.New(whole, chart.Options{})
	if err == nil {
		curve.Column, curve.Kinds = plain.Column, plain.Kinds
	}
	return curve, err
}

type resultPage struct {
	reading
	Alerts   []*analystv1.AlertStatus
	About    string
	Interim  bool
	Picture  *picture
	Table    *table
	Pager    pager
	Promise  promise
	Advice   []string
	Releases []choice
	Kinds    []choice
	// WindowLinks is empty unless the page has only some of the windows.
	WindowLinks []choice
	Controls    controls
	// Problem says why the address could not be followed, so that the page has the plain result.
	Problem *problem
	Cutoffs string
	// Params are the address's, for forms and links to keep.
	Params func(name string) string
	// Kept returns the hidden fields of a form that sets some of them.
	Kept                   func(set ...string) url.Values
	Download               func(format string) string
	HasPercentiles, Repeat bool
}

type choice struct {
	Label, Note, Link string
	Chosen            bool
}

var kindWords = map[chart.Kind]string{chart.Bars: "Bars", chart.Lines: "Lines", chart.Heatmap: "Heatmap", chart.CDF: "Distribution", chart.Histogram: "Histogram"}

func (c *console) result(v *visit) error {
	s, err := c.summary(v)
	if err != nil {
		return err
	}
	// Every release may have expired.
	history, err := c.api.GetHistory(v.Context(), &analystv1.GetHistoryRequest{Name: s.GetName(), Page: &analystv1.Page{Size: pageWindows}})
	if err != nil {
		return err
	} else if len(history.GetPublications()) == 0 {
		return show(v, http.StatusOK, "no-result", s)
	}
	typed := v.URL.Query()
	r, refused, err := c.readForPage(v, s)
	if err != nil {
		return err
	}
	page := resultPage{
		reading: r, Problem: refused, Controls: controlsOf(v, r), Cutoffs: cutoffWords(r.Result), Params: typed.Get, Kept: v.without,
		Promise: promiseOf(r.Result.GetGuarantee(), render.Noise(r.Result)), Advice: readingWords(r.Result, s.GetSampleRate()),
		Download: func(format string) string {
			return s.Path() + "/download/" + format + strings.TrimSuffix(v.link("page", "", "find", "", "windows", "", "before", ""), "?")
		},
		HasPercentiles: slices.ContainsFunc(r.Result.GetEstimates(), func(name string) bool { return chart.PercentileOf(name) != "" }),
	}
	page.Table, page.Pager = pageOf(v, r)
	addWindowLinks(v, &page)
	addReleases(v, &page, history)
	if err := c.addChart(v, &page); err != nil {
		return err
	}
	if r.request.GetRelease() == 0 && r.request.GetTo()+r.request.GetPage().GetBefore() == "" { // alerts are of the newest
		alerts, err := c.api.ListAlerts(v.Context(), &analystv1.ListAlertsRequest{Query: s.GetName()})
		if err != nil {
			return err
		}
		page.Alerts = alerts.GetAlerts()
	}
	if refused != nil {
		return show(v, refused.status, "result", page)
	}
	return show(v, http.StatusOK, "result", page)
}

// readForPage drops from the address what cannot be followed, so that a wrong choice leaves the controls in reach.
func (c *console) readForPage(v *visit, s *summary) (r reading, refused *problem, err error) {
	if r, err = c.read(v, s, pageWindows); err != nil && r.reshaped() && problemOf(err).status < http.StatusInternalServerError {
		refused = problemOf(err)
		v.forget("compare", "rollup", "histogram", "percentiles", "from", "to")
		r, err = c.read(v, s, pageWindows)
	}
	if err == nil && r.arrange() != nil { // another control has taken its column away
		v.forget("sort", "reverse")
		r.request.Sort, r.request.Reverse = "", false
		err = r.arrange()
	}
	return r, refused, err
}

func (c *console) addChart(v *visit, page *resultPage) error {
	drawn, err := c.chartOf(v, page.reading)
	if errors.Is(err, chart.ErrEmpty) {
		return nil
	} else if err != nil {
		return err
	}
	for _, kind := range slices.Sorted(slices.Values(drawn.Kinds)) {
		page.Kinds = append(page.Kinds, choice{Label: kindWords[kind], Link: v.link("chart", string(kind)), Chosen: kind == drawn.Kind})
	}
	page.Picture, err = newPicture(drawn)
	return err
}

func addWindowLinks(v *visit, page *resultPage) {
	link := func(label, windows, before string) {
		page.WindowLinks = append(page.WindowLinks, choice{Label: label, Link: v.link("windows", windows, "before", before, "page", "")})
	}
	if page.request.GetPage().GetBefore() != "" {
		link("Newest windows", "", "")
	}
	if older := page.Result.GetOlder(); older != "" {
		link("Older windows", fmt.Sprint(page.request.GetPage().GetSize()), older)
	}
	if len(page.WindowLinks) > 0 {
		link("All windows", "all", "")
	}
}

func addReleases(v *visit, page *resultPage, history *analystv1.GetHistoryResponse) {
	shown := page.Result.GetReleases()
	newest := shown[len(shown)-1]
	var reports uint64
	for _, release := range shown {
		reports += release.GetReports()
	}
	page.About, page.Interim = fmt.Sprintf("Release %d, from %s reports", newest.GetNumber(), count(reports)), !newest.GetLast()
	if page.Repeat = len(shown) > 1; page.Repeat {
		page.About = fmt.Sprintf("%s windows, from %s reports", count(len(shown)), count(reports))
	} else if newest.GetWindowStart() != nil {
		page.About += ", of the rows from " + whenIn(newest.GetWindowStart(), page.GetTimeZone()) + " to " + whenIn(newest.GetWindowEnd(), page.GetTimeZone())
	}
	// In a repeating query a number stands for that release of every window. Its time is the newest's.
	var numbered []choice
	for _, p := range history.GetPublications() {
		number := strconv.Itoa(int(p.GetNumber()))
		numbered = append(numbered, make([]choice, max(0, int(p.GetNumber())-len(numbered)))...)
		numbered[p.GetNumber()-1] = choice{"Release " + number, when(p.GetPublished()), v.link("release", number, "page", ""), p.GetNumber() == page.request.GetRelease()}
	}
	if slices.Reverse(numbered); len(numbered) > 1 {
		page.Releases = append([]choice{{Label: "Newest", Link: v.link("release", "", "page", ""), Chosen: page.request.GetRelease() == 0}}, numbered...)
	}
}
