package store

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/pawpaw-fa/pawpaw/internal/client/budget"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/schema"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/value"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
)

// version1 makes a database as the first release did, and runs some SQL in it.
func version1(t *testing.T, path string, f format, sql string) {
	f.migrations = f.migrations[:1]
	v := pawtest.Must(openVault(t.Context(), path, opening{key: make([]byte, KeySize), create: true}, f))
	pawtest.OK(t, errors.Join(v.use(t.Context(), func() error { return v.conn.Exec(sql) }), v.close()))
}

func TestTheFirstVersionMigratesWithNothingRefunded(t *testing.T) {
	const day = budget.Day
	dir := t.TempDir()
	// One answer was on day 100. An erased one came 5 days before the last check-in, on day 110. A refusal cost nothing.
	version1(t, filepath.Join(dir, ledgerFile), ledgerFormat, fmt.Sprintf(`
		UPDATE state SET json = '{"secret": "AA==", "answers": 2, "clock": {"now": %d, "device": %d, "server": 0, "started": true}}';
		INSERT INTO entries VALUES
			(x'01', x'', %d, 'a', '', 'answered', '', '', '', 1, 1e-8, 0, 1, 0),
			(x'02', x'', 0, '', '', '', '', '', '', 2, 0, 0, 1, %d),
			(x'03', x'', %[2]d, 'c', '', 'refused', '', '', '', 4, 0, 0, 0, NULL)`, 10*day, 110*day+5, 100*day+5, 5*day))
	// The device's clock had gone back by two days, so the stored time of its row is two days ahead.
	version1(t, filepath.Join(dir, rowsFile), rowsFormat, fmt.Sprintf(`
		UPDATE facts SET steady = %d, wall = %d, answers = 2;
		INSERT INTO layouts VALUES (1, 't', 1, x'%x');
		INSERT INTO records VALUES (1, 1, %d, x'%x')`, 112*day, 110*day, value.Text("c").Append(nil), 111*day, value.Int(7).Append(nil)))

	s := pawtest.Must(Open(t.Context(), dir, make([]byte, KeySize), RowsConfig{MaxBytes: 1 << 20, Now: func() time.Time { return time.UnixMilli(110 * day) }}))
	defer func() { pawtest.OK(t, s.Close()) }()
	charges := pawtest.Must(s.Ledger.Charges(t.Context(), budget.Span{End: 200 * day}))
	for d, want := range map[int64]float64{70: 3, 100: 3, 101: 2, 105: 2, 106: 0, 110: 0} {
		if got := charges.Peak(budget.Spans{{Start: d * day, End: (d + 1) * day}}).Epsilon; got != want {
			t.Errorf("day %d has been charged %g, want %g", d, got, want)
		}
	}
	if rolling := pawtest.Must(s.Ledger.SpentAfter(t.Context(), 3*day)); rolling.Epsilon != 2 {
		t.Errorf("the last week has %+v, want epsilon 2", rolling)
	}
	if state := pawtest.Must(s.Ledger.State(t.Context())); state.Clock.Mark != 110*day+5 || state.Blind {
		t.Errorf("the state is %+v", state)
	}
	if hashes := pawtest.Must(s.Rows.answered(t.Context())); len(hashes) != 2 {
		t.Errorf("the rows bear witness to %d answers, want 2", len(hashes))
	}
	var got []value.Value
	stamp := budget.Spans{{Start: 109 * day, End: 109*day + 1}}
	source := s.Rows.NewReader(stamp).Source(stamp)
	pawtest.OK(t, source(t.Context(), schema.Table{Name: "t", Columns: []schema.Column{{Name: "c"}}}, func(row []value.Value) error { got = row; return nil }))
	if len(got) != 1 || got[0] != value.Int(7) {
		t.Errorf("a day before the clock's time, got the row %v", got)
	}
}

// On day 110 the device checked in and answered, and was then updated. One of the clocks was wrong at that check-in.
func TestAWrongClockAtTheLastAnswerNeitherRefundsNorLocks(t *testing.T) {
	const day = budget.Day
	for name, c := range map[string]struct {
		device, server int64
		want           map[int64]float64
	}{
		"the device's was slow":  {107, 110, map[int64]float64{80: 10, 110: 10, 111: 0}},
		"the device's was unset": {0, 110, map[int64]float64{80: 10, 110: 10, 111: 0}},
		"the server's was fast":  {110, 475, map[int64]float64{110: 10, 111: 0, 475: 0}},
		"the device's was fast":  {475, 110, map[int64]float64{110: 10, 111: 0, 444: 0, 445: 10, 475: 10, 476: 0}},
	} {
		dir := t.TempDir()
		version1(t, filepath.Join(dir, ledgerFile), ledgerFormat, fmt.Sprintf(`
			UPDATE state SET json = '{"secret": "AA==", "answers": 1, "clock": {"now": 0, "device": %d, "server": %d, "started": true}}';
			INSERT INTO entries VALUES (x'01', x'', %[1]d, 'a', '', 'answered', '', '', '', 10, 1e-8, 0, 1, 0)`, c.device*day+5, c.server*day+5))
		s := pawtest.Must(Open(t.Context(), dir, make([]byte, KeySize), RowsConfig{Now: func() time.Time { return time.UnixMilli(110*day + 10) }}))
		charges, w := pawtest.Must(s.Ledger.Charges(t.Context(), budget.Span{End: 500 * day})), pawtest.Must(s.Rows.witnessed(t.Context()))
		for d, want := range c.want {
			if got := charges.Peak(budget.Spans{{Start: d * day, End: (d + 1) * day}}).Epsilon; got != want || w.charged.Has(d*day) != (want > 0) {
				t.Errorf("%s: day %d has been charged %g, want %g; the witness has %v", name, d, got, want, w.charged)
			}
		}
		pawtest.OK(t, s.Close())
	}
}

func TestAFullStoreKeepsEveryRowThroughTheUpgrade(t *testing.T) {
	const rows, now = 10_000, 110 * budget.Day
	// With a clock that is behind, the migration rewrites each record.
	for _, behind := range []int64{0, 2 * budget.Day} {
		dir := t.TempDir()
		path := filepath.Join(dir, rowsFile)
		version1(t, path, rowsFormat, fmt.Sprintf(`UPDATE facts SET steady = %d, wall = %d;
			INSERT INTO layouts VALUES (1, 't', 1, x'%x');
			INSERT INTO records SELECT value, 1, %[1]d - value, x'%[4]x' FROM generate_series(1, %d)`, now+behind, now, value.Text("c").Append(nil), value.Int(7).Append(nil), rows))
		size := pawtest.Must(os.Stat(path)).Size()
		s := pawtest.Must(Open(t.Context(), dir, make([]byte, KeySize), RowsConfig{MaxBytes: size, Now: func() time.Time { return time.UnixMilli(now) }}))
		pawtest.OK(t, s.Rows.Expire(t.Context()))
		kept, yesterday := 0, budget.Spans{{Start: now - budget.Day, End: now}}
		source := s.Rows.NewReader(yesterday).Source(yesterday)
		pawtest.OK(t, source(t.Context(), schema.Table{Name: "t", Columns: []schema.Column{{Name: "c"}}}, func([]value.Value) error { kept++; return nil }))
		if pawtest.OK(t, s.Close()); kept != rows {
			t.Errorf("with a clock %d ms behind, %d of %d rows are left", behind, kept, rows)
		}
	}
}
