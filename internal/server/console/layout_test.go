package console_test

import (
	"encoding/base64"
	"encoding/json"
	"fmt"
	"html"
	"math"
	"math/rand/v2"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/chromedp/chromedp"

	"github.com/pawpaw-fa/pawpaw/internal/present/chart"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/value"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
	analystv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/analyst/v1"
)

const shop = "CREATE TABLE visits (city TEXT, variant TEXT, ms INTEGER, stars INTEGER, clicks INTEGER, views INTEGER, spent REAL);"

var (
	daily = map[string]string{
		"load-time":  "dimensionCols: [city], domain: {city: [Lagos, São Paulo, Jakarta, Reykjavík]}, metricCols: {mean: [ms]}, bounds: {ms: [0, 800]}",
		"click-rate": "dimensionCols: [variant], metricCols: {ratio: {ctr: [clicks, views]}}, bounds: {clicks: [0, 10], views: [0, 20]}",
	}
	once = map[string]string{
		"checkout": "dimensionCols: [city, variant], domain: {city: [Lagos, São Paulo, Jakarta, Reykjavík], variant: [control, new]}, " +
			"metricCols: {mean: [stars], ratio: {ctr: [clicks, views]}}, bounds: {stars: [1, 5], clicks: [0, 10], views: [0, 20]}",
		"revenue": "dimensionCols: [city], metricCols: {sum: [spent]}",
		"latency": "dimensionCols: [variant], metricCols: {histogram: [ms]}, bounds: {ms: [10, 5000]}, quantiles: {buckets: 24, scale: log}",
		"ratings": "metricCols: {quantile: [stars], histogram: [stars]}, bounds: {stars: [1, 5]}, wholeNumbers: [stars]",
	}
	shopPages = map[string]string{
		"dashboard": "", "queries": "queries", "collection": "queries/load-time", "ended": "queries/checkout", "windows": "queries/load-time/result?from=2026-03-04",
		"table": "queries/checkout/result", "compare": "queries/checkout/result?compare=variant%3Dcontrol",
		"rollup": "queries/checkout/result?rollup=city&sort=ratio_ctr&limit=1", "refused": "queries/checkout/result?compare=variant%3Dold",
		"heatmap": "queries/checkout/result?chart=heatmap", "cutoff": "queries/revenue/result", "histogram": "queries/latency/result",
		"percentiles": "queries/ratings/result", "stars": "queries/ratings/result?histogram=stars", "budget": "budget", "tokens": "tokens", "audit": "audit", "system": "system",
	}
)

// openShop returns a server with a query of each kind, over made-up rows. Pages get slower in Lagos on the last two days.
func openShop(t *testing.T, devices, days int, epsilon float64) timeline {
	s, rng := newTimeline(t, shop), rand.New(rand.NewPCG(5, 8))
	submit := func(queries map[string]string, rest string) {
		for name, query := range queries {
			s.Submit(fmt.Sprintf("name: %s\nquery: {onDeviceQuery: SELECT * FROM visits, maxKeysPerDevice: 1, maxRowsPerKey: 1, %s}\nprivacy: {centralDP: {epsilon: %g}}\n%s", name, query, epsilon, rest))
		}
	}
	submit(map[string]string{"click-rate": daily["click-rate"]}, "schedule: {window: 1d, repeat: true}")
	submit(map[string]string{"load-time": daily["load-time"]}, "schedule: {window: 1d, repeat: true}\nalerts: {slow: {column: mean_ms, above: 300}}")
	for day := range days {
		if day == days-1 {
			submit(once, "schedule: {window: 1d, collectFor: 1d}")
		}
		file := []byte("user,city,variant,ms,stars,clicks,views,spent\n")
		for i := range devices {
			city, isNew, views := []int{0, 0, 0, 1, 1, 2}[rng.IntN(6)], i%2, 5+rng.IntN(15)
			typical := []float64{240, 170, 120}[city]
			if city == 0 && day >= days-2 {
				typical += 60 * float64(day-days+3)
			}
			file = fmt.Appendf(file, "%d,%s,%s,%.0f,%d,%d,%d,%.2f\n", i, []string{"Lagos", "São Paulo", "Jakarta"}[city], []string{"control", "new"}[isNew],
				typical*math.Exp(0.5*rng.NormFloat64()), []int{1, 2, 3, 3, 4, 4, 4, 4, 5, 5}[rng.IntN(10)], rng.IntN(views/3+1)+isNew*rng.IntN(2), views, 3000*rng.ExpFloat64())
		}
		s.answer(string(file), 24*time.Hour)
	}
	return s
}

