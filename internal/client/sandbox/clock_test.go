package sandbox_test

import (
	"fmt"
	"math/rand/v2"
	"os"
	"strings"
	"testing"
	"time"
	_ "time/tzdata"

	"github.com/ncruces/go-sqlite3"

	"github.com/pawpaw-fa/pawpaw/internal/client/sandbox"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/sqlitex"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/value"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
)

// The host's zone has summer time, so that SQLite's own 'localtime' is worth comparing with.
func TestMain(m *testing.M) {
	time.Local = pawtest.Must(time.LoadLocation("America/New_York"))
	os.Exit(m.Run())
}

func TestTheSQLFollowsTheClock(t *testing.T) {
	box := newBox(t, sandbox.Limits{})
	box.SetClock(time.Date(2021, 7, 1, 22, 30, 15, 250e6, time.UTC), pawtest.Must(time.LoadLocation("Europe/Oslo")))
	for call, want := range map[string]string{
		"CURRENT_TIMESTAMP": "2021-07-01 22:30:15", "CURRENT_DATE": "2021-07-01", "CURRENT_TIME": "22:30:15",
		"date()": "2021-07-01", "time()": "22:30:15", "datetime()": "2021-07-01 22:30:15", "unixepoch()": "1625178615",
		"round(julianday(), 3)": "2459397.438", "strftime('%Y')": "2021", "strftime()": "",
		"date('NOW', '-1 day')": "2021-06-30", "date(x'6e6f77')": "2021-07-01", "date('now' || char(0) || 'x')": "2021-07-01",
		"unixepoch('subsec')": "1625178615.25", "time('now', 'subsec', 'localtime')": "00:30:15.250",
		"timediff('now', '2021-07-01')":                                   "+0000-00-00 22:30:15.250",
		"datetime('now', 'utc')":                                          "2021-07-01 22:30:15",
		"datetime('now', 'localtime', 'start of day', 'utc')":             "2021-07-01 22:00:00",
		"time('2021-01-01 12:00', 'localtime')":                           "13:00:00",
		"time('2021-07-01 12:00', 'utc')":                                 "10:00:00",
		"date(substr(city, 9) || 'now', 'localtime') FROM visits LIMIT 1": "2021-07-02",
	} {
		wantAnswer(t, box, "SELECT "+call, "[["+want+"]]")
	}
	box.SetClock(time.Date(2022, 1, 1, 0, 0, 0, 0, time.UTC), time.UTC)
	wantAnswer(t, box, "SELECT CURRENT_DATE", "[[2022-01-01]]")
	box.SetClock(time.Time{}, nil)
	wantAnswer(t, box, fmt.Sprintf("SELECT unixepoch() - %d BETWEEN 0 AND 600", time.Now().Unix()), "[[1]]")
}

func TestDatesMeanWhatSQLiteMeans(t *testing.T) {
	conn := pawtest.Must(sqlite3.Open(":memory:"))
	defer func() { pawtest.OK(t, conn.Close()) }()
	box, rng := newBox(t, sandbox.Limits{}), rand.New(rand.NewPCG(1, 1))
	pick := func(choices string) string {
		all := strings.Split(choices, "|")
		return all[rng.IntN(len(all))]
	}
	for range 3000 {
		// Among the times are one that New York skips, and one that it has twice.
		sql := "SELECT " + pick("date(|time(|datetime(|julianday(|unixepoch(|strftime('%s %f %j', ") +
			pick("'2021-03-14 02:30'|'2021-11-07 01:30:00.125'|'2021-11-07 05:30Z'|'2021-07-01T12:00:00+02:00'|'2021-07-01 12:00 -00:00'|'2024-01-31'|'12:00'|1625178615, 'auto'|1625178615.5, 'unixepoch'|2459397.4|'soon'|NULL")
		for range rng.IntN(5) {
			sql += ", " + pick("'localtime'|'LocalTime'|'utc'|'UTC'|'unixepoch'|'auto'|'julianday'|'subsec'|'+1 month'|'-90 minutes'|'start of day'|'weekday 0'|NULL")
		}
		sql += ")"
		pawtest.OK(t, sqlitex.Each(conn, sql, nil, func(want []value.Value) error {
			if got, err := box.Query(t.Context(), sql, []int{0}); err != nil || got[0][0] != want[0] {
				t.Errorf("%s: got %v, %v; want %v", sql, got, err, want)
			}
			return nil
		}))
	}
}
