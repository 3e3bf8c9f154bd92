package store_test

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/pawpaw-fa/pawpaw/device/internal/store"
	"github.com/pawpaw-fa/pawpaw/internal/client/budget"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/schema"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/value"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
	devicev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/device/v1"
)

const day = 24 * time.Hour

var visits, notes = table("visits", "city"), table("notes", "body")

var always = budget.Spans{{Start: -1 << 62, End: 1 << 62}}

func table(name string, columns ...string) schema.Table {
	t := schema.Table{Name: name}
	for _, c := range columns {
		t.Columns = append(t.Columns, schema.Column{Name: c, Type: schema.Text})
	}
	return t
}

// A fixture is a store, and what it takes to open it again.
type fixture struct {
	*store.Store
	t      *testing.T
	dir    string
	key    []byte
	clock  *pawtest.Clock
	config store.RowsConfig
}

func newFixture(t *testing.T) *fixture {
	// The name holds characters that mean something in a URI.
	f := &fixture{t: t, dir: filepath.Join(t.TempDir(), "a b+c%41#&é"), key: make([]byte, store.KeySize), clock: pawtest.NewClock()}
	f.config = store.RowsConfig{MaxBytes: 256 << 10, Now: f.clock.Now, Retention: map[string]time.Duration{}}
	pawtest.OK(t, f.open())
	t.Cleanup(f.close)
	return f
}

func (f *fixture) open() error {
	f.close()
	s, err := store.Open(f.t.Context(), f.dir, f.key, f.config)
	if err == nil {
		f.Store = s
	}
	return err
}

func (f *fixture) close() {
	if f.Store != nil {
		pawtest.OK(f.t, f.Close())
	}
}

func (f *fixture) path(name string) string { return filepath.Join(f.dir, name) }

func record(texts ...string) (r store.Record) {
	for _, s := range texts {
		r.Values = append(r.Values, value.Text(s))
	}
	return r
}

func (f *fixture) add(t schema.Table, texts ...string) {
	f.t.Helper()
	pawtest.OK(f.t, f.Rows.Append(f.t.Context(), t, []store.Record{record(texts...)}))
}

func (f *fixture) read(t schema.Table, w budget.Spans) (rows []string, err error) {
	err = f.Rows.NewReader(always).Source(w)(f.t.Context(), t, func(row []value.Value) error {
		rows = append(rows, fmt.Sprint(row))
		return nil
	})
	return rows, err
}

func (f *fixture) want(t schema.Table, want string) {
	f.t.Helper()
	if got := strings.Join(pawtest.Must(f.read(t, always)), ""); got != want {
		f.t.Errorf("%s has %q, want %q", t.Name, got, want)
	}
}

func (f *fixture) pay(batch ...store.Sealed) error {
	return f.Ledger.Spend(f.t.Context(), [][]store.Sealed{batch}, func(*store.State) {})
}

func (f *fixture) spend(key string) {
	f.t.Helper()
	pawtest.OK(f.t, f.pay(store.Sealed{Entry: store.Entry{Key: key, Query: key, Epsilon: 1}, Report: []byte("sealed")}))
	pawtest.OK(f.t, f.CrossCheck(f.t.Context()))
}

func TestFilesAreEncryptedAndPrivate(t *testing.T) {
	f := newFixture(t)
	f.add(visits, "marker")
	f.spend("marker")
	look := func() {
		for _, e := range pawtest.Must(os.ReadDir(f.dir)) {
			content := pawtest.Must(os.ReadFile(f.path(e.Name())))
			for _, plain := range []string{"marker", "visits", "SQLite format", "CREATE TABLE"} {
				if bytes.Contains(content, []byte(plain)) {
					t.Errorf("%s holds %q in the clear", e.Name(), plain)
				}
			}
			// SQLite sets the mode of the log's index, which holds only page numbers.
			if mode := pawtest.Must(e.Info()).Mode(); mode&0o077 != 0 && e.Name() != "rows.db-shm" {
				t.Errorf("%s has the mode %s", e.Name(), mode)
			}
		}
	}
	look() // while the log exists
	f.close()
	look()
	f.key[0] ^= 1
	if err := f.open(); !errors.Is(err, store.ErrWrongKey) {
		t.Errorf("with another key, got %v", err)
	}
	f.key[0] ^= 1
	pawtest.OK(t, f.open())
	f.want(visits, "[marker]")
}

func TestRetention(t *testing.T) {
	f := newFixture(t)
	f.config.Retention["notes"], f.config.Retention["visits"] = day, 365*day
	f.add(visits, "v")
	f.add(notes, "n")
	old, future := record("old"), record("future")
	old.At, future.At = f.clock.Now().Add(-day), f.clock.Now().Add(100*day)
	pawtest.OK(t, f.Rows.Append(t.Context(), notes, []store.Record{old, future}))
	f.clock.Advance(day - time.Millisecond)
	f.want(notes, "[n][future]")
	f.clock.Advance(time.Millisecond)
	f.want(notes, "")

	// A longer retention shows whether the rows were deleted or only hidden.
	pawtest.OK(t, f.Rows.ExpireIfDue(t.Context()))
	delete(f.config.Retention, "notes")
	f.want(notes, "")
	f.clock.Advance(29*day - time.Millisecond)
	f.want(visits, "[v]")
	f.clock.Advance(time.Millisecond)
	f.want(visits, "")
}

