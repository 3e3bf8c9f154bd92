package query

import (
	"slices"
	"strconv"
	"strings"

	"google.golang.org/protobuf/proto"

	"github.com/pawpaw-fa/pawpaw/internal/base/textfile"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/metric"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/schema"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/value"
	recipev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/recipe/v1"
)

// WithStandIns returns a copy of the query with stand-ins for any bounds that it needs and
// lacks, and the names of those columns. It is for finding the bounds, not for running.
func (q *Query) WithStandIns() (draft *Query, lacking []string) {
	draft, lacking = new(*q), metric.Lacking(q.recipe, q.privacy)
	draft.recipe = proto.CloneOf(q.recipe)
	for _, column := range lacking {
		draft.recipe.Bounds = append(draft.recipe.Bounds, &recipev1.Bounds{Column: column, High: 1})
	}
	return draft, lacking
}

// Rewrite returns the query's file, in UTF-8, with other limits. Its comments and layout stay
// as they are, and so do a limit that is given as zero and the bounds of any other column.
func (q *Query) Rewrite(maxKeysPerDevice, maxRowsPerKey uint32, bounds []*recipev1.Bounds) ([]byte, error) {
	var err error
	text := q.doc.text
	set := func(path []string, values []string, change func(*recipev1.Recipe)) {
		if err == nil {
			text, err = rewrite(q.doc.file, text, path, values, change)
		}
	}
	for _, b := range bounds {
		set([]string{"query", "bounds", b.GetColumn()}, []string{value.FormatFloat(b.GetLow()), value.FormatFloat(b.GetHigh())}, func(r *recipev1.Recipe) {
			r.Bounds = append(slices.DeleteFunc(r.Bounds, func(old *recipev1.Bounds) bool { return schema.SameName(old.GetColumn(), b.GetColumn()) }), b)
		})
	}
	if maxKeysPerDevice > 0 {
		set([]string{"query", "maxKeysPerDevice"}, []string{strconv.Itoa(int(maxKeysPerDevice))}, func(r *recipev1.Recipe) { r.MaxKeysPerDevice = maxKeysPerDevice })
	}
	if maxRowsPerKey > 0 {
		set([]string{"query", "maxRowsPerKey"}, []string{strconv.Itoa(int(maxRowsPerKey))}, func(r *recipev1.Recipe) { r.MaxRowsPerKey = maxRowsPerKey })
	}
	if err != nil {
		return nil, err
	}
	if q.doc.windows {
		text = strings.ReplaceAll(text, "\n", "\r\n")
	}
	if q.doc.marked {
		text = textfile.Mark + text
	}
	return []byte(text), nil
}

// rewrite sets one field. YAML has many ways to say a thing, so it takes the first edit that is read back as just that change.
func rewrite(file, text string, path, values []string, change func(*recipev1.Recipe)) (string, error) {
	wanted, err := Parse(file, []byte(text))
	if err != nil {
		return "", err
	}
	change(wanted.recipe)
	for _, edited := range edits(file, text, path, values) {
		if got, err := Parse(file, []byte(edited)); err == nil && got.sameAs(wanted) {
			return edited, nil
		}
	}
	name := strings.Join(path[1:], ".")
	return "", wanted.doc.errorAt(strings.Join(path, "."), name+" cannot be set in a file that is laid out like this", "set it to "+spell(values)+" by hand")
}

func (q *Query) sameAs(other *Query) bool {
	plain := func(r *recipev1.Recipe) *recipev1.Recipe {
		r = proto.CloneOf(r)
		// A block of SQL at the end of a file gains a line end when a field follows it.
		r.Sql = strings.TrimSpace(r.GetSql())
		slices.SortFunc(r.Bounds, func(a, b *recipev1.Bounds) int { return strings.Compare(a.GetColumn(), b.GetColumn()) })
		return r
	}
	return proto.Equal(plain(q.recipe), plain(other.recipe)) && proto.Equal(q.privacy, other.privacy) && q.Table == other.Table && len(q.Alerts) == len(other.Alerts)
}
