package sandbox

import (
	"errors"
	"strings"

	"github.com/ncruces/go-sqlite3"

	"github.com/pawpaw-fa/pawpaw/internal/recipe/value"
)

// SQLite looks at the deadline only where a loop turns, and then only once in a thousand
// operations. This file bounds the work between two looks.

const (
	// maxProgram bounds the operations of the compiled SQL.
	maxProgram = 25_000
	// fullProgram is how many of them can each read the longest value in about a quarter of a second.
	fullProgram = 1500
	// fewArguments is the most that a call of a path function has without a look at the deadline.
	fewArguments = 4
	// jsonSubtype marks a function's result as JSON, which another then does not quote.
	jsonSubtype = 'J'
)

// longestValue returns the bound on a value's bytes while a program runs.
func longestValue(operations int) int {
	return MaxValueBytes * fullProgram / max(operations, fullProgram)
}

// pathFunctions search their first argument once for each path, all in one operation.
var pathFunctions = []string{"json_extract", "json_insert", "json_remove", "json_replace", "json_set"}

// compile puts a check before each call that has many paths. A function is replaced for one number
// of arguments at a time, and there are a thousand, so the limit on them rises only as far as some SQL needs.
func (db *database) compile(sql string) (stmt *sqlite3.Stmt, tail string, err error) {
	for {
		stmt, tail, err = db.conn.Prepare(sql)
		if err == nil || !strings.Contains(err.Error(), "too many arguments") {
			return stmt, tail, err
		}
		before := db.conn.Limit(sqlite3.LIMIT_FUNCTION_ARG, -1)
		db.conn.Limit(sqlite3.LIMIT_FUNCTION_ARG, 2*before)
		after := db.conn.Limit(sqlite3.LIMIT_FUNCTION_ARG, -1)
		if after == before {
			return nil, "", err
		}
		for arity := before + 1; arity <= after; arity++ {
			if err := db.checkPaths(arity); err != nil {
				return nil, "", err
			}
		}
	}
}

func (db *database) checkPaths(arity int) (err error) {
	const flags = sqlite3.DETERMINISTIC | sqlite3.INNOCUOUS | sqlite3.SUBTYPE | sqlite3.RESULT_SUBTYPE
	for _, name := range pathFunctions {
		err = errors.Join(err, db.conn.CreateFunction(name, arity, flags, func(call sqlite3.Context, args ...sqlite3.Value) {
			var list strings.Builder
			for _, arg := range args {
				if arg.Subtype() == jsonSubtype && arg.Type() == sqlite3.TEXT {
					list.WriteString(",json(?)")
				} else {
					list.WriteString(",?")
				}
			}
			err := db.call(call, args, name, func(name string, args []value.Value) (value.Value, error) {
				return db.plain.callAs(signature{name: name, list: list.String()}, args)
			})
			call.ResultSubtype(jsonSubtype)
			call.ResultError(err)
		}))
	}
	return err
}
