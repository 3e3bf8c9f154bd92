package sandbox_test

import (
	"context"
	"strings"
	"testing"

	"github.com/pawpaw-fa/pawpaw/internal/client/sandbox"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/schema"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/value"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
)

// holding returns a sandbox whose one column has some values.
func holding(t *testing.T, column string, values ...value.Value) *sandbox.Sandbox {
	box := sandbox.New(pawtest.Must(schema.Parse("", "CREATE TABLE t ("+column+")")), sandbox.Limits{})
	t.Cleanup(box.Close)
	box.Use(func(_ context.Context, _ schema.Table, add func([]value.Value) error) (err error) {
		for i := 0; i < len(values) && err == nil; i++ {
			err = add(values[i : i+1])
		}
		return err
	})
	return box
}

func TestTextIsComposed(t *testing.T) {
	const name = "e\u0301" // a name stays as the schema has it
	box := holding(t, name, value.Text("\u00e1"), value.Text("a\u0301"), value.Blob([]byte("a\u0301")), value.Text("a\xff"))
	wantAnswer(t, box, "SELECT hex("+name+") FROM t", "[[C3A1] [C3A1] [61CC81] [61FF]]")
	wantAnswer(t, box, "SELECT count(*) /* it's */ FROM t -- t's\nWHERE \""+name+"\" = 'a\u0301'", "[[2]]")
	// This letter is twice as long in NFC.
	wantAnswer(t, holding(t, "x", value.Text(strings.Repeat("\u0958", 20_000))), "SELECT length(x) FROM t", "[[20000]]")
}

func TestIDsAreNumberedWithinTheWindow(t *testing.T) {
	var none value.Value
	box := holding(t, "id INTEGER PRIMARY KEY", none, none, value.Int(7), value.Int(7), none, value.Text("20"), value.Text("x"), none)
	wantAnswer(t, box, "SELECT id FROM t", "[[1] [2] [7] [7] [8] [20] [x] [21]]")
	box.Use(func(_ context.Context, _ schema.Table, add func([]value.Value) error) error {
		return add([]value.Value{none})
	})
	wantAnswer(t, box, "SELECT id FROM t", "[[1]]")
}
