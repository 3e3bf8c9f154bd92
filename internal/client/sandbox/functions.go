package sandbox

import (
	"errors"
	"slices"
	"strings"

	"github.com/ncruces/go-sqlite3"

	"github.com/pawpaw-fa/pawpaw/internal/recipe/sqlitex"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/value"
)

// functions are those that the SQL may call. It is a closed list, because the app
// can add its own to every connection. Of SQLite's, it leaves out changes and its
// kin, which count the rows of earlier windows, and json_patch, which is quadratic.
var functions = strings.Fields(`
	abs char coalesce concat concat_ws format glob hex if ifnull iif instr length like likelihood likely lower
	ltrim max min nullif octet_length printf quote random randomblob replace round rtrim sign soundex substr
	substring trim typeof unhex unicode unistr unistr_quote unlikely upper zeroblob
	avg count group_concat string_agg sum total
	cume_dist dense_rank first_value lag last_value lead nth_value ntile percent_rank rank row_number
	current_date current_time current_timestamp date datetime julianday strftime time timediff unixepoch
	acos acosh asin asinh atan atan2 atanh ceil ceiling cos cosh degrees exp floor ln log log10 log2 mod pi pow
	power radians sin sinh sqrt tan tanh trunc
	-> ->> json json_array json_array_length json_error_position json_extract json_group_array json_group_object
	json_insert json_object json_quote json_remove json_replace json_set json_type json_valid`)

// tableFunctions are the virtual tables that the SQL may read.
var tableFunctions = []string{"generate_series", "json_each", "json_tree"}

// searches take time in proportion to the product of their first two arguments'
// lengths, and SQLite cannot interrupt a function. Each is listed by its arities.
var searches = map[string][]int{
	"glob": {2}, "instr": {2}, "like": {2, 3}, "ltrim": {2}, "replace": {3}, "rtrim": {2}, "trim": {2}, "unhex": {2},
}

// maxSearch bounds that product, and so one call, to some milliseconds.
const maxSearch = 1 << 22

// restrict removes the app's virtual tables from the connection, puts a check
// before each search, and gives the date functions the sandbox's clock.
func (db *database) restrict() error {
	var modules []string
	err := sqlitex.Each(db.conn, "PRAGMA module_list", nil, func(row []value.Value) error {
		modules = append(modules, row[0].Bytes())
		return nil
	})
	for _, name := range modules {
		if !slices.Contains(tableFunctions, name) {
			err = errors.Join(err, sqlite3.CreateModule[sqlite3.VTab](db.conn, name, nil, nil)) //nolint:staticcheck // the method needs a newer Go
		}
	}
	const flags = sqlite3.DETERMINISTIC | sqlite3.INNOCUOUS
	replace := func(name string, arity int, f func(name string, args []value.Value) (value.Value, error)) {
		err = errors.Join(err, db.conn.CreateFunction(name, arity, flags, func(call sqlite3.Context, args ...sqlite3.Value) {
			call.ResultError(db.call(call, args, name, f))
		}))
	}
	for name, arities := range searches {
		for _, n := range arities {
			replace(name, n, db.search)
		}
	}
	for name, f := range dateFunctions {
		replace(name, f.arity, db.date)
	}
	return err
}

// call checks the deadline, and has f stand in for one of SQLite's functions.
func (db *database) call(call sqlite3.Context, args []sqlite3.Value, name string, f func(string, []value.Value) (value.Value, error)) error {
	if db.conn.GetInterrupt().Err() != nil {
		return sqlite3.INTERRUPT
	}
	db.arguments = db.arguments[:0]
	for _, arg := range args {
		db.arguments = append(db.arguments, argument(arg))
	}
	result, err := f(name, db.arguments)
	clear(db.arguments)
	switch x, _ := result.Number(); result.Kind() {
	case value.KindNull:
	case value.KindInt:
		call.ResultInt64(result.Int())
	case value.KindReal:
		call.ResultFloat(x)
	case value.KindText:
		call.ResultText(result.Bytes())
	case value.KindBlob:
		call.ResultBlob(sqlitex.Raw(result))
	}
	return err
}

// argument borrows an argument until its function returns.
func argument(v sqlite3.Value) value.Value {
	switch v.Type() {
	case sqlite3.INTEGER:
		return value.Int(v.Int64())
	case sqlite3.FLOAT:
		return value.Real(v.Float())
	case sqlite3.TEXT:
		return value.Borrow(value.KindText, v.RawText())
	case sqlite3.BLOB:
		return value.Borrow(value.KindBlob, v.RawBlob())
	default:
		return value.Value{}
	}
}

func (db *database) search(name string, args []value.Value) (value.Value, error) {
	if int64(len(args[0].Bytes()))*int64(len(args[1].Bytes())) > maxSearch {
		return value.Value{}, sqlite3.TOOBIG
	}
	return db.plain.call(name, args)
}
