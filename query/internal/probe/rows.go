package probe

import (
	"context"
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"strings"
	"time"

	"github.com/pawpaw-fa/pawpaw/internal/client/sandbox"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/schema"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/value"
	"github.com/pawpaw-fa/pawpaw/query/internal/sqltoken"
)

// now is the clock of every made-up device, so that a query always gets the same warnings.
var now = time.Date(2026, time.September, 9, 12, 0, 0, 0, time.UTC)

// clues are what some SQL suggests of the rows that it looks for. Columns go by their folded names.
type clues struct {
	// sought has the values that each column is compared with.
	sought map[string][]value.Value
	// json has the columns that are read as JSON, and paths what is read from them.
	json  map[string]bool
	paths [][]string
	nulls bool
}

var wildcards = strings.NewReplacer("%", "", "*", "", "?", "x")

func findClues(tokens sqltoken.Tokens, tables []schema.Table) clues {
	c := clues{sought: map[string][]value.Value{}, json: map[string]bool{}, nulls: tokens.Has("null", "isnull", "ifnull", "coalesce")}
	known := map[string]bool{}
	for _, t := range tables {
		for _, column := range t.Columns {
			known[schema.Fold(column.Name)] = true
		}
	}
	const mostPaths = 16
	var column string
	for i, t := range tokens {
		before, sign := tokens.At(i-1), ""
		if before.Is("-") {
			before, sign = tokens.At(i-2), "-"
		}
		compared := t.Within == "in" || before.Is("=", "==", "<", "<=", ">", ">=", "is", "between", "and", "when")
		switch name := schema.Fold(t.Text); {
		case t.IsName() && known[name]:
			column = name
			c.json[name] = c.json[name] || strings.HasPrefix(t.Within, "json") || tokens.At(i+1).Is("->", "->>")
		case t.Kind == sqltoken.String && (strings.HasPrefix(t.Text, "$.") || before.Is("->", "->>")) && len(c.paths) < mostPaths:
			c.paths = append(c.paths, strings.SplitN(strings.TrimPrefix(t.Text, "$."), ".", mostPaths))
		case t.Kind == sqltoken.String && before.Is("like", "glob"):
			c.sought[column] = append(c.sought[column], value.Text(wildcards.Replace(t.Text)))
		case t.Kind == sqltoken.String && compared:
			c.sought[column] = append(c.sought[column], value.Text(t.Text))
		case t.Kind == sqltoken.Number && compared:
			v, _ := value.ParseNumber(sign + t.Text)
			if x, ok := v.Number(); ok {
				c.sought[column] = append(c.sought[column], v, value.Real(x-1).Canonical(), value.Real(x+1).Canonical())
			}
		}
	}
	return c
}

// A style makes one sort of value that apps record.
type style func(*rand.Rand) value.Value

func recently(rng *rand.Rand) time.Time {
	return now.Add(-time.Duration(rng.Int64N(int64(365 * 24 * time.Hour >> rng.IntN(3) >> (4 * rng.IntN(3))))))
}

func word(rng *rand.Rand) value.Value {
	return value.Text(fmt.Sprintf("%c%x", 'a'+rng.IntN(26), rng.Uint32()))
}
func timestamp(rng *rand.Rand) value.Value { return value.Text(recently(rng).Format(time.DateTime)) }
func amount(rng *rand.Rand) value.Value    { return value.Int(rng.Int64N(4 << rng.IntN(20))) }
func seconds(rng *rand.Rand) value.Value   { return value.Int(recently(rng).Unix()) }
func millis(rng *rand.Rand) value.Value    { return value.Int(recently(rng).UnixMilli()) }
func fraction(rng *rand.Rand) value.Value  { return value.Real(rng.Float64()) }

var styles = map[schema.Type][]style{
	schema.Text:    {word, timestamp},
	schema.Integer: {amount, seconds, amount, millis},
	schema.Real:    {amount, fraction, amount, seconds},
	schema.Numeric: {amount, timestamp, fraction, seconds},
	schema.Blob:    {amount, timestamp, word, seconds},
}

// A device is a recipe for made-up rows.
type device struct {
	rows int
	// number is its seed, and picks the style of each column.
	number int
	// varied is the chance that a column's values are nearly all different. The others have two.
	varied float64
}

func (c clues) source(d device) sandbox.Source {
	return func(_ context.Context, t schema.Table, add func([]value.Value) error) error {
		columns := make([]func() value.Value, len(t.Columns))
		for i, column := range t.Columns {
			columns[i] = c.column(d, column)
		}
		row := make([]value.Value, len(columns))
		for range d.rows {
			for i, next := range columns {
				row[i] = next()
			}
			if err := add(row); err != nil {
				return err
			}
		}
		return nil
	}
}

// column returns what makes a column's values. Columns of one name get the same, so that joins find them.
func (c clues) column(d device, column schema.Column) func() value.Value {
	if column.AutoID {
		return func() value.Value { return value.Value{} } // the sandbox numbers it
	}
	name, seed := schema.Fold(column.Name), uint64(0)
	for _, b := range []byte(name) {
		seed = 31*seed + uint64(b)
	}
	rng := rand.New(rand.NewPCG(seed, uint64(d.number))) //nolint:gosec // nothing is secret
	fresh, sought := styles[column.Type][d.number%len(styles[column.Type])], c.sought[name]
	next := func() value.Value {
		switch draw := rng.IntN(8); {
		case draw < 6 && len(sought) > 0:
			return sought[rng.IntN(len(sought))]
		case draw == 7 && c.nulls:
			return value.Value{}
		}
		return fresh(rng)
	}
	if plain := next; c.json[name] {
		next = func() value.Value { return value.Text(object(c.paths, plain)) }
	}
	if rng.Float64() < d.varied {
		return next
	}
	two := [...]value.Value{next(), next()}
	return func() value.Value { return two[rng.IntN(2)] }
}

// object returns JSON with a value at each path, or an array if there is none.
func object(paths [][]string, next func() value.Value) string {
	quote := func(text string) string {
		encoded, _ := json.Marshal(text) // any string can be
		return string(encoded)
	}
	leaf := func() string {
		v := next()
		if _, isNumber := v.Number(); isNumber {
			return v.String()
		}
		return quote(v.String())
	}
	if len(paths) == 0 {
		return "[" + leaf() + "," + leaf() + "]"
	}
	var members []string
	for _, path := range paths {
		member := leaf()
		for i := len(path) - 1; i > 0; i-- {
			member = "{" + quote(path[i]) + ":" + member + "}"
		}
		members = append(members, quote(path[0])+":"+member)
	}
	return "{" + strings.Join(members, ",") + "}"
}
