package tabular

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"
	_ "time/tzdata" // Windows and small containers have no zones of their own

	"golang.org/x/text/encoding"

	"github.com/pawpaw-fa/pawpaw/internal/base/hint"
	"github.com/pawpaw-fa/pawpaw/internal/base/textfile/codepage"
)

// Options settle what a file does not say about itself. The zero value reads
// every ordinary file. An ambiguous one gets an error that names the setting.
type Options struct {
	// MaxBytes bounds the file, what it unpacks to, and the table in memory.
	// It defaults to DefaultMaxBytes. Lower it for a file that a stranger sent.
	MaxBytes int64
	// Table is the name of the table to be filled. Of several sheets, the one of that name is read.
	Table string

	// The rest are text as the user typed it. Settings describes them, and Read checks them.
	Encoding, Delimiter, HeaderLine, Sheet, Decimal, Dates, TimeZone, Epoch, Null string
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
		{"delimiter", "what stands between cells", delimiterNames, &o.Delimiter},
		{"header-line", "the number of the line that names the columns", nil, &o.HeaderLine},
		{"sheet", "the sheet of a workbook, the table of a SQLite file, or a pattern for the files of a folder or zip archive", nil, &o.Sheet},
		{"decimal", "the mark before a number's fraction", []string{"point", "comma"}, &o.Decimal},
		{"dates", "the order of day, month and year in 01/02/2026, or text to leave dates as written", []string{"dmy", "mdy", "ymd", "text"}, &o.Dates},
		{"time-zone", "the zone of times that name none, and of the SQL's 'localtime', such as Europe/Paris, in place of UTC", nil, &o.TimeZone},
		{"epoch", "whether times that are numbers count from 1970 or from 2001", []string{"unix", "apple"}, &o.Epoch},
		{"null", "a word that stands for NULL in every column, such as NA", nil, &o.Null},
	}
}

// settings are Options that have been checked.
type settings struct {
	Options
	codePage   encoding.Encoding
	headerLine int
	zone       *time.Location
	// noLog says that the file is known to have no write-ahead log beside it.
	noLog bool
}

func (o Options) check() (s settings, err error) {
	for _, setting := range o.Settings() {
		if v := *setting.Value; v != "" && setting.Choices != nil && !slices.Contains(setting.Choices, v) {
			return s, fmt.Errorf("--%s cannot be %.40q; the choices are %s", setting.Name, v, strings.Join(setting.Choices, ", "))
		}
	}
	if o.MaxBytes <= 0 || o.MaxBytes > DefaultMaxBytes {
		o.MaxBytes = DefaultMaxBytes
	}
	s = settings{Options: o, codePage: codepage.Find(o.Encoding)}
	if o.Encoding != "" && s.codePage == nil && !strings.HasPrefix(strings.ToLower(o.Encoding), "utf") {
		return s, hint.With(fmt.Errorf("--encoding %.40q is not a code page", o.Encoding), "name one such as windows-1252, windows-1251, gbk or shift_jis")
	}
	if o.HeaderLine != "" {
		if s.headerLine, err = strconv.Atoi(o.HeaderLine); err != nil || s.headerLine < 1 {
			return s, fmt.Errorf("--header-line must be a number from 1, not %.40q", o.HeaderLine)
		}
	}
	if s.zone, err = time.LoadLocation(o.TimeZone); err != nil {
		return s, hint.With(fmt.Errorf("--time-zone %.40q is not a time zone", o.TimeZone), "name one such as Europe/Paris or America/New_York")
	}
	return s, nil
}
