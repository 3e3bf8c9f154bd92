package textfile_test

import (
	"strings"
	"testing"

	"github.com/pawpaw-fa/pawpaw/internal/base/textfile"
)

var yaml = textfile.Syntax{Comment: "#"}

func TestDecode(t *testing.T) {
	for content, want := range map[string]string{
		"":                           "",
		"\ufeffé\r\nb\rc\n":          "é\nb\nc\n",
		"\xff\xfe\xe9\x00\n\x00":     "é\n",
		"\xfe\xff\x00\xe9\x00\n":     "é\n",
		"a\x00\xe9\x00\n\x00":        "aé\n",
		"\x00a\x00\xe9\x00\n":        "aé\n",
		"# encoding: cp1251\n\xe4":   "# encoding: cp1251\nд",
		"# encoding: cp1251\nд":      "# encoding: cp1251\nд",
		"a: 1 # caf\xe9\n":           "a: 1 # caf?\n",
		"```yaml\na: 1\nb: 2\n```\n": "\na: 1\nb: 2\n",
	} {
		if got, fault := yaml.Decode([]byte(content)); got != want || fault != nil {
			t.Errorf("%q: got %q, %v; want %q", content, got, fault, want)
		}
	}
}

func TestACodePageIsNeverGuessed(t *testing.T) {
	for content, want := range map[string]textfile.Error{
		"a\nb: caf\xe9":             {Line: 2, Message: "which code page"},
		"a: \"x # caf\xe9\"":        {Line: 1, Message: "which code page"},
		"# encoding: klingon\n\xe9": {Line: 1, Message: "not a code page"},
		"# encoding: cp1252\n\x81":  {Line: 2, Message: "not in cp1252"},
		"some text\nand a \x00":     {Line: 2, Message: "NUL"},
	} {
		if _, got := yaml.Decode([]byte(content)); got == nil || got.Line != want.Line || !strings.Contains(got.Message, want.Message) || got.Hint == "" {
			t.Errorf("%q: got %+v, want %+v", content, got, want)
		}
	}
}