func TestAClockThatGoesBackKeepsNoRowLonger(t *testing.T) {
	f := newFixture(t)
	f.add(visits, "before")
	f.clock.Advance(-365 * day)
	f.add(visits, "after")
	f.clock.Advance(29 * day)
	f.add(visits, "new")
	f.want(visits, "[before][after][new]")
	f.clock.Advance(day)
	f.want(visits, "[new]")
}

func TestALeapOfTheClockDeletesRowsOnlyOnceItIsBelieved(t *testing.T) {
	for name, c := range map[string]struct {
		after func(*fixture)
		want  string
	}{
		"put right":         {func(f *fixture) { f.clock.Advance(23 * time.Hour) }, "[before][during]"},
		"kept for a day":    {func(f *fixture) { f.clock.Advance(day) }, "[during]"},
		"the server agrees": {func(f *fixture) { pawtest.OK(t, f.Rows.Believe(t.Context())) }, "[during]"},
	} {
		t.Log(name)
		f := newFixture(t)
		f.add(visits, "before")
		f.clock.Advance(365 * day)
		f.add(visits, "during")
		f.want(visits, "[during]")
		c.after(f)
		pawtest.OK(t, f.Rows.ExpireIfDue(t.Context()))
		f.clock.Advance(-365 * day)
		pawtest.OK(t, f.Rows.Expire(t.Context()))
		f.want(visits, c.want)
		f.clock.Advance(30 * day)
		f.want(visits, "")
	}
}

func TestAReaderSeesOnlyTheDaysThatAreCharged(t *testing.T) {
	f := newFixture(t)
	start := f.clock.Now().UnixMilli()
	for _, s := range []string{"0", "1", "2"} {
		f.add(visits, s)
		f.clock.Advance(time.Millisecond)
	}
	var got string
	charged := budget.Spans{{Start: start, End: start + 1}, {Start: start + 2, End: start + 3}}
	pawtest.OK(t, f.Rows.NewReader(charged).Source(always)(t.Context(), visits, func(row []value.Value) error { got += fmt.Sprint(row); return nil }))
	if got != "[0][2]" {
		t.Errorf("got %s, want rows 0 and 2", got)
	}
}

func TestAReportCannotChangeOnceItsRoundIsClosed(t *testing.T) {
	f, ctx := newFixture(t), t.Context()
	f.spend("a")
	pawtest.OK(t, f.Ledger.AddTokens(ctx, []*devicev1.Token{{Nonce: []byte{1}}}))
	_, err := f.Ledger.Batch(ctx, 1, 0)
	pawtest.WantError(t, err, "can still be replaced")
	pawtest.OK(t, f.CloseRound(ctx, func(*store.State) {}))
	pawtest.OK(t, f.Ledger.Progress(ctx, []store.Finished{{Key: "a", Report: []byte("late")}}, store.Started{}))
	if got := pawtest.Must(f.Ledger.Batch(ctx, 1, 0)).Request.GetReports()[0].GetSealed(); string(got) != "sealed" {
		t.Errorf("the report is now %q", got)
	}
}

func TestWindows(t *testing.T) {
	f := newFixture(t)
	start := f.clock.Now().UnixMilli()
	for _, s := range []string{"0", "1", "2", "3"} {
		f.add(visits, s)
		f.clock.Advance(time.Millisecond)
	}
	if got := pawtest.Must(f.read(visits, budget.Spans{{Start: start + 1, End: start + 3}})); fmt.Sprint(got) != "[[1] [2]]" {
		t.Errorf("got %v, want rows 1 and 2", got)
	}
}

func TestRowsAreFoundByTheirDayInWhateverOrderTheyCame(t *testing.T) {
	f := newFixture(t)
	now := f.clock.Now()
	// The second time, the ids of the erased rows are used again.
	for _, order := range [][]time.Duration{{3, 1, 2, 1, 3}, {1, 1, 3, 3, 2}} {
		pawtest.OK(t, f.Rows.Erase(t.Context()))
		for ages := range slices.Chunk(order, 2) {
			var records []store.Record
			for _, age := range ages {
				records = append(records, store.Record{Values: []value.Value{value.Int(int64(age))}, At: now.Add(-age * day)})
			}
			pawtest.OK(t, f.Rows.Append(t.Context(), visits, records))
		}
		pawtest.OK(t, f.Rows.Expire(t.Context()))
		for age, want := range []string{"[]", "[[1] [1]]", "[[2]]", "[[3] [3]]"} {
			at := now.Add(-time.Duration(age) * day).UnixMilli()
			days := budget.Spans{budget.Span{Start: at, End: at + 1}.Days()}
			var got [][]value.Value
			pawtest.OK(t, f.Rows.NewReader(days).Source(days)(t.Context(), visits, func(row []value.Value) error { got = append(got, row); return nil }))
			if fmt.Sprint(got) != want {
				t.Errorf("%d days ago has %v, want %s", age, got, want)
			}
		}
	}
}

