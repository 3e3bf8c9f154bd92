package sandbox

import (
	"context"
	"errors"
	"fmt"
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

// restrict removes the app's virtual tables from the connection, and puts a check before each search.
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
	for name, arities := range searches {
		for _, n := range arities {
			sql := fmt.Sprintf(`SELECT "%s"(?%s)`, name, strings.Repeat(", ?", n-1))
			err = errors.Join(err, db.conn.CreateFunction(name, n, sqlite3.DETERMINISTIC|sqlite3.INNOCUOUS, func(call sqlite3.Context, args ...sqlite3.Value) {
				call.ResultError(db.search(call, sql, args))
			}))
		}
	}
	return err
}

// search checks the deadline and the cost, and then has a second connection make the call, so that its meaning is SQLite's own.
func (db *database) search(call sqlite3.Context, sql string, args []sqlite3.Value) error {
	if db.conn.GetInterrupt().Err() != nil {
		return sqlite3.INTERRUPT
	}
	values := make([]value.Value, len(args))
	for i, arg := range args {
		values[i] = sqlitex.Argument(arg)
	}
	if int64(len(values[0].Bytes()))*int64(len(values[1].Bytes())) > maxSearch {
		return sqlite3.TOOBIG
	}
	stmt, err := db.plain.prepare(sql)
	if err != nil {
		return err
	}
	err = sqlitex.Run(stmt, values, func(row []value.Value) error {
		sqlitex.Result(call, row[0])
		return nil
	})
	if reset := stmt.Reset(); err == nil {
		err = reset
	}
	return err
}

// plain is an empty database that still has SQLite's searches. It opens when it is first needed.
type plain struct {
	conn       *sqlite3.Conn
	statements map[string]*sqlite3.Stmt
}

func (p *plain) prepare(sql string) (stmt *sqlite3.Stmt, err error) {
	if p.conn == nil {
		if p.conn, err = sqlite3.OpenContext(sqlite3.WithMaxMemory(context.Background(), 8<<20), ":memory:"); err != nil {
			return nil, err
		}
		p.conn.Limit(sqlite3.LIMIT_LENGTH, MaxValueBytes)
		p.conn.Limit(sqlite3.LIMIT_LIKE_PATTERN_LENGTH, 1000)
		p.statements = map[string]*sqlite3.Stmt{}
	}
	if stmt = p.statements[sql]; stmt == nil {
		stmt, _, err = p.conn.Prepare(sql)
		p.statements[sql] = stmt
	}
	return stmt, err
}
