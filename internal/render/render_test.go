package render_test

import (
	"encoding/json"
	"strings"
	"testing"

	"github.com/pawpaw-fa/pawpaw/internal/pawtest"
	"github.com/pawpaw-fa/pawpaw/internal/render"
	"github.com/pawpaw-fa/pawpaw/internal/value"
)

func hostile() *render.Table {
	t := &render.Table{Columns: []string{"key", "n"}, Keys: 1}
	t.Add(value.Text("=1+1"), value.Real(-2.123456789))
	t.Add(value.Text("\x1b[2J\u202e"), value.Int(3))
	t.Add(value.Text(`a,"b"`), value.Value{})
	t.Add(value.Text(""), value.Int(4))
	t.Add(value.Value{}, value.Int(5))
	t.Add(value.Text("東京"), value.Int(6))
	return t
}

func TestTextIsAlignedAndInert(t *testing.T) {
	var out strings.Builder
	pawtest.OK(t, hostile().WriteText(&out))
	const want = `key                   n
=1+1           -2.12346
\x1b[2J\u202e         3
a,"b"              NULL
                      4
NULL                  5
東京                  6
`
	if out.String() != want {
		t.Errorf("got\n%s", out.String())
	}
}

func TestCSVKeepsTextAsText(t *testing.T) {
	var out strings.Builder
	pawtest.OK(t, hostile().WriteCSV(&out))
	if want := "key,n\n'=1+1,-2.123456789\n\x1b[2J\u202e,3\n\"a,\"\"b\"\"\",\n\"\",4\n,5\n東京,6\n"; out.String() != want {
		t.Errorf("got %q", out.String())
	}
}

func TestJSONTellsNullFromEmpty(t *testing.T) {
	var rows []struct {
		Key *string
		N   *float64
	}
	pawtest.OK(t, json.Unmarshal(pawtest.Must(json.Marshal(hostile())), &rows))
	if *rows[0].Key != "=1+1" || *rows[0].N != -2.123456789 || rows[2].N != nil || *rows[3].Key != "" || rows[4].Key != nil {
		t.Errorf("got %+v", rows)
	}
}
