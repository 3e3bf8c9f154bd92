package metric

// count is a number of devices, of rows, or of values that are not NULL.
type count struct{ ref ref }

func newCount(a *additive, m metric) (aggregation, error) {
	switch {
	case !m.countsRows():
		return count{a.values(m.column)}, nil
	case a.maxRows == 1:
		// It equals the device count, so it needs no budget of its own.
		return count{devicesRef}, nil
	default:
		return count{a.scalar(measureID{what: "rows"}, 1, func(g *group) int64 { return int64(g.rows()) })}, nil
	}
}

// values adds a measure that counts a column's values.
func (a *additive) values(c column) ref {
	return a.scalar(measureID{what: "values", column: c.name}, 1, func(g *group) (n int64) {
		for range g.numbers(c.place) {
			n++
		}
		return n
	})
}

func (c count) decode(t totals) answer {
	return answer{Estimate: around(t.sum(c.ref).Float(), t.reach(c.ref))}
}

func (c count) predict(n noises) precision {
	return func(devices float64) (reach, size float64) { return n.z(term{c.ref, 1}) * n.sigma(c.ref), devices }
}
