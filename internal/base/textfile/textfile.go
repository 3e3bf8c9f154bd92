// Package textfile turns text as people save it into UTF-8.
//
// It follows what a file says of itself, in a byte-order mark or a comment. It
// never guesses a code page: most bytes are valid in all of them.
package textfile

import (
	"bufio"
	"bytes"
	"fmt"
	"io"
	"regexp"
	"strings"
	"unicode/utf8"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
)

// Mark is the byte-order mark.
const Mark = "\ufeff"

// NewReader converts UTF-16 and UTF-32 to UTF-8, drops a byte-order mark, and
// passes other bytes through. Marked says that the text has shown itself to be Unicode.
func NewReader(r io.Reader) (text io.Reader, marked bool) {
	buffered := bufio.NewReader(r)
	head, _ := buffered.Peek(256) // an error comes again with the first read
	if e := detect(head); e != nil {
		return e.NewDecoder().Reader(buffered), true
	}
	if marked = bytes.HasPrefix(head, []byte(Mark)); marked {
		_, _ = buffered.Discard(len(Mark)) // it has been peeked at
	}
	return buffered, marked
}

func detect(head []byte) encoding.Encoding {
	var zeros [2]int
	for i, b := range head {
		if b == 0 {
			zeros[i%2]++
		}
	}
	// Without a mark, UTF-16 shows in the zero that goes with each ASCII character.
	mostly := func(side int) bool { return zeros[side] > len(head)/4 && zeros[1-side] <= zeros[side]/8 }
	switch start := string(head[:min(4, len(head))]); {
	case start == "\xff\xfe\x00\x00", start == "\x00\x00\xfe\xff":
		return utf32.UTF32(utf32.BigEndian, utf32.UseBOM)
	case strings.HasPrefix(start, "\xff\xfe"), strings.HasPrefix(start, "\xfe\xff"), mostly(0):
		return unicode.UTF16(unicode.BigEndian, unicode.UseBOM)
	case mostly(1):
		return unicode.UTF16(unicode.LittleEndian, unicode.UseBOM)
	}
	return nil
}

// Syntax is what Decode must know of a kind of file.
type Syntax struct {
	// Comment starts a comment that runs to the end of its line. It may be empty.
	Comment string
	// CodePage finds a code page by name, or returns nil. The default knows windows-1250 to windows-1258.
	CodePage func(name string) encoding.Encoding
}

// Error is a line that cannot be decoded.
type Error struct {
	Line          int
	Message, Hint string
}

var lineEnds = strings.NewReplacer("\r\n", "\n", "\r", "\n")

// Decode returns a small file as UTF-8 whose lines end in "\n". A file in a code
// page must name it in a comment, unless only its comments need one.
func (s Syntax) Decode(content []byte) (string, *Error) {
	r, marked := NewReader(bytes.NewReader(content))
	decoded, err := io.ReadAll(r)
	if err != nil {
		return "", &Error{1, err.Error(), "save the file as UTF-8"}
	}
	text := lineEnds.Replace(string(decoded))
	if at := strings.IndexByte(text, 0); at >= 0 {
		return "", &Error{LineAt(text, at), "the file holds a NUL byte, so it is not text", "save it as plain text, in UTF-8"}
	}
	if !utf8.ValidString(text) {
		var fault *Error
		if text, fault = s.fromCodePage(text, marked); fault != nil {
			return "", fault
		}
	}
	return unfence(text), nil
}

var declaration = regexp.MustCompile(`^(?:.*\n)?[#-].*?coding[:=] *([-\w]+)`)

func (s Syntax) fromCodePage(text string, marked bool) (string, *Error) {
	advice := "save the file as UTF-8"
	if s.Comment != "" && !marked {
		advice += fmt.Sprintf(", or name its code page in a first line such as `%s encoding: windows-1252`", s.Comment)
		if m := declaration.FindStringSubmatch(text); m != nil && !strings.EqualFold(m[1], "utf-8") {
			return s.convert(text, m[1], advice)
		}
	}
	number := 0
	for line := range strings.Lines(text) {
		if number++; !utf8.ValidString(s.beforeComment(line)) {
			return "", &Error{number, "the line is not in UTF-8, and the file does not say which code page it is in", advice}
		}
	}
	return strings.ToValidUTF8(text, "?"), nil
}

func (s Syntax) convert(text, name, advice string) (string, *Error) {
	find := s.CodePage
	if find == nil {
		find = windows
	}
	page := find(name)
	if page == nil {
		return "", &Error{1, fmt.Sprintf("%.40q is not a code page that Pawpaw reads here", name), advice}
	}
	converted, err := page.NewDecoder().String(text)
	if at := strings.IndexRune(converted, utf8.RuneError); at >= 0 || err != nil {
		return "", &Error{LineAt(converted, max(at, 0)), "the line is not in " + name, advice}
	}
	return converted, nil
}

// beforeComment keeps the whole line if the marker might be inside quotes.
func (s Syntax) beforeComment(line string) string {
	code, _, found := strings.Cut(" "+line, " "+s.Comment)
	if s.Comment == "" || !found || strings.Count(code, `"`)%2 == 1 || strings.Count(code, "'")%2 == 1 {
		return line
	}
	return code
}

// windows leaves out the East Asian code pages, whose tables would add a megabyte to every app.
func windows(name string) encoding.Encoding {
	for i, page := range []*charmap.Charmap{
		charmap.Windows1250, charmap.Windows1251, charmap.Windows1252, charmap.Windows1253, charmap.Windows1254,
		charmap.Windows1255, charmap.Windows1256, charmap.Windows1257, charmap.Windows1258,
	} {
		if n := fmt.Sprint(1250 + i); strings.EqualFold(name, "windows-"+n) || strings.EqualFold(name, "cp"+n) {
			return page
		}
	}
	return nil
}

// unfence blanks the Markdown fence around text that was copied from a page.
func unfence(text string) string {
	body, closed := strings.CutSuffix(strings.TrimRight(text, " \n"), "\n```")
	if at := strings.IndexByte(body, '\n'); closed && at >= 0 && strings.HasPrefix(body, "```") {
		return body[at:] + "\n"
	}
	return text
}

// LineAt returns the number of the line that holds a byte of text.
func LineAt(text string, offset int) int { return 1 + strings.Count(text[:offset], "\n") }
