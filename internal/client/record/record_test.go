package record_test

import (
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/ncruces/go-sqlite3"

	"github.com/pawpaw-fa/pawpaw/internal/client/record"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/schema"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/sqlitex"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/value"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
)

var noon = time.Date(2021, 7, 1, 12, 0, 0, 0, time.UTC)

// fill returns a column's default at each time, after the schema has been written out and read back.
func fill(t *testing.T, written string, times ...time.Time) (values []value.Value) {
	t.Helper()
	tables := pawtest.Must(schema.Parse("", "CREATE TABLE t (x DEFAULT "+written+")"))
	if again, err := schema.Parse("", schema.SQL(tables...)); err != nil || !reflect.DeepEqual(again, tables) {
		t.Fatalf("%s reads back as %v, %v", written, again, err)
	}
	var d record.Defaults
	defer d.Close()
	for _, at := range times {
		row := make([]value.Value, 1)
		pawtest.OK(t, d.Fill(t.Context(), tables[0], row, func(int) bool { return true }, at, time.FixedZone("", 7200)))
		values = append(values, row[0])
	}
	return values
}

func TestDefaultsMeanWhatSQLiteMeans(t *testing.T) {
	conn := pawtest.Must(sqlite3.Open(":memory:"))
	defer func() { pawtest.OK(t, conn.Close()) }()
	for _, written := range []string{
		"1", "-1.5", "+ 2", "0x10", "1_000", "-9223372036854775808", "''", "'it''s -- (so)'", "x'00ff'", "NULL", "(null)", "TRUE", "false",
		"word", "été", `"two ""words"""`, `""`, `"true"`, "`a``b`", "[a b]", "(1 + 2)", "(upper('a') || 1)", "(1 -- one\n)", "(/* two */ 2)", "(json_array(1))",
	} {
		pawtest.OK(t, conn.Exec("DROP TABLE IF EXISTS t; CREATE TABLE t (x DEFAULT "+written+"); INSERT INTO t DEFAULT VALUES"))
		pawtest.OK(t, sqlitex.Each(conn, "SELECT x, x FROM t", nil, func(want []value.Value) error {
			if got := fill(t, written, noon, noon); !reflect.DeepEqual(got, want) {
				t.Errorf("%s: got %#v, want %#v", written, got, want)
			}
			return nil
		}))
	}
}

func TestDefaultsFollowTheRowsTime(t *testing.T) {
	for written, want := range map[string]string{
		"CURRENT_TIMESTAMP": "2021-07-01 12:00:00|2021-07-02 13:00:00", "current_date": "2021-07-01|2021-07-02",
		"(time('now', 'localtime'))": "14:00:00|15:00:00", "(unixepoch())": "1625140800|1625230800",
		// Another database's function, an error and a value too large leave NULL, and refuse no row.
		"(gen_random_uuid())": "|", "(json('oops'))": "|", "(zeroblob(65530))": "|",
	} {
		if got := fill(t, written, noon, noon.Add(25*time.Hour)); got[0].String()+"|"+got[1].String() != want {
			t.Errorf("%s: got %.80v, want %s", written, got, want)
		}
	}
	if ids := fill(t, "(lower(hex(randomblob(16))))", noon, noon); ids[0] == ids[1] || len(ids[0].Bytes()) != 32 || strings.ToLower(ids[0].Bytes()) != ids[0].Bytes() {
		t.Errorf("got the random ids %v", ids)
	}
}
