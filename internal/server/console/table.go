package console

import (
	"maps"
	"net/url"
	"slices"
	"strconv"
	"strings"

	"github.com/rivo/uniseg"

	"github.com/pawpaw-fa/pawpaw/internal/present/render"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/result"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/value"
	analystv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/analyst/v1"
)

const pageRows = 50

// link returns this page's address with some parameters changed, in pairs. An empty value removes one.
func (v *visit) link(pairs ...string) string {
	values := v.without()
	for pair := range slices.Chunk(pairs, 2) {
		if values.Del(pair[0]); pair[1] != "" {
			values.Set(pair[0], pair[1])
		}
	}
	return "?" + values.Encode()
}

// without returns the address's parameters, less some and those that are empty.
func (v *visit) without(names ...string) url.Values {
	values := v.URL.Query()
	maps.DeleteFunc(values, func(name string, texts []string) bool {
		return slices.Contains(names, name) || strings.Join(texts, "") == ""
	})
	return values
}

// forget removes some parameters from the address, and so from the page's links.
func (v *visit) forget(names ...string) {
	rest := v.without(names...).Encode()
	v.Request = v.Clone(v.Context())
	v.URL.RawQuery = rest
}

type pager struct {
	Words string
	// A link is empty where there is no such page.
	First, Previous, Next, Last string

	from, to int
}

func newPager(v *visit, rows, each int) pager {
	pages := max(1, (rows+each-1)/each)
	page, _ := strconv.Atoi(v.URL.Query().Get("page")) // anything else is the first
	page = min(max(page, 1), pages)
	p := pager{from: (page - 1) * each, to: min(page*each, rows)}
	p.Words = count(p.from+1) + " to " + count(p.to) + " of " + count(rows)
	if page > 1 {
		p.First, p.Previous = v.link("page", ""), v.link("page", strconv.Itoa(page-1))
	}
	if page < pages {
		p.Next, p.Last = v.link("page", strconv.Itoa(page+1)), v.link("page", strconv.Itoa(pages))
	}
	return p
}

type table struct {
	Headings []heading
	Rows     [][]cell
	// On a phone, each row of a Wide table is a card. A Crowded one has its intervals under its numbers on any screen.
	Wide, Crowded bool
}

type heading struct {
	Name     string
	Estimate bool
	Noisy    bool
	// Link sorts by the column, and Sorted is "ascending" or "descending" if the table is.
	Link, Sorted string
}

type cell struct {
	Text, Interval string
	// Label is the column's name.
	Label    string
	Estimate bool
	// Thin text stands in for a number.
	Thin bool
	// Long text may be broken anywhere.
	Long bool
	// Exact is the true value, which only a dry run knows.
	Exact string
}

func estimateCell(e *analystv1.Estimate, decimals int) cell {
	if render.MostlyNoise(e) {
		return cell{Text: render.NotEnoughData, Estimate: true, Thin: true}
	}
	c := cell{Estimate: true}
	c.Text, c.Interval = render.Estimate(e, decimals)
	return c
}

// newTable spells some of a result's rows, with the decimals that suit them all.
func newTable(r *analystv1.Result, rows []*analystv1.Row, exact func(*analystv1.Row) []float64) *table {
	t := &table{}
	for _, name := range r.GetDimensions() {
		t.Headings = append(t.Headings, heading{Name: render.Printable(name)})
	}
	var decimals []int
	var columns [][]*analystv1.Estimate
	for i, name := range r.GetEstimates() {
		column := make([]*analystv1.Estimate, len(rows))
		for j, row := range rows {
			column[j] = render.Tidy(row.GetEstimates()[i], r.GetGuarantee())
		}
		numbers := slices.DeleteFunc(slices.Clone(column), render.MostlyNoise)
		noisy := slices.ContainsFunc(numbers, func(e *analystv1.Estimate) bool { return e.GetLow() < e.GetHigh() })
		t.Headings = append(t.Headings, heading{Name: render.Printable(name), Estimate: true, Noisy: noisy})
		columns, decimals = append(columns, column), append(decimals, render.Decimals(numbers...))
	}
	for j, row := range rows {
		var cells []cell
		for i, v := range row.GetKey() {
			label := render.Label(value.FromProto(v))
			if key := value.FromProto(v); key.Kind() == value.KindReal && i >= len(row.GetKey())-bucketEdges(r) {
				edge, _ := key.Number()
				label = render.Rounded(edge, 6)
			}
			cells = append(cells, cell{Text: label, Long: len(label) > 18})
		}
		var truth []float64
		if exact != nil {
			truth = exact(row)
		}
		for i, column := range columns {
			c := estimateCell(column[j], decimals[i])
			if row.GetBase() && result.ParseName(r.GetEstimates()[i]).Is(result.Difference) {
				c = cell{Text: "base", Estimate: true, Thin: true}
			} else if i < len(truth) {
				c.Exact = render.Fixed(truth[i], decimals[i])
			}
			cells = append(cells, c)
		}
		for i := range cells {
			cells[i].Label = t.Headings[i].Name
		}
		t.Rows = append(t.Rows, cells)
	}
	t.Wide, t.Crowded = t.letters() > phoneLetters, len(r.GetEstimates()) > 2
	return t
}

// phoneLetters is how many letters fit across a phone, in the widest common font.
const phoneLetters = 36

// letters returns about how wide a table is with its intervals under its numbers.
func (t *table) letters() (sum int) {
	for i, h := range t.Headings {
		widest := uniseg.StringWidth(h.Name) + 1
		for _, row := range t.Rows {
			widest = max(widest, uniseg.StringWidth(row[i].Text), len(row[i].Interval)*6/7, len(row[i].Exact)+min(len(row[i].Exact), 6))
		}
		sum += widest + 2
	}
	return sum
}

// pageOf returns the page of a result that the address asks for.
func pageOf(v *visit, r reading) (*table, pager) {
	rows := matching(r.Result.GetRows(), v.URL.Query().Get("find"))
	p := newPager(v, len(rows), pageRows)
	t := newTable(r.Result, rows[p.from:p.to], nil)
	for i, name := range r.columns() {
		h, reverse := &t.Headings[i], ""
		if name == r.request.GetSort() {
			// An estimate starts with its largest, and a dimension with its least.
			if h.Sorted = "ascending"; h.Estimate != r.request.GetReverse() {
				h.Sorted = "descending"
			}
			if !r.request.GetReverse() {
				reverse = "true"
			}
		}
		h.Link = v.link("sort", name, "reverse", reverse, "page", "")
	}
	return t, p
}

func matching(rows []*analystv1.Row, text string) (found []*analystv1.Row) {
	if text = strings.ToLower(strings.TrimSpace(text)); text == "" {
		return rows
	}
	for _, row := range rows {
		for _, v := range row.GetKey() {
			if strings.Contains(strings.ToLower(render.Label(value.FromProto(v))), text) {
				found = append(found, row)
				break
			}
		}
	}
	return found
}
