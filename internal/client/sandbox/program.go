package sandbox

import (
	"context"
	"strings"

	"github.com/pawpaw-fa/pawpaw/internal/recipe/sqlitex"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/value"
)

// An Instruction is one step of compiled SQL. https://sqlite.org/opcode.html explains them.
type Instruction struct {
	Opcode     string
	P1, P2, P3 int
	P4         string
	// Table is the position of the table that an OpenRead opens.
	Table int
}

// Program compiles sql and returns its instructions. It reads no rows.
func (s *Sandbox) Program(ctx context.Context, sql string) (program []Instruction, err error) {
	err = s.withDatabase(s.share(0), sql, func() (err error) {
		if _, err := s.prepare(ctx, sql); err != nil {
			return err
		}
		defer sqlitex.Recover(&err)
		program = nil
		return sqlitex.Each(s.db.conn, "EXPLAIN "+strings.TrimLeft(composed(sql), "; \t\r\n"), nil, func(row []value.Value) error {
			in := Instruction{Opcode: row[1].Bytes(), P1: int(row[2].Int()), P2: int(row[3].Int()), P3: int(row[4].Int()), P4: row[5].String()}
			for i, t := range s.db.tables {
				if in.Opcode == "OpenRead" && t.rootPage == row[3].Int() {
					in.Table = i
				}
			}
			program = append(program, in)
			return nil
		})
	})
	return program, err
}
