package probe

import (
	"context"
	"slices"

	"github.com/pawpaw-fa/pawpaw/internal/recipe/value"
)

// Having is the clause that keeps an aggregate from giving a row where there are none.
const Having = "HAVING COUNT(*) > 0"

// Idle returns what the SQL gives on a device with no rows.
func (p *Probe) Idle(ctx context.Context, columns []int) [][]value.Value {
	rows, _ := p.run(ctx, p.sql, columns, nil) // SQL that fails gives none
	return rows
}

// ListsItsRows reports whether the SQL makes rows of its own, as one does to give every device each key.
func (p *Probe) ListsItsRows() bool { return p.tokens.Has("values", "generate_series", "recursive") }

// MendIdle returns the SQL with Having wherever that is needed for an idle device to give no row, or "" if that does not help.
func (p *Probe) MendIdle(ctx context.Context) string {
	// A SELECT's HAVING can only go before one of these, or last. SQLite says where it does.
	var places []int
	for i, t := range p.tokens {
		if t.Is(")", ";", "union", "except", "intersect", "order", "limit", "window") && i > 0 && !p.tokens[i-1].Is(";") {
			places = append(places, p.tokens[i-1].End)
		}
	}
	if last := p.tokens.At(len(p.tokens) - 1); !last.Is(";") {
		places = append(places, last.End)
	}
	const mostPlaces = 100
	sql, left := p.sql, len(p.Idle(ctx, nil))
	for _, at := range slices.Backward(places[max(0, len(places)-mostPlaces):]) {
		mended := sql[:at] + " " + Having + sql[at:]
		if rows, err := p.run(ctx, mended, nil, nil); err == nil && len(rows) < left {
			if sql, left = mended, len(rows); left == 0 {
				return sql
			}
		}
	}
	return ""
}
