package configfile_test

import (
	"errors"
	"reflect"
	"strings"
	"testing"
	"time"

	"golang.org/x/text/encoding/unicode"

	"github.com/pawpaw-fa/pawpaw/internal/base/configfile"
	"github.com/pawpaw-fa/pawpaw/internal/base/duration"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
)

type guardrails struct {
	Barred []string `json:"barred"`
	Delta  float64  `json:"delta"`
	Bytes  int64    `json:"bytes"`
}

type config struct {
	Version    int                 `json:"version"`
	Key        []byte              `json:"key"`
	Period     duration.Duration   `json:"period"`
	Guardrails *guardrails         `json:"guardrails"`
	Attributes map[string][]string `json:"attributes"`
}

const clean = `{
  "version": 1, "key": "AQI=", "period": "168h",
  "guardrails": {"barred": ["santé"], "delta": 0.00000001, "bytes": 16000000},
  "attributes": {"region": ["NO"]}
}`

func swap(pairs ...string) string { return strings.NewReplacer(pairs...).Replace(clean) }

func TestAConfigAsItIsSaved(t *testing.T) {
	want := config{1, []byte{1, 2}, duration.Duration(168 * time.Hour), &guardrails{[]string{"santé"}, 1e-8, 16e6}, map[string][]string{"region": {"NO"}}}
	for name, file := range map[string]string{
		"clean":           clean,
		"byte-order mark": "\ufeff" + swap("\n", "\r\n", "  ", "\t"),
		"UTF-16":          pawtest.Must(unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(clean)),
		"short forms":     swap("168h", "7d", "0.00000001", "1e-8", "16000000", "16e6", `: 1,`, ": 1.0,"),
		"single names":    swap("[", "", "]", ""),
		"capitals":        swap("barred", "Barred"),
	} {
		if got, err := configfile.Parse[config]([]byte(file)); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("%s: got %+v, %v", name, got, err)
		}
	}
}

func TestABadConfigIsRefusedWithItsLine(t *testing.T) {
	for file, cause := range map[string]string{
		swap("barred", "bared"):                    "line 3: unknown field \"bared\"\nhint: did you mean \"barred\"",
		swap(`"delta"`, `"Barred": [], "delta"`):   `line 3: "barred" is there twice`,
		swap(`["santé"]`, `"a, b"`):                `line 3: "barred" takes a list`,
		swap("é", "\xe9"):                          "line 3: the line is not in UTF-8",
		swap("16000000", "1.5"):                    `line 3: "guardrails.bytes" cannot be`,
		swap(`["NO"]`, `["NO"],`):                  "line 4: it is not JSON",
		swap(`"version": 1,`, ""):                  `needs "version"`,
		swap("168h", "soon"):                       "not a duration",
		swap(`["NO"]`, nested(40)):                 "nested more than 32",
		strings.Repeat(" ", configfile.MaxBytes+1): "more than 4194304 bytes",
		`{"a": ` + nested(40) + "}":                "nested more than 32",
		"":                                         "empty",
	} {
		_, err := configfile.Parse[config]([]byte(file))
		pawtest.WantError(t, err, cause)
	}
	if _, err := configfile.Parse[config]([]byte(`{"version": 2, "new": 1}`)); !errors.Is(err, configfile.ErrNewer) {
		t.Errorf("a newer file gives %v", err)
	}
}

func nested(depth int) string { return strings.Repeat("[", depth) + strings.Repeat("]", depth) }
