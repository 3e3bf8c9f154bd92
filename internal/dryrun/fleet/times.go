package fleet

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/pawpaw-fa/pawpaw/internal/dryrun/tabular"
)

// Times returns the Unix milliseconds of each input's rows, or nil for an input that lacks the column.
// A time that no right clock would have given becomes tabular.Absurd, and a warning counts those.
func Times(inputs []Input, column string, now time.Time) (times [][]int64, warnings []string, _ error) {
	times, fields := make([][]int64, len(inputs)), make([]tabular.Field, len(inputs))
	var lacking error
	for i, in := range inputs {
		if column == "" || in.Data.Len() == 0 {
			continue
		}
		field, err := in.Data.Field(column, "--time-col")
		if _, lacks := errors.AsType[tabular.NoFieldError](err); lacks {
			lacking = cmp.Or(lacking, err)
			continue
		} else if err != nil {
			return nil, nil, err
		}
		var more []string
		if times[i], more, err = field.Times(now); err != nil {
			return nil, nil, err
		}
		fields[i], warnings = field, append(warnings, more...)
	}
	if cmp.Or(fields...) == (tabular.Field{}) {
		return times, nil, lacking
	}
	c := newCalendar(times)
	first, last := c.credible(dayOf(now.UnixMilli()))
	for i, rows := range times {
		count, example := 0, 0
		for row, ms := range rows {
			if ms == tabular.NoTime || ms != tabular.Absurd && dayOf(ms) >= first && dayOf(ms) <= last {
				continue
			} else if ms == tabular.Absurd && c.unread > 4*c.dated {
				// They are not a few, so the column is of something else.
				return nil, nil, fields[i].NotATime(row)
			}
			if rows[row], count = tabular.Absurd, count+1; count == 1 {
				example = row
			}
		}
		if count > 0 {
			warnings = append(warnings, skipped(inputs[i].Data.File, count, "have an absurd time, such as "+fields[i].Quote(example))...)
		}
	}
	return times, append(warnings, c.stragglers(first, last)...), nil
}

const msPerDay, month, year = 86_400_000, 31, 366

func dayOf(ms int64) int64 { return ms / msPerDay }

// A calendar counts the rows of each day.
type calendar struct {
	rows map[int64]int
	days []int64
	// dated rows have a day, and unread ones a number or a date that is no time.
	dated, unread int
}

func newCalendar(times [][]int64) calendar {
	// Go and .NET write the year 1 for a time that is not set.
	unset := time.Date(2, time.January, 1, 0, 0, 0, 0, time.UTC).UnixMilli()
	c := calendar{rows: map[int64]int{}}
	for _, rows := range times {
		for row, ms := range rows {
			switch {
			case ms == tabular.NoTime:
			case ms < unset:
				rows[row] = tabular.Absurd
				c.unread++
			default:
				c.rows[dayOf(ms)]++
				c.dated++
			}
		}
	}
	c.days = slices.Sorted(maps.Keys(c.rows))
	return c
}

func (c calendar) count(days []int64) (rows int) {
	for _, day := range days {
		rows += c.rows[day]
	}
	return rows
}

// credible returns the first and last days of the bulk of the rows. It works outwards from the median,
// and stops at a gap that only a wrong clock explains. Data that span many years have no such gap.
func (c calendar) credible(today int64) (first, last int64) {
	if c.dated == 0 {
		return 0, 0
	}
	// The median is that of the days from 1980 until now, unless the data are mostly of others.
	from, _ := slices.BinarySearch(c.days, 3652)
	to, _ := slices.BinarySearch(c.days, today+2)
	if 4*c.count(c.days[from:max(from, to)]) < c.dated {
		from, to = 0, len(c.days)
	}
	for left := c.count(c.days[from:to]) / 2; left >= c.rows[c.days[from]]; from++ {
		left -= c.rows[c.days[from]]
	}
	to = from
	for from > 0 && c.days[from]-c.days[from-1] < 10*year {
		from--
	}
	for rest := c.count(c.days[to+1:]); to+1 < len(c.days); rest -= c.rows[c.days[to]] {
		gap, future, few := c.days[to+1]-c.days[to], c.days[to+1] > today+1, 20*rest <= c.dated
		if future && (gap > year || few && gap > month) || few && gap > 5*year || 2*rest < c.dated && gap > 10*year {
			break
		}
		to++
	}
	return c.days[from], c.days[to]
}

// stragglers warns of a few late rows that are credible, and yet carry the present far from all the others.
func (c calendar) stragglers(first, last int64) []string {
	rest := 0
	for i, day := range slices.Backward(c.days) {
		if day > last {
			continue
		} else if rest += c.rows[day]; 100*rest > c.dated || day == first {
			break
		} else if gap := day - c.days[i-1]; gap > month {
			return []string{fmt.Sprintf("the newest %d rows come %d days after all the others, and the present is taken from them; remove them if their clocks were wrong", rest, gap)}
		}
	}
	return nil
}
