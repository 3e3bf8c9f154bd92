package device_test

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/pawpaw-fa/pawpaw/device"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
)

func TestABadAppendStoresNothing(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	p, good := open(t, w.config()).visit(1), device.Row{"seconds": device.Int(10)}
	pawtest.WantError(t, p.Append(t.Context(), "visit", good), `no table "visit"`, "visits")
	pawtest.WantError(t, p.Append(t.Context(), "visits", good, device.Row{"citty": device.Text("x")}), `no column "citty"`, "city")
	pawtest.WantError(t, p.Append(t.Context(), "visits", good, device.Row{"city": device.Text(strings.Repeat("x", 1<<16))}), "over the limit")
	w.Ask("q", sumSeconds, exact)
	p.checkIn("q answered")
	w.WantSum("q", 1, 1)
}

func TestValuesReachTheSQLUnchanged(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	config := w.config()
	config.Schema, config.Retention = "CREATE TABLE notes (body)", map[string]time.Duration{"NOTES": time.Hour}
	p := open(t, config)
	events := []device.Event{{Time: w.clock.Now().Add(-2 * time.Hour), Row: device.Row{"body": device.Int(1)}}}
	for _, v := range []device.Value{{}, device.Text("'); --"), device.Int(-1 << 63), device.Real(0.5), device.Blob([]byte{0, 1}), device.Bool(true), device.Text(strings.Repeat("x", 65_400))} {
		events = append(events, device.Event{Row: device.Row{"BODY": v}})
	}
	pawtest.OK(t, p.Import(t.Context(), "notes", events))
	w.Ask("q", "SELECT count(*) AS n FROM notes WHERE body IS NULL OR body IN ('''); --', -9223372036854775808, 0.5, x'0001', 1) OR length(body) = 65400", exact)
	p.checkIn("q answered")
	w.WantSum("q", 1, 7)
}

func TestDefaultsAndAccents(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	config := w.config()
	config.Schema = "CREATE TABLE visits (seconds INTEGER PRIMARY KEY, city TEXT NOT NULL DEFAULT 'Mal\u00e1ga', email TEXT DEFAULT CURRENT_TIMESTAMP)"
	p, now := open(t, config), w.clock.Now()
	pawtest.OK(t, p.Import(t.Context(), "visits", []device.Event{
		{Time: now.Add(-3 * day), Row: device.Row{}},
		{Time: now.Add(-time.Hour), Row: device.Row{"city": device.Text("Mala\u0301ga")}},
		{Time: now.Add(time.Hour), Row: device.Row{"city": {}}},
	}))
	w.Ask("q", fmt.Sprintf(`SELECT count(*) AS n FROM visits WHERE (seconds, city, %d - unixepoch(email)) IS (1, 'Malága', 259200) `+
		`OR (seconds, city, %[1]d - unixepoch(email)) IS (2, 'Malága', 3600) OR (seconds, city, unixepoch(email)) IS (3, NULL, %[1]d)`, now.Unix()), exact)
	p.checkIn("q answered")
	w.WantSum("q", 1, 3)
}
