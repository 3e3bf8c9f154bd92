package tabular

import (
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"strings"

	"github.com/pawpaw-fa/pawpaw/internal/recipe/schema"
)

// jsonReader hands the decoder one line at a time, so that it knows the line of each row.
type jsonReader struct {
	*lines
	decoder *json.Decoder
	pending string
	// inString says that a long line was cut inside one.
	inString bool
	// rowBytes is how much has been read since the last row.
	rowBytes int
	// position has each name's column.
	position map[string]int
	cells    []cell
	raw      json.RawMessage
}

func (r *jsonReader) Read(p []byte) (int, error) {
	for r.pending == "" {
		whole := !r.cut
		line, ok := r.next()
		if !ok {
			return 0, io.EOF
		} else if !whole || r.cut || strings.Contains(line, "NaN") || strings.Contains(line, "Infinity") {
			line = r.withoutNaN(line)
		}
		if r.cut {
			r.pending = strings.TrimSuffix(line, goesOn)
		} else if !whole || !strings.HasPrefix(line, "```") && !strings.HasPrefix(line, "#") && !strings.HasPrefix(line, "//") {
			r.pending = line + "\n"
		}
	}
	n := copy(p, r.pending)
	r.pending, r.rowBytes = r.pending[n:], r.rowBytes+n
	r.t.limitRow(r.number, r.rowBytes-len("\n"))
	return n, nil
}

var nan = strings.NewReplacer("-NaN", "null", "NaN", "null", "-Infinity", "null", "Infinity", "null")

// withoutNaN writes null for what Python writes, against the standard, for a float that is no number.
func (r *jsonReader) withoutNaN(line string) string {
	pieces := strings.Split(line, `"`)
	for i, piece := range pieces {
		if !r.inString {
			pieces[i] = nan.Replace(piece)
		}
		escapes := len(piece) - len(strings.TrimRight(piece, `\`))
		r.inString = r.inString != (i+1 < len(pieces) && escapes%2 == 0)
	}
	r.inString = r.inString && r.cut
	return strings.Join(pieces, `"`)
}

// readJSON reads objects, one after another or in an array.
func (t *Table) readJSON(l *lines) {
	r := &jsonReader{lines: l, position: map[string]int{}}
	r.decoder = json.NewDecoder(r)
	for inArray := false; ; r.rowBytes = 0 {
		switch token, err := r.decoder.Token(); {
		case errors.Is(err, io.EOF) && !inArray:
			return
		case token == json.Delim('[') && !inArray, token == json.Delim(']'):
			inArray = !inArray
		case token == json.Delim('{'):
			r.readObject(l.number)
		default:
			r.check(cmp.Or(err, errors.New("a row must be an object")))
		}
	}
}

func (r *jsonReader) check(err error) {
	if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
		r.t.check(io.ErrUnexpectedEOF)
	} else if err != nil {
		r.t.stop(r.number, "this is not JSON Lines: "+err.Error(), `write each row on its own line, like {"user": 1, "city": "Paris"}`)
	}
}

func (r *jsonReader) readObject(line int) {
	for i := range r.cells {
		r.cells[i] = cell{kind: absent}
	}
	for {
		token, err := r.decoder.Token()
		name, more := token.(string)
		if r.check(err); !more {
			r.t.addRow(line, r.cells)
			return
		}
		at := r.column(line, name)
		if c := r.t.columns[at]; r.cells[at].kind != absent && c.fault == nil {
			c.fault = r.t.fault(line, fmt.Sprintf("the row has %.40q twice", name), "remove one of them")
		}
		r.check(r.decoder.Decode(&r.raw))
		r.cells[at] = jsonCell(r.raw)
	}
}

func (r *jsonReader) column(line int, name string) int {
	at, known := r.position[name]
	if !known {
		if at = schema.Index(r.t.Names, tidyName(name)); at < 0 {
			at, r.cells = len(r.cells), append(r.cells, cell{kind: absent})
			r.t.addColumn(line, name).json = true
		}
		r.position[name] = at
		r.t.limitColumns(line, len(r.position)/2) // a name may have several spellings
	}
	return at
}

// jsonCell keeps an object or an array as text, for SQLite's JSON functions. The JSON is valid, so nothing fails.
func jsonCell(raw []byte) cell {
	switch raw[0] {
	case 'n':
		return cell{}
	case 't', 'f':
		return cell{string(raw), truth}
	case '"':
		if bytes.IndexByte(raw, '\\') < 0 {
			return cell{string(raw[1 : len(raw)-1]), text}
		}
		var s string
		_ = json.Unmarshal(raw, &s)
		return cell{s, text}
	case '{', '[':
		var compact bytes.Buffer
		_ = json.Compact(&compact, raw)
		return cell{compact.String(), text}
	}
	return cell{string(raw), number}
}
