package tabular

import (
	"fmt"
	"slices"
	"strings"
)

// DefaultMaxBytes is the default of Options.MaxBytes.
const DefaultMaxBytes = 2 << 30

// Options settle what a file does not say about itself. The zero value reads
// every ordinary file. An ambiguous one gets an error that names the setting.
type Options struct {
	// MaxBytes bounds the file, what it unpacks to, and the table in memory.
	// Lower it for a file that a stranger sent.
	MaxBytes int64

	// The rest are text as the user typed it. Settings describes them, and Read checks them.
	Encoding, Delimiter, HeaderLine, Sheet, Decimal, Dates, TimeZone string
}

// A Setting is one of the Options as a flag or a form's field.
type Setting struct {
	// Name is the flag's, without its dashes.
	Name, Usage string
	// Choices is empty if the setting takes free text.
	Choices []string
	Value   *string
}

// Settings returns the settings that a user may give, bound to o.
func (o *Options) Settings() []Setting {
	return []Setting{
		{"encoding", "the code page of text that is not Unicode, such as windows-1252", nil, &o.Encoding},
		{"delimiter", "what stands between cells", []string{"comma", "semicolon", "tab", "pipe", "spaces"}, &o.Delimiter},
		{"header-line", "the number of the line that names the columns", nil, &o.HeaderLine},
		{"sheet", "the sheet of a workbook, or the table of a SQLite file", nil, &o.Sheet},
		{"decimal", "the mark before a number's fraction", []string{"point", "comma"}, &o.Decimal},
		{"dates", "the order of day, month and year in a date such as 01/02/2026", []string{"dmy", "mdy", "ymd"}, &o.Dates},
		{"time-zone", "the zone of times that name none, such as Europe/Paris, in place of UTC", nil, &o.TimeZone},
	}
}

func (o *Options) checkChoices() error {
	for _, s := range o.Settings() {
		if *s.Value != "" && s.Choices != nil && !slices.Contains(s.Choices, *s.Value) {
			return fmt.Errorf("--%s cannot be %.40q; the choices are %s", s.Name, *s.Value, strings.Join(s.Choices, ", "))
		}
	}
	return nil
}
