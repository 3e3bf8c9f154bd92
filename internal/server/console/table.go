package console

import (
	"cmp"
	"math"
	"slices"
	"strconv"
	"strings"

	"github.com/pawpaw-fa/pawpaw/internal/present/render"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/value"
	analystv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/analyst/v1"
)

const pageRows = 50

// link returns this page's address with some parameters changed, in pairs. An empty value removes one.
func (v *visit) link(pairs ...string) string {
	values := v.URL.Query()
	for pair := range slices.Chunk(pairs, 2) {
		if values.Del(pair[0]); pair[1] != "" {
			values.Set(pair[0], pair[1])
		}
	}
	return "?" + values.Encode()
}

type pager struct {
	Words string
	// A link is empty where there is no such page.
	First, Previous, Next, Last string

	from, to int
}

func newPager(v *visit, rows int) pager {
	pages := max(1, (rows+pageRows-1)/pageRows)
	page, _ := strconv.Atoi(v.URL.Query().Get("page")) // anything else is the first
	page = min(max(page, 1), pages)
	p := pager{from: (page - 1) * pageRows, to: min(page*pageRows, rows)}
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
	Estimate       bool
	// Long text may be broken anywhere.
	Long bool
	// Exact is the true value, which only a dry run knows.
	Exact string
}

// newTable spells some of a result's rows, with the decimals that suit them all.
func newTable(r *analystv1.Result, rows []*analystv1.Row, exact func(*analystv1.Row) []float64) *table {
	t := &table{}
	for _, name := range r.GetDimensions() {
		t.Headings = append(t.Headings, heading{Name: render.Printable(name)})
	}
	var decimals []int
	for i, name := range r.GetEstimates() {
		column := make([]*analystv1.Estimate, len(rows))
		for j, row := range rows {
			column[j] = row.GetEstimates()[i]
		}
		t.Headings, decimals = append(t.Headings, heading{Name: render.Printable(name), Estimate: true, Noisy: r.GetGuarantee().GetEpsilon() > 0}), append(decimals, render.Decimals(column...))
	}
	for _, row := range rows {
		var cells []cell
		for _, v := range row.GetKey() {
			label := render.Label(value.FromProto(v))
			cells = append(cells, cell{Text: label, Long: len(label) > 24})
		}
		var truth []float64
		if exact != nil {
			truth = exact(row)
		}
		for i, e := range row.GetEstimates() {
			c := cell{Estimate: true}
			if c.Text, c.Interval = render.Estimate(e, decimals[i]); truth != nil {
				c.Exact = render.Fixed(truth[i], decimals[i])
			}
			cells = append(cells, c)
		}
		t.Rows = append(t.Rows, cells)
	}
	return t
}

// pageOf returns the page of a result that the address asks for.
func pageOf(v *visit, r *analystv1.Result) (*table, pager) {
	rows := matching(r.GetRows(), v.URL.Query().Get("find"))
	// sort counts the columns from 1, and is negative for the largest first.
	order, _ := strconv.Atoi(v.URL.Query().Get("sort")) // anything else is the order of the keys
	if column := max(order, -order) - 1; column >= 0 && column < len(r.GetDimensions())+len(r.GetEstimates()) {
		rows = sorted(rows, column, order < 0)
	}
	p := newPager(v, len(rows))
	t := newTable(r, rows[p.from:p.to], nil)
	for i := range t.Headings {
		h, next := &t.Headings[i], i+1
		switch {
		case order == i+1:
			h.Sorted, next = "ascending", -next
		case order == -i-1:
			h.Sorted = "descending"
		case h.Estimate:
			next = -next
		}
		h.Link = v.link("sort", strconv.Itoa(next), "page", "")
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

// sorted leaves rows as they are, since other requests share them. NULL estimates come last either way.
func sorted(rows []*analystv1.Row, column int, descending bool) []*analystv1.Row {
	type entry struct {
		key    value.Value
		number float64
		at     int
	}
	sign := 1
	if descending {
		sign = -1
	}
	entries := make([]entry, len(rows))
	for i, row := range rows {
		e := entry{at: i}
		if keys := len(row.GetKey()); column < keys {
			e.key = value.FromProto(row.GetKey()[column])
		} else if e.number = float64(sign) * row.GetEstimates()[column-keys].GetValue(); math.IsNaN(e.number) {
			e.number = math.Inf(1)
		}
		entries[i] = e
	}
	slices.SortFunc(entries, func(a, b entry) int {
		if a.key != b.key {
			return sign * value.Compare(a.key, b.key)
		}
		return cmp.Or(cmp.Compare(a.number, b.number), a.at-b.at)
	})
	out := make([]*analystv1.Row, len(rows))
	for i, e := range entries {
		out[i] = rows[e.at]
	}
	return out
}
