package tabular

import (
	"bufio"
	"bytes"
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
	err, stray error
}

// jsonStart leaves out a header such as [id],[city].
var jsonStart = regexp.MustCompile("^\\s*((```|#|//).*\\n\\s*)*(\\[\\s*)?(\\{\\s*[\"}]|\\]\\s*$)")

func (t *Table) readText(r io.Reader) error {
	r, marked := textfile.NewReader(r)
	l := &lines{t: t, scanner: bufio.NewScanner(r)}
	l.scanner.Buffer(make([]byte, 64<<10), MaxRowBytes+len("\r\n"))
	l.scanner.Split(splitLines)
	if t.settings.codePage != nil && !marked {
		l.decoder = t.settings.codePage.NewDecoder()
	}
	for l.number+1 < t.settings.headerLine {
		if _, ok := l.next(); !ok {
			break
		}
	}
	var err error
	if sample := l.sample(); jsonStart.MatchString(strings.Join(sample[:min(len(sample), 5)], "\n")) {
		err = t.readJSON(l)
	} else if l.err == nil {
		err = t.readDelimited(l)
	}
	if l.stray != nil {
		mangled := func(s string) bool { return strings.ContainsRune(s, utf8.RuneError) }
		if l.err != nil || err != nil || slices.ContainsFunc(t.Names, mangled) {
			return l.stray
		}
		for _, c := range t.columns {
			if mangled(c.text.String()) {
				c.fault = l.stray
			}
		}
	}
	if l.err != nil {
		return l.err
	}
	if l.converted > 0 && l.valid == l.converted {
		t.warn(0, "the file looks like UTF-8, but is read as %s because of --encoding", t.settings.Encoding)
	}
	return err
}

// goesOn ends each piece but the last of a line too long to hold, which only JSON may have.
const goesOn = "\n"

func splitLines(data []byte, atEOF bool) (advance int, line []byte, _ error) {
	for i, b := range data {
		switch {
		case b > '\r':
		case b == '\n':
			return i + 1, data[:i], nil
		case b == '\r' && i+1 == len(data) && !atEOF:
			return 0, nil, nil
		case b == '\r' && i+1 < len(data) && data[i+1] == '\n':
			return i + 2, data[:i], nil
		case b == '\r':
			return i + 1, data[:i], nil
		}
	}
	if len(data) > MaxRowBytes {
		if end := lastObjectEnd(data); end > 0 {
			return end, append(data[:end:end], goesOn...), nil
		}
	}
	if atEOF && len(data) > 0 {
		// DOS ends a file with Ctrl-Z.
		return len(data), bytes.TrimSuffix(data, []byte{0x1a}), nil
	}
	return 0, nil, nil
}

// sample returns the lines to come, enough of them to tell the layout by.
func (l *lines) sample() []string {
	for size := 0; len(l.ahead) < 2*sampleRows && size < MaxRowBytes; {
		line, ok := l.scan()
		if !ok {
			break
		}
		l.ahead, size = append(l.ahead, line), size+len(line)
	}
	return l.ahead
}

// next returns false at the end, or after an error.
func (l *lines) next() (line string, ok bool) {
	if len(l.ahead) > 0 {
		line, l.ahead, ok = l.ahead[0], l.ahead[1:], true
	} else {
		line, ok = l.scan()
	}
	if ok && !l.cut {
		l.number++
	}
	l.cut = strings.HasSuffix(line, goesOn)
	return line, ok
}

func (l *lines) scan() (string, bool) {
	if l.err != nil || l.scanner == nil {
		return "", false
	}
	number := l.number + len(l.ahead) + 1
	more := l.scanner.Scan()
	if l.err = l.scanner.Err(); errors.Is(l.err, bufio.ErrTooLong) {
		l.err = l.t.rowTooLong(number)
	}
	if !more || l.err != nil {
		return "", false
	}
	line := l.scanner.Text()
	switch ascii := !strings.ContainsFunc(line, func(r rune) bool { return r >= utf8.RuneSelf }); {
	case ascii:
	case l.decoder != nil:
		if l.converted++; utf8.ValidString(line) {
			l.valid++
		}
		if line, l.err = l.decoder.String(line); l.err != nil || strings.ContainsRune(line, utf8.RuneError) {
			l.err = l.t.fault(number, "the line is not in "+l.t.settings.Encoding, "give --encoding the file's code page, or save the file as UTF-8")
		}
	case !utf8.ValidString(line) && strings.ContainsFunc(line, func(r rune) bool { return r < '\t' || r > '\r' && r < 0x1a }):
		l.stray, l.err = nil, l.t.fault(0, "the file is not text, nor any other format that Pawpaw reads", otherFormatAdvice+"; if it is packed with brotli, end its name with .br")
	case !utf8.ValidString(line):
		if l.stray == nil {
			l.stray = l.notUnicode(number, line)
		}
	default:
		// Each of several files that were joined may have a mark.
		line = strings.TrimPrefix(line, textfile.Mark)
	}
	return line, l.err == nil
}

func (l *lines) notUnicode(number int, line string) error {
	valid := 0
	for i, r := range line {
		if valid = i; r == utf8.RuneError {
			break
		}
	}
	western, _ := charmap.Windows1252.NewDecoder().String(line[max(0, valid-12):min(len(line), valid+12)])
	return l.t.fault(number, "the line is not in UTF-8, and the file does not say which code page it is in",
		fmt.Sprintf("if %q reads right, add --encoding windows-1252; others are windows-1250, windows-1251, gbk and shift_jis", western))
}
