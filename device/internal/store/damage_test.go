package store_test

import (
	"errors"
	"fmt"
	"os"
	"strings"
	"testing"

	"github.com/pawpaw-fa/pawpaw/device/internal/store"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
)

func (f *fixture) repair() error { return store.Repair(f.t.Context(), f.dir, f.key, f.config) }

// spent opens the store and reads all that a check-in would.
func (f *fixture) spent() (float64, error) {
	ctx := f.t.Context()
	if err := f.open(); err != nil {
		return 0, err
	}
	defer f.close()
	spending, err := f.Ledger.SpentAfter(ctx, -1)
	_, rows := f.read(visits, always)
	_, backlog := f.Ledger.Backlog(ctx, 0)
	_, final := f.Ledger.Standing(ctx, "a")
	return spending.Epsilon, errors.Join(err, rows, backlog, final)
}

func TestDamageNeverLowersWhatWasSpent(t *testing.T) {
	f := newFixture(t)
	f.add(visits, "Paris")
	f.spend("a")
	older := pawtest.Must(os.ReadFile(f.path("ledger.db")))
	f.spend("b")
	f.close()
	sound := map[string][]byte{}
	for _, name := range []string{"ledger.db", "rows.db", "store.json"} {
		sound[name] = pawtest.Must(os.ReadFile(f.path(name)))
	}

	// Each case gives the new content of some files. Nil deletes one.
	type files = map[string][]byte
	cases := map[string]files{
		"ledger deleted":            {"ledger.db": nil},
		"ledger and marker deleted": {"ledger.db": nil, "store.json": nil},
		"both databases deleted":    {"ledger.db": nil, "rows.db": nil},
		"rows deleted":              {"rows.db": nil},
		"ledger emptied":            {"ledger.db": {}},
		"ledger cut short":          {"ledger.db": sound["ledger.db"][:8192]},
		"ledger restored":           {"ledger.db": older},
		"ledger swapped for rows":   {"ledger.db": sound["rows.db"]},
		"marker garbled":            {"store.json": []byte("{")},
	}
	for _, name := range []string{"ledger.db", "rows.db"} {
		for at := 2000; at < len(sound[name]); at += 4096 {
			flipped := append([]byte{}, sound[name]...)
			flipped[at] ^= 1
			cases[fmt.Sprint(name, " flipped at ", at)] = files{name: flipped}
		}
	}
	for name, damage := range cases {
		for file, content := range sound {
			if changed, ok := damage[file]; ok {
				content = changed
			}
			if content == nil {
				pawtest.OK(t, os.Remove(f.path(file)))
			} else {
				pawtest.OK(t, os.WriteFile(f.path(file), content, 0o600))
			}
		}
		// A flip may be in a page that nothing has read yet.
		if spent, err := f.spent(); !errors.Is(err, store.ErrDamaged) && (err != nil || spent != 2) {
			t.Errorf("%s: got %g spent and %v", name, spent, err)
		}
		if err := f.repair(); err != nil {
			t.Fatalf("%s: repairing: %v", name, err)
		}
		_, ledgerLost := damage["ledger.db"]
		if spent, err := f.spent(); err != nil || ledgerLost && spent < 1e100 || !ledgerLost && spent != 2 {
			t.Errorf("%s: after repair, got %g spent and %v", name, spent, err)
		}
		pawtest.OK(t, f.open())
		if _, rowsLost := damage["rows.db"]; !rowsLost {
			f.want(visits, "[Paris]")
		}
		f.close()
	}
}

// A page that holds only the tail of a value has no structure for SQLite to find fault with.
func TestADamagedValueIsNeverRead(t *testing.T) {
	f := newFixture(t)
	f.add(visits, strings.Repeat("x", 6000))
	f.close()
	content := pawtest.Must(os.ReadFile(f.path("rows.db")))
	content[len(content)-2000] ^= 1
	pawtest.OK(t, os.WriteFile(f.path("rows.db"), content, 0o600))
	if _, err := f.spent(); !errors.Is(err, store.ErrDamaged) {
		t.Errorf("got %v, want ErrDamaged", err)
	}
}

func TestRepair(t *testing.T) {
	f := newFixture(t)
	pawtest.OK(t, f.SetOptedOut(true))
	f.spend("a") // last, because a store that has been idle for a while can be repaired
	if err := f.repair(); !errors.Is(err, store.ErrBusy) {
		t.Errorf("repairing an open store gave %v", err)
	}
	f.close()
	pawtest.OK(t, f.repair())
	if spent := pawtest.Must(f.spent()); spent != 1 {
		t.Errorf("repairing a sound store left %g spent", spent)
	}
	f.key[0] ^= 1
	pawtest.OK(t, f.repair())
	if spent := pawtest.Must(f.spent()); spent < 1e100 || !f.OptedOut() {
		t.Errorf("a new key left %g spent, and opted out %t", spent, f.OptedOut())
	}
}

func TestANewerStoreIsLeftAlone(t *testing.T) {
	f := newFixture(t)
	pawtest.OK(t, os.WriteFile(f.path("store.json"), []byte(`{"version": 2}`), 0o600))
	for _, err := range []error{f.open(), f.repair()} {
		if pawtest.WantError(t, err, "newer"); errors.Is(err, store.ErrDamaged) {
			t.Errorf("a newer store counts as damaged: %v", err)
		}
	}
}