func TestOneReaderServesManyWindows(t *testing.T) {
	// The second is too large for a reader to remember.
	for _, size := range []int{1, 10_000} {
		f := newFixture(t)
		f.config.MaxBytes = 16 << 20
		pawtest.OK(t, f.open())
		now, records := f.clock.Now(), make([]store.Record, 600)
		for i := range records {
			records[i] = record(strings.Repeat("x", size))
			records[i].At = now.Add(time.Duration(i-600) * time.Millisecond)
		}
		pawtest.OK(t, f.Rows.Append(t.Context(), visits, records))
		reader := f.Rows.NewReader(always)
		for _, want := range []int64{10, 550, 0, 300} {
			var got int64
			w := budget.Spans{{Start: now.UnixMilli() - want - 5, End: now.UnixMilli() - 5}}
			pawtest.OK(t, reader.Source(w)(t.Context(), visits, func([]value.Value) error { got++; return nil }))
			if got != want {
				t.Errorf("with rows of %d bytes, a window of %d has %d", size, want, got)
			}
		}
	}
}

func TestTheSizeCapDropsTheOldest(t *testing.T) {
	f := newFixture(t)
	var records []store.Record
	for i := range 2000 {
		records = append(records, record(fmt.Sprintf("%0500d", i)))
	}
	pawtest.OK(t, f.Rows.Append(t.Context(), visits, records))
	rows := pawtest.Must(f.read(visits, always))
	if len(rows) < 350 || rows[0] != fmt.Sprintf("[%0500d]", 2000-len(rows)) {
		t.Errorf("kept %d rows, want the newest 350 or more", len(rows))
	}
	f.close()
	if size := pawtest.Must(os.Stat(f.path("rows.db"))).Size(); size > f.config.MaxBytes+64<<10 {
		t.Errorf("the file has %d bytes, and the cap is %d", size, f.config.MaxBytes)
	}
}

func TestSchemaChanges(t *testing.T) {
	f := newFixture(t)
	first, second := table("visits", "city", "old"), table("VISITS", "new", "City")
	f.add(first, "Paris", "x")
	f.add(second, "y", "Lagos")
	f.want(second, "[ Paris][y Lagos]")
	f.want(first, "[Paris x][Lagos ]")
	f.want(notes, "")
}

func TestManyGoroutinesAppend(t *testing.T) {
	f := newFixture(t)
	second := pawtest.Must(store.Open(t.Context(), f.dir, f.key, f.config))
	defer func() { pawtest.OK(t, second.Close()) }()
	var wg sync.WaitGroup
	for g, s := range slices.Repeat([]*store.Store{f.Store, second}, 8) {
		wg.Go(func() {
			for i := range 40 {
				if err := s.Rows.Append(t.Context(), visits, []store.Record{record(fmt.Sprint(g, i))}); err != nil {
					t.Error(err)
				}
			}
		})
	}
	wg.Wait()
	rows := pawtest.Must(f.read(visits, always))
	if distinct := slices.Compact(slices.Sorted(slices.Values(rows))); len(rows) != 640 || len(distinct) != 640 {
		t.Errorf("got %d rows, %d of them distinct; want 640", len(rows), len(distinct))
	}
}

func TestEraseShrinksTheFiles(t *testing.T) {
	f := newFixture(t)
	f.add(visits, strings.Repeat("x", 60_000))
	pawtest.OK(t, f.Rows.Erase(t.Context()))
	f.want(visits, "")
	if size := pawtest.Must(os.Stat(f.path("rows.db"))).Size() + pawtest.Must(os.Stat(f.path("rows.db-wal"))).Size(); size > 32<<10 {
		t.Errorf("%d bytes remain", size)
	}
}

func TestARunIsSpentOnce(t *testing.T) {
	f := newFixture(t)
	f.spend("a")
	pawtest.WantError(t, f.pay(store.Sealed{Entry: store.Entry{Key: "b"}}, store.Sealed{Entry: store.Entry{Key: "a"}}), "answered already")
	if pawtest.Must(f.Ledger.Standing(t.Context(), "b")) != store.Unanswered || len(pawtest.Must(f.Ledger.Backlog(t.Context(), 0)).Batches) != 1 {
		t.Error("part of a failed batch was stored")
	}
}

func TestOnlyTheNewestAnswersKeepTheirSQL(t *testing.T) {
	f := newFixture(t)
	var answers []store.Sealed
	for i := range 1010 {
		answers = append(answers, store.Sealed{Entry: store.Entry{Key: fmt.Sprint(i), SQL: "SELECT 1"}})
	}
	for batch := range slices.Chunk(answers, 505) {
		pawtest.OK(t, f.pay(batch...))
	}
	if h := pawtest.Must(f.Ledger.History(t.Context())); len(h) != 1010 || h[0].SQL+h[9].SQL != "" || h[10].SQL == "" {
		t.Errorf("got %d entries, which start %+v", len(h), h[:11])
	}
}
