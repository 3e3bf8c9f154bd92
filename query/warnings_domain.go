package query

import (
	"fmt"
	"slices"

	"github.com/pawpaw-fa/pawpaw/internal/recipe/metric"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/schema"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/value"
	analystv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/analyst/v1"
	recipev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/recipe/v1"
	"github.com/pawpaw-fa/pawpaw/query/internal/probe"
	"github.com/pawpaw-fa/pawpaw/query/internal/sqltoken"
)

// shippedApps are those that cannot be taught anything new.
const shippedApps = "apps built on the first release of the SDK (a287862)"

// someDeclared returns the first of a dimension's declared values.
func someDeclared(d *recipev1.Dimension) (values []value.Value) {
	const most = 32
	for _, v := range d.GetValues()[:min(most, len(d.GetValues()))] {
		values = append(values, value.FromProto(v))
	}
	if r := d.GetRange(); r != nil {
		for i := range min(most, r.GetTo()-r.GetFrom()+1) {
			values = append(values, value.Int(r.GetFrom()+i))
		}
	}
	return values
}

func declaresNumber(d *recipev1.Dimension) bool {
	return d.GetRange() != nil || slices.ContainsFunc(d.GetValues(), func(v *recipev1.Value) bool {
		_, ok := metric.Spelt(value.FromProto(v))
		return ok
	})
}

// checkDomains warns where the SQL spells a number one way and the domain another.
func (r *review) checkDomains(answers probe.Answers) (warnings []*analystv1.Warning) {
	if r.codec.DomainSize() == 0 {
		return nil
	}
	for i, d := range r.codec.Recipe.GetDimensions() {
		column := d.GetColumn()
		if given, declared, match := r.misspelt(answers, i); match != metric.NoMatch {
			who := shippedApps
			if match == metric.Ambiguous {
				who = "devices"
			}
			warnings = append(warnings, warning("domain",
				fmt.Sprintf("the SQL can give `%s` as %s where the domain has %s, and %s drop such rows", column, literal(given), literal(declared), who),
				r.respell(i, given, declared))...)
		} else if r.probe.Columns[r.keyColumns[i]].Type == schema.Text && r.declaresDigit(d) {
			warnings = append(warnings, warning("domain",
				fmt.Sprintf("`%s` is text and its domain is numbers, so if it holds one written like '07' or '7.0', %s drop the row", column, shippedApps),
				r.respell(i, value.Value{}, value.Int(0))+"; or, if the text is just as the domain has it, list the values in quotes")...)
		}
	}
	return warnings
}

// misspelt returns a value of one dimension that is a declared number in another spelling, the worst if there are several.
func (r *review) misspelt(answers probe.Answers, dimension int) (given, declared value.Value, worst metric.Match) {
	for _, a := range answers {
		for _, row := range a.Rows {
			if v, match := r.codec.Match(dimension, row[dimension]); match != metric.Exact && match > worst {
				given, declared, worst = row[dimension], v, match
			}
		}
	}
	return given, declared, worst
}

// declaresDigit reports whether a domain has a number, not in quotes, that is short enough to be padded.
func (r *review) declaresDigit(d *recipev1.Dimension) bool {
	if span := d.GetRange(); span != nil {
		return span.GetFrom() <= 9 && span.GetTo() >= 0
	}
	return slices.ContainsFunc(r.domains[d.GetColumn()].list(), func(n node) bool {
		return !n.absent() && !n.quoted() && len(n.text()) == 1 && decimalNumber.MatchString(n.text())
	})
}

// respell says how to make the SQL and the domain agree on every device.
func (r *review) respell(dimension int, given, declared value.Value) string {
	name := sqlName(r.codec.Dimensions()[dimension])
	expression := name
	sql := r.codec.Recipe.GetSql()
	if items := selectList(sqltoken.Cut(sql), r.probe.Columns); items != nil {
		expression = items[r.keyColumns[dimension]].text(sql)
	}
	kind := "INTEGER"
	for _, v := range r.codec.Recipe.GetDimensions()[dimension].GetValues() {
		if number, _ := metric.Spelt(value.FromProto(v)); number.Kind() == value.KindReal {
			kind = "REAL"
		}
	}
	cast := fmt.Sprintf("select `CAST(%s AS %s) AS %s`", expression, kind, name)
	number, _ := metric.Spelt(declared)
	if number.String() == declared.String() {
		return cast
	}
	plainly := fmt.Sprintf("write the domain's numbers plainly, as in %s", number)
	if _, isNumber := given.Number(); isNumber {
		return plainly
	}
	return plainly + ", and " + cast
}

func literal(v value.Value) string {
	if v.Kind() == value.KindText {
		return "'" + v.Bytes() + "'"
	}
	return v.String()
}