// longNumbers returns charts of each kind whose numbers are as long as they get.
func longNumbers() (charts []string) {
	for _, size := range []float64{-8.888e16, 8.888e6, 8.888e-9} {
		r := &analystv1.Result{Query: "q", Platform: "simulated", Dimensions: []string{"city", "year"}, Estimates: []string{"devices", "sum_x", "diff_mean_x"}}
		for i := range 12 {
			e := &analystv1.Estimate{Value: size * float64(i+1), Low: size*float64(i+1) - math.Abs(size)/50, High: size*float64(i+1) + math.Abs(size)/50}
			r.Rows = append(r.Rows, &analystv1.Row{Estimates: []*analystv1.Estimate{{Value: 100}, e, e}})
			r.Rows[i].Key = append(r.Rows[i].Key, value.Text(strings.Repeat("little ", i/4*5)+"town").Proto(), value.Int(88_888_880+int64(i%4)).Proto())
		}
		for _, column := range r.Estimates[1:] {
			for _, kind := range pawtest.Must(chart.New(r, chart.Options{Column: column})).Kinds {
				c := pawtest.Must(chart.New(r, chart.Options{Column: column, Kind: kind}))
				charts = append(charts, string(pawtest.Must(c.SVG(chart.Wide))), string(pawtest.Must(c.SVG(chart.Narrow))), string(pawtest.Must(c.File(r, "svg"))))
			}
		}
	}
	return charts
}

// inDejaVu draws SVGs in that font, and lists the texts that leave the picture or run into each other.
const inDejaVu = `(charts => charts.flatMap(chart => {
	document.body.innerHTML = '<style>text { font-family: "DejaVu Sans" !important }</style>' + chart.slice(chart.indexOf("<svg"));
	const frame = document.querySelector("svg").getBoundingClientRect();
	const boxes = [...document.querySelectorAll("text")].map(t => Object.assign(t.getBoundingClientRect(), {text: t.textContent}));
	const shared = (a, b, low, high) => Math.min(a[high], b[high]) - Math.max(a[low], b[low]);
	return boxes.flatMap((a, i) => [
		...(shared(a, frame, "left", "right") < a.width - 1.5 || shared(a, frame, "top", "bottom") < a.height - 4 ? [a.text + " is clipped, from " + (a.left - frame.left) + " to " + (a.right - frame.left) + " of " + frame.width] : []),
		...boxes.slice(0, i).filter(b => shared(a, b, "left", "right") > 1 && shared(a, b, "top", "bottom") > 6).map(b => a.text + " runs into " + b.text),
	]);
}).join("\n"))`

var anyPicture = regexp.MustCompile(`data:image/svg[^,]*,([^"]*)"`)

// With PAWPAW_SCREENSHOTS set to a directory, this uses a larger fleet and saves a picture of each page.
func TestPagesFitAPhoneAndChartsClipNothing(t *testing.T) {
	pawtest.Slow(t)
	t.Parallel()
	b, dir := openBrowser(t), os.Getenv("PAWPAW_SCREENSHOTS")
	devices, days, epsilon := 100, 2, 8.0
	if dir != "" {
		devices, days, epsilon = 1500, 6, 1
	}
	s := openShop(t, devices, days, epsilon)
	u, charts := signIn(t, s.Server, "admin"), longNumbers()
	b.Do(chromedp.Navigate(pawtest.Must(s.Client.ConsoleLink(t.Context()))))
	look := func(name string) {
		if b.fitsAPhone(); dir == "" {
			return
		}
		for _, width := range []int64{360, 1320} {
			b.Do(chromedp.EmulateViewport(width, 600))
			time.Sleep(300 * time.Millisecond) // for the other size of each chart
			shot := pawtest.Must(chromedp.Run(b.Ctx, chromedp.FullScreenshot(100)))
			pawtest.OK(t, os.WriteFile(filepath.Join(dir, fmt.Sprintf("%s-%d.png", name, width)), shot, 0o600))
		}
	}
	for name, path := range shopPages {
		for _, m := range anyPicture.FindAllStringSubmatch(u.get(path).body, -1) {
			charts = append(charts, string(pawtest.Must(base64.StdEncoding.DecodeString(html.UnescapeString(m[1])))))
		}
		b.Do(chromedp.Navigate(u.base + path))
		look(name)
	}
	b.Do(chromedp.Navigate(u.base+"new?copy=revenue"), chromedp.Click("#check"))
	b.Sees("#outlook", "the cut-off")
	look("forecast")

	b.Do(chromedp.Navigate("about:blank"))
	// A digit of DejaVu Sans is 0.636 of its size wide.
	if b.Eval(`Math.round(Object.assign(document.createElement("canvas").getContext("2d"), {font: '100px "DejaVu Sans", monospace'}).measureText("0").width)`) != "64" {
		pawtest.Missing(t, "the font DejaVu Sans")
	}
	if faults := b.Eval(fmt.Sprintf("%s(%s)", inDejaVu, pawtest.Must(json.Marshal(charts)))); faults != "" {
		t.Error(faults)
	}
	if b.Eval(fmt.Sprintf("%s(%s)", inDejaVu, pawtest.Must(json.Marshal([]string{regexp.MustCompile(`text(Length|-anchor)="[^"]*"`).ReplaceAllString(charts[0], "")})))) == "" {
		t.Error("the check passes a chart whose text is not held to its box")
	}
}
