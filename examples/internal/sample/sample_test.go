package sample

import (
	"os"
	"path/filepath"
	"reflect"
	"testing"

	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
)

func TestTheSeedDecidesTheData(t *testing.T) {
	if !reflect.DeepEqual(New(1, 50), New(1, 50)) {
		t.Error("one seed gave two sets of data")
	}
	if reflect.DeepEqual(New(1, 50), New(2, 50)) {
		t.Error("two seeds gave the same data")
	}
}

func TestWrite(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "new")
	d := Data{Sessions: []Session{{7, FirstDay, "a,b"}}, Reading: []Sitting{{1, "control", 2.5}}}
	pawtest.OK(t, d.Write(dir))
	for file, want := range map[string]string{
		"sessions.csv": "device,at,account\n7,2026-04-01T00:00:00Z,\"a,b\"\n",
		"reading.csv":  "device,arm,minutes\n1,control,2.5\n",
		"plays.csv":    "device,region,song\n",
	} {
		if got := string(pawtest.Must(os.ReadFile(filepath.Join(dir, file)))); got != want {
			t.Errorf("%s holds %q, want %q", file, got, want)
		}
	}
	pawtest.WantError(t, d.Write(filepath.Join(dir, "plays.csv")), "plays.csv")
}
