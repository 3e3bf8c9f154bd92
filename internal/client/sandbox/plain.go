package sandbox

import (
	"cmp"
	"context"
	"fmt"
	"strings"

	"github.com/ncruces/go-sqlite3"

	"github.com/pawpaw-fa/pawpaw/internal/recipe/sqlitex"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/value"
)

// plain is an empty database that still has the functions which the sandbox
// replaces, so that their meaning is SQLite's own. It opens when it is first needed.
type plain struct {
	memory     int64
	conn       *sqlite3.Conn
	statements map[signature]*sqlite3.Stmt
	result     []byte
}

type signature struct {
	name  string
	arity int
	// list, unless it is empty, is the SQL for the arguments, each after a comma.
	list string
}

// call returns a value that is good until the next call.
func (p *plain) call(name string, args []value.Value) (value.Value, error) {
	return p.callAs(signature{name: name, arity: len(args)}, args)
}

func (p *plain) callAs(s signature, args []value.Value) (result value.Value, err error) {
	// The driver panics when memory runs out, and that must not unwind through the calling statement.
	defer func() {
		if recover() != nil {
			err = sqlite3.NOMEM
		}
	}()
	stmt, err := p.prepare(s)
	if err != nil {
		return result, err
	}
	if err := sqlitex.Bind(stmt, args...); err != nil {
		return result, err
	}
	if stmt.Step() {
		if result = sqlitex.Borrow(stmt, 0); result.Kind() >= value.KindText {
			p.result = append(p.result[:0], result.Bytes()...)
			result = value.Borrow(result.Kind(), p.result)
		}
	}
	if err := stmt.Reset(); err != nil {
		return value.Value{}, err
	}
	return result, stmt.ClearBindings()
}

func (p *plain) prepare(s signature) (stmt *sqlite3.Stmt, err error) {
	if p.conn == nil {
		if p.conn, err = sqlite3.OpenContext(sqlite3.WithMaxMemory(context.Background(), p.memory), ":memory:"); err != nil {
			return nil, err
		}
		p.conn.Limit(sqlite3.LIMIT_LENGTH, MaxValueBytes)
		p.conn.Limit(sqlite3.LIMIT_LIKE_PATTERN_LENGTH, 1000)
		p.statements = map[signature]*sqlite3.Stmt{}
	}
	if stmt = p.statements[s]; stmt == nil {
		stmt, _, err = p.conn.Prepare(fmt.Sprintf(`SELECT "%s"(%s)`, s.name, strings.TrimPrefix(cmp.Or(s.list, strings.Repeat(",?", s.arity)), ",")))
		p.statements[s] = stmt
	}
	return stmt, err
}
