package query

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"regexp"
	"strconv"
	"strings"

	"github.com/pawpaw-fa/pawpaw/internal/client/sandbox"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/schema"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/value"
	"github.com/pawpaw-fa/pawpaw/query/internal/probe"
	"github.com/pawpaw-fa/pawpaw/query/internal/sqltoken"
)

// draftFile stands for the SQL in errors.
const draftFile = "SQL"

// IsSQL reports whether some text is a SELECT, which Draft takes, and no query file.
func IsSQL(text string) bool { return probe.IsSelect(tidySQL(text)) }

// Draft returns a first query file for a SELECT, with a comment on each choice. The file
// compiles against createTables. If that is empty, the tables are guessed from the SQL.
// If name is empty, it is made from the SQL too. A fault in the SQL is an *Error.
func Draft(ctx context.Context, name, sql, createTables string) ([]byte, error) {
	d := &draft{sql: tidySQL(sql), guessed: strings.TrimSpace(createTables) == ""}
	if name != "" && !validName.MatchString(name) {
		return nil, &Error{draftFile, 0, fmt.Sprintf("%.80q cannot be a query's name", name), "use at most 60 letters, digits, dots, dashes and underscores"}
	}
	var err error
	if d.guessed {
		d.tables, err = probe.GuessTables(ctx, d.sql)
	} else if d.tables, err = schema.Parse("schema", createTables); err != nil {
		return nil, err
	}
	if err == nil {
		err = d.study(ctx)
	}
	if err != nil {
		return nil, d.explain(err, strings.Count(sql[:max(strings.Index(sql, firstLine(d.sql)), 0)], "\n"))
	}
	file := []byte(d.write(cmp.Or(name, d.name())))
	q, err := Parse(draftFile, file)
	if err == nil {
		_, err = q.Compile(schema.SQL(d.tables...))
	}
	if fault, ok := errors.AsType[*Error](err); ok {
		fault.Line = 0 // of a file that nobody has seen
		return nil, fault
	}
	return file, err
}

func firstLine(text string) string {
	line, _, _ := strings.Cut(text, "\n")
	return line
}

var fence = regexp.MustCompile("^```\\w*\n|\n```$")

// tidySQL drops what comes with SQL that is copied from elsewhere.
func tidySQL(sql string) string {
	sql = strings.NewReplacer("\r\n", "\n", "\r", "\n").Replace(strings.TrimPrefix(sql, "\ufeff"))
	sql = strings.TrimSpace(fence.ReplaceAllString(strings.TrimSpace(sql), ""))
	return pastedIndent.ReplaceAllStringFunc(sql, func(indent string) string { return strings.ReplaceAll(indent, "\u00a0", " ") })
}

// A draft is what has been learnt of a SELECT.
type draft struct {
	sql    string
	tables []schema.Table
	// guessed says that there was no schema, and mended that the SQL has gained a HAVING.
	guessed, mended bool
	// read are the tables that the SQL reads.
	read       []string
	columns    []draftColumn
	keys, rows probe.Count
}

// explain takes how many lines were dropped before the SQL.
func (d *draft) explain(err error, skipped int) error {
	if errors.Is(err, probe.ErrStar) {
		return &Error{draftFile, 0, "with no schema, the columns of * are not known", "name the columns, or give the devices' tables"}
	}
	fault, ok := errors.AsType[*sandbox.Error](err)
	if !ok {
		return err
	}
	e := &Error{File: draftFile, Message: fault.Message, Hint: sqlHint(fault, d.tables)}
	if fault.Offset >= 0 && fault.Offset <= len(d.sql) {
		e.Line = skipped + 1 + strings.Count(d.sql[:fault.Offset], "\n")
	}
	return e
}

func (d *draft) study(ctx context.Context) error {
	p, err := probe.New(ctx, d.sql, d.tables)
	if err != nil {
		return err
	}
	defer p.Close()
	items := selectList(sqltoken.Cut(d.sql), p.Columns)
	everything := make([]int, len(p.Columns))
	for i := range everything {
		everything[i] = i
	}
	answers := p.Answers(ctx, everything)
	d.read, d.columns = p.Tables, chooseRoles(d.sql, p.Columns, items, answers)
	d.keys, d.rows = answers.Counts(func(row []value.Value) (key string) {
		for i, c := range d.columns {
			if c.role == dimension {
				key += value.Key(row[i])
			}
		}
		return key
	})
	if len(p.Tables) > 0 && len(p.Idle(ctx, nil)) > 0 {
		if mended := p.MendIdle(ctx); mended != "" {
			d.sql, d.mended = mended, true
		}
	}
	d.nameColumns(selectList(sqltoken.Cut(d.sql), p.Columns))
	return ctx.Err()
}

// nameColumns gives a plain name to each expression that has none.
func (d *draft) nameColumns(items []selected) {
	// A name that the SQL has already could change its meaning.
	var taken []string
	for _, t := range sqltoken.Cut(d.sql) {
		taken = append(taken, t.Text)
	}
	sql, added := d.sql, 0
	for i, item := range items {
		if item.named {
			continue
		}
		stem := item.suggestName()
		name := stem
		for n := 2; schema.Index(taken, name) >= 0; n++ {
			name = stem + "_" + strconv.Itoa(n)
		}
		at, alias := item.expression[len(item.expression)-1].End+added, " AS "+name
		sql, added, taken, d.columns[i].name = sql[:at]+alias+sql[at:], added+len(alias), append(taken, name), name
	}
	d.sql = sql
}

var notInName = regexp.MustCompile(`[^a-z0-9]+`)

// name returns such as visits-by-city.
func (d *draft) name() string {
	const longest = 60
	var words []string
	for _, t := range sqltoken.Cut(d.sql) {
		if t.IsName() && schema.Index(d.read, t.Text) >= 0 {
			words = append(words, t.Text)
			break
		}
	}
	if dimensions := d.named(dimension); len(dimensions) > 0 {
		words = append(append(words, "by"), dimensions...)
	}
	name := notInName.ReplaceAllString(strings.ToLower(strings.Join(words, "-")), "-")
	if name = strings.Trim(name[:min(len(name), longest)], "-"); name == "" || name == "by" {
		return "first-query"
	}
	return name
}

func (d *draft) named(r role) (names []string) {
	for _, c := range d.columns {
		if c.role == r {
			names = append(names, c.name)
		}
	}
	return names
}
