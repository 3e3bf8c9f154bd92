package query

import (
	"regexp"
	"slices"
	"strings"

	"github.com/pawpaw-fa/pawpaw/internal/client/sandbox"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/schema"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/value"
	"github.com/pawpaw-fa/pawpaw/query/internal/probe"
	"github.com/pawpaw-fa/pawpaw/query/internal/sqltoken"
)

// A role is what a draft does with a column. A metric's is its name in the file.
type role string

const (
	dimension role = "dimension"
	summed    role = "sum"
	averaged  role = "mean"
	unused    role = "unused"
)

type draftColumn struct {
	name string
	role role
	// why follows the name and a colon.
	why string
	// share says that its values lie from 0 to 1.
	share bool
}

// Where types do not settle it, the last word of a name does.
var (
	camel       = regexp.MustCompile(`([a-z])([A-Z])`)
	labelName   = regexp.MustCompile(`(^|_)(code|type|kind|status|version|build|level|group|bucket|bin|arm|variant|zip|hour|day|weekday|dow|week|month|quarter|year|date)$|._id$`)
	instantName = regexp.MustCompile(`^(id|rowid|at|ts)$|_(at|ts)$|timestamp$`)
	amountName  = regexp.MustCompile(`(^|_)(n|ms|millis|secs?|seconds|minutes|hours|days|bytes|[kmg]b|size|length|duration|latency|time_spent|amount|price|cost|cents|revenue|spent?|total|sum|count|quantity|qty|score|rating|stars|value|clicks|views|steps)$`)
)

// aggregate returns the first aggregate function in an expression, or "".
func (s selected) aggregate() string {
	for i, t := range s.expression {
		if !s.expression.At(i+1).Is("(") || !t.Is("avg", "count", "sum", "total", "min", "max", "group_concat", "string_agg") {
			continue
		}
		// With several arguments, MIN and MAX are of one row.
		rest := s.expression[i+2:]
		closing := slices.IndexFunc(rest, func(u sqltoken.Token) bool { return u.Depth == t.Depth })
		next := rest.At(slices.IndexFunc(rest, func(u sqltoken.Token) bool { return u.Depth == t.Depth || u.Depth == t.Depth+1 && u.Is(",") }))
		// With OVER, its value is repeated on many rows, and is no total.
		if (!t.Is("min", "max") || !next.Is(",")) && !s.expression.At(i+3+closing).Is("over") {
			return schema.Fold(t.Text)
		}
	}
	return ""
}

// isQuotient reports whether an expression divides by an aggregate, so that adding it up would mean nothing.
func (s selected) isQuotient() bool {
	at := slices.IndexFunc(s.expression, func(t sqltoken.Token) bool { return t.Is("/") && t.Within != "sum" && t.Within != "total" })
	return at >= 0 && selected{expression: s.expression[at:]}.aggregate() != ""
}

// suggestName returns such as avg_ms for AVG(ms).
func (s selected) suggestName() string {
	const mostWords = 3
	var words []string
	for _, t := range s.expression {
		if word := strings.Trim(notInName.ReplaceAllString(strings.ToLower(t.Text), "_"), "_"); t.IsName() && len(words) < mostWords && validTable.MatchString(word) && !t.Is("as", "cast", "case", "when", "then", "else", "end", "collate") {
			words = append(words, word)
		}
	}
	switch {
	case len(words) > 1:
		return strings.Join(words, "_")
	case s.aggregate() == "count":
		return "n"
	}
	return strings.Join(append(words, "value"), "_") // one word alone may be a keyword
}

// seen is what one column held on the made-up devices.
type seen struct{ text, numbers, beyondShare bool }

func look(answers probe.Answers, column int) (s seen) {
	for _, a := range answers {
		for _, row := range a.Rows {
			x, isNumber := row[column].Number()
			s.text = s.text || row[column].Kind() >= value.KindText
			s.numbers, s.beyondShare = s.numbers || isNumber, s.beyondShare || isNumber && (x < 0 || x > 1)
		}
	}
	return s
}

// chooseRoles takes items that may be nil.
func chooseRoles(sql string, columns []sandbox.Column, items []selected, answers probe.Answers) []draftColumn {
	outer := sqltoken.Cut(sql).Outer()
	first := slices.IndexFunc(outer, func(t sqltoken.Token) bool { return t.Is("select") })
	grouped := outer.Has("group") || outer.At(first+1).Is("distinct")
	chosen := make([]draftColumn, len(columns))
	for i, column := range columns {
		var item selected
		if items != nil {
			item = items[i]
		}
		held, c := look(answers, i), &chosen[i]
		c.name = column.Name
		c.role, c.why = chooseRole(column, item, held, grouped && items != nil)
		// Made-up rows alone would also take a count of rare rows for a share.
		c.share = c.role == averaged && held.numbers && !held.beyondShare && item.isTruth()
	}
	return chosen
}

// isTruth reports whether an expression seems to be a comparison, or the mean, least or most of one.
func (s selected) isTruth() bool {
	e := s.expression
	if e.At(0).Is("avg", "min", "max") && len(e) > 3 && len(e.Outer()) == 3 {
		e = e[2 : len(e)-1]
	}
	return !e.Has("case") && slices.ContainsFunc(e, func(t sqltoken.Token) bool {
		return t.Depth == e[0].Depth && t.Is("=", "==", "!=", "<>", "<", "<=", ">", ">=", "in", "is", "like", "between", "exists")
	})
}

const leftOut = "left out, as a time or a row's id, which hardly any two devices share"

func chooseRole(column sandbox.Column, item selected, held seen, grouped bool) (role, string) {
	name, aggregate := strings.ToLower(camel.ReplaceAllString(column.Name, "${1}_$2")), item.aggregate()
	switch {
	case column.Type == schema.Text || held.text && !held.numbers:
		if instantName.MatchString(name) && !grouped && aggregate == "" {
			return unused, leftOut
		}
		return dimension, "text"
	case aggregate == "avg" || item.isQuotient():
		return averaged, "each device's average. In the mean of those, a light user weighs as much as a heavy one. To weigh rows alike, select a SUM and a COUNT and ask for their `ratio`"
	case item.isTruth() && (aggregate != "" || !grouped):
		return averaged, "0 or 1, so its mean is a share"
	case aggregate == "count" && item.expression.Has("distinct"):
		return summed, "each device's count of distinct values, so one that is on two devices counts twice. To count it once, select the value and list it under `distinct`"
	case aggregate == "count" || aggregate == "sum" || aggregate == "total":
		return summed, "each device's total, so the sum is the total of all. List it under `mean` for the total of an average device"
	case aggregate != "":
		return averaged, "each device's " + strings.ToUpper(aggregate) + ", and the result is their mean. That of all devices would reveal one of them"
	case grouped:
		return dimension, "what the SQL groups by"
	case instantName.MatchString(name):
		return unused, leftOut
	case labelName.MatchString(name):
		return dimension, "named like a label"
	case held.text && !amountName.MatchString(name):
		return dimension, "of no known type. If it is an amount, move it to metricCols"
	case held.text:
		return averaged, "named like an amount"
	}
	return averaged, "a number. If it is a label, move it to dimensionCols"
}
