package tabular

import (
	"bufio"
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io"
	"regexp"
	"slices"
	"strings"
	"unicode/utf8"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/charmap"

	"github.com/pawpaw-fa/pawpaw/internal/base/textfile"
)

// lines gives a text's lines in UTF-8, whatever ends them.
type lines struct {
	t       *Table
	scanner *bufio.Scanner
	// decoder is nil for Unicode.
	decoder *encoding.Decoder
	// converted counts the lines outside ASCII, and valid those of them that would have passed as UTF-8.
	converted, valid int
	// ahead has the lines that were looked at and not yet taken.
	ahead []string
	// number is that of the line last taken.
	number int
	// cut says that the line last taken goes on in the next.
	cut bool
	// stray is the first line that is not UTF-8. It matters only in a column that is used.
	stray error
}

// jsonStart leaves out a header such as [id],[city].
var jsonStart = regexp.MustCompile("^\\s*((```|#|//).*\\n\\s*)*(\\[\\s*)?(\\{\\s*[\"}]|\\]\\s*$)")

func (t *Table) readText(r io.Reader) {
	r, marked := textfile.NewReader(r)
	l := &lines{t: t, scanner: bufio.NewScanner(r)}
	l.scanner.Buffer(make([]byte, 64<<10), MaxRowBytes+len("\r\n"))
	l.scanner.Split(splitLines)
	if t.settings.codePage != nil && !marked {
		l.decoder = t.settings.codePage.NewDecoder()
	}
	err := t.attempt(l.read)
	mangled := func(s string) bool { return l.stray != nil && strings.ContainsRune(s, utf8.RuneError) }
	if err != nil || slices.ContainsFunc(t.Names, mangled) {
		refuse(cmp.Or(l.stray, err))
	}
	for _, c := range t.columns {
		if mangled(c.text.String()) {
			c.fault = l.stray
		}
	}
	if l.converted > 0 && l.valid == l.converted {
		t.warn(0, "the file looks like UTF-8, but is read as %s because of --encoding", t.settings.Encoding)
	}
}

// read looks ahead at enough lines to tell the layout by.
func (l *lines) read() {
	for more := true; more && l.number+1 < l.t.settings.headerLine; {
		_, more = l.next()
	}
	for size := 0; len(l.ahead) < 2*sampleRows && size < MaxRowBytes && l.scan(); {
		size += len(l.ahead[len(l.ahead)-1])
	}
	if jsonStart.MatchString(strings.Join(l.ahead[:min(len(l.ahead), 5)], "\n")) {
		l.t.readJSON(l)
	} else {
		l.t.readDelimited(l)
	}
}

// goesOn ends each piece but the last of a line too long to hold, which only JSON may have.
const goesOn = "\n"

func splitLines(data []byte, atEOF bool) (advance int, line []byte, _ error) {
	switch end := bytes.IndexAny(data, "\r\n"); {
	case end < 0:
	case bytes.HasPrefix(data[end:], []byte("\r\n")):
		return end + 2, data[:end], nil
	case data[end] == '\r' && end+1 == len(data) && !atEOF:
		return 0, nil, nil
	default:
		return end + 1, data[:end], nil
	}
	// A cut after a brace splits no character, escape or word.
	if end := bytes.LastIndexByte(data, '}') + 1; len(data) > MaxRowBytes && end > 0 {
		return end, append(data[:end:end], goesOn...), nil
	}
	if atEOF && len(data) > 0 {
		// DOS ends a file with Ctrl-Z.
		return len(data), bytes.TrimSuffix(data, []byte{0x1a}), nil
	}
	return 0, nil, nil
}

// next returns false at the end.
func (l *lines) next() (line string, ok bool) {
	if len(l.ahead) == 0 && !l.scan() {
		l.cut = false
		return "", false
	}
	if !l.cut {
		l.number++
	}
	line = l.ahead[0]
	l.ahead, l.cut = slices.Delete(l.ahead, 0, 1), strings.HasSuffix(line, goesOn)
	return line, true
}

// scan adds a line to those ahead, if there is one.
func (l *lines) scan() bool {
	number, more := l.number+len(l.ahead)+1, l.scanner.Scan()
	if errors.Is(l.scanner.Err(), bufio.ErrTooLong) {
		refuse(l.t.rowTooLong(number))
	} else if l.t.check(l.scanner.Err()); !more {
		return false
	}
	line := l.scanner.Text()
	switch valid := utf8.ValidString(line); {
	case l.decoder != nil && (!valid || utf8.RuneCountInString(line) < len(line)):
		if l.converted++; valid {
			l.valid++
		}
		var err error
		if line, err = l.decoder.String(line); err != nil || strings.ContainsRune(line, utf8.RuneError) {
			l.t.stop(number, "the line is not in "+l.t.settings.Encoding, "give --encoding the file's code page, or save the file as UTF-8")
		}
	case !valid && strings.ContainsFunc(line, func(r rune) bool { return r < '\t' || r > '\r' && r < 0x1a }):
		l.stray = nil
		l.t.stop(0, "the file is not text, nor any other format that Pawpaw reads", otherFormatAdvice+"; if it is packed with brotli, end its name with .br")
	case !valid && l.stray == nil:
		at := strings.IndexRune(line, utf8.RuneError)
		western, _ := charmap.Windows1252.NewDecoder().String(line[max(0, at-12):min(len(line), at+12)])
		l.stray = l.t.fault(number, "the line is not in UTF-8, and the file does not say which code page it is in",
			fmt.Sprintf("if %q reads right, add --encoding windows-1252; others are windows-1250, windows-1251, gbk and shift_jis", western))
	}
	// Each of several files that were joined may have a mark.
	l.ahead = append(l.ahead, strings.TrimPrefix(line, textfile.Mark))
	return true
}
