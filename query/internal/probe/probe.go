// Package probe learns what some SQL can return, by running it in the sandbox on
// made-up devices. What it has seen can happen. What it has not seen is only unlikely.
package probe

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/pawpaw-fa/pawpaw/internal/client/sandbox"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/schema"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/value"
	"github.com/pawpaw-fa/pawpaw/query/internal/sqltoken"
)

// A Probe studies one SELECT.
type Probe struct {
	// Columns are those of the SQL's result.
	Columns []sandbox.Column
	// Tables are those that it reads.
	Tables []string

	sql    string
	tokens sqltoken.Tokens
	clues  clues
	box    *sandbox.Sandbox
	// deadline bounds all the work, since a server does it for whoever asks.
	deadline time.Time
}

const (
	patience = 3 * time.Second
	// mostRows of a result are enough to judge it by.
	mostRows = 1000
)

// New compiles some SQL. A fault in it is a *sandbox.Error. The caller must close the probe.
func New(ctx context.Context, sql string, tables []schema.Table) (_ *Probe, err error) {
	p := &Probe{sql: sql, box: sandbox.New(tables, sandbox.Limits{Rows: mostRows})}
	if p.Columns, err = p.box.Describe(ctx, sql); err == nil {
		p.Tables, err = p.box.TablesOf(ctx, sql)
	}
	if err != nil {
		p.Close()
		return nil, err
	}
	p.box.SetClock(now, time.UTC)
	p.box.SetTime(patience / 3)
	p.tokens, p.deadline = sqltoken.Cut(sql), time.Now().Add(patience)
	p.clues = findClues(p.tokens, tables)
	return p, nil
}

// Close frees the probe's sandbox.
func (p *Probe) Close() { p.box.Close() }

// Suggest adds to the values that the tables' columns of some name are given.
func (p *Probe) Suggest(column string, values ...value.Value) {
	name := schema.Fold(column)
	p.clues.sought[name] = append(p.clues.sought[name], values...)
}

// An Answer is what the SQL returned on one device.
type Answer struct {
	Rows [][]value.Value
	// size is how many rows each of the device's tables had.
	size int
}

// Answers are those that had a row.
type Answers []Answer

// Answers runs the SQL on devices of several sizes, and returns the result's columns at some positions.
//
// Made-up rows cannot pass every filter. If they hardly pass, the filters are
// switched off, first one at a time, since the others may be what bounds the result.
func (p *Probe) Answers(ctx context.Context, columns []int) Answers {
	const enough = 4
	best := p.try(ctx, p.sql, columns)
	var filters []int
	for _, t := range p.tokens {
		if t.Is("where", "having", "on") {
			filters = append(filters, t.End)
		}
	}
	const mostAlone = 8
	for _, off := range append(slices.Collect(slices.Chunk(filters[:min(len(filters), mostAlone)], 1)), filters) {
		if len(best) >= enough || len(off) == 0 {
			break
		}
		sql := p.sql
		for _, at := range slices.Backward(off) {
			sql = sql[:at] + " 1 OR " + sql[at:] // nothing binds more loosely than OR
		}
		if answers := p.try(ctx, sql, columns); len(answers) > len(best) {
			best = answers
		}
	}
	return best
}

// sizes are small first, because a join may be too slow on the large.
var sizes = []int{6, 64, 256}

func (p *Probe) try(ctx context.Context, sql string, columns []int) (answers Answers) {
	const stylesOfAType = 4
	number := 0
	for _, size := range sizes {
		variety := []float64{0, 0.5, 1}
		if size == slices.Max(sizes) {
			variety = []float64{1}
		}
		for _, varied := range variety {
			for range stylesOfAType {
				number++
				rows, err := p.run(ctx, sql, columns, p.clues.source(device{size, number, varied}))
				if len(rows) > 0 {
					answers = append(answers, Answer{rows, size})
				}
				if errors.Is(err, sandbox.ErrTime) || errors.Is(err, sandbox.ErrMemory) {
					return answers
				}
			}
		}
	}
	return answers
}

// run returns the rows that came before any error, too.
func (p *Probe) run(ctx context.Context, sql string, columns []int, source sandbox.Source) ([][]value.Value, error) {
	ctx, cancel := context.WithDeadline(ctx, p.deadline)
	defer cancel()
	if ctx.Err() != nil {
		return nil, sandbox.ErrTime
	}
	var s sink
	p.box.Use(source)
	err := p.box.Run(ctx, sql, columns, &s)
	return s.last.Values, err
}

// sink keeps its last rows when it is reset.
type sink struct{ rows, last sandbox.Rows }

const sinkBytes = 1 << 20

func (s *sink) Reset()                       { s.last, s.rows = s.rows, sandbox.Rows{} }
func (s *sink) Add(row []value.Value)        { s.rows.Add(row) }
func (s *sink) Finish(context.Context) error { return nil }
func (s *sink) Need(int) int64               { return sinkBytes }
func (s *sink) Held() int64                  { return s.rows.Bytes }
func (s *sink) ToFinish() int64              { return 0 }

// A Count is the most of something that one device had.
type Count struct {
	Most int
	// Settled says that the largest devices had hardly more than those a quarter of their size.
	Settled bool
}

// Counts returns the most keys of a device, and the most rows of one of its keys.
func (answers Answers) Counts(key func(row []value.Value) string) (keys, rows Count) {
	largest := slices.Max(sizes)
	var smaller [2]int
	cut := false
	for _, a := range answers {
		perKey := map[string]int{}
		cut = cut || len(a.Rows) == mostRows
		for _, row := range a.Rows {
			k := key(row)
			perKey[k]++
			rows.Most = max(rows.Most, perKey[k])
		}
		if keys.Most = max(keys.Most, len(perKey)); a.size < largest {
			smaller = [2]int{keys.Most, rows.Most}
		} else {
			// The largest devices seldom repeat a key, so only a few rows show that there is a limit.
			const fewRows = 10
			keys.Settled, rows.Settled = !cut && 4*keys.Most <= 5*smaller[0], !cut && rows.Most == smaller[1] && rows.Most <= fewRows
		}
	}
	return keys, rows
}
