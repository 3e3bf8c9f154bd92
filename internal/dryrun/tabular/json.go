package tabular

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"regexp"
	"strconv"
	"strings"
)

// jsonReader hands the decoder one line at a time, so that it knows the line of each row.
type jsonReader struct {
	*lines
	pending string
	// rowBytes is how much has been read since the last row.
	rowBytes int
	// position has each name's column.
	position map[string]int
	cells    []cell
	seen     []bool
}

func (r *jsonReader) Read(p []byte) (int, error) {
	for r.pending == "" {
		line, ok := r.next()
		if !ok {
			return 0, io.EOF
		} else if !strings.HasPrefix(line, "```") && !strings.HasPrefix(line, "#") && !strings.HasPrefix(line, "//") {
			r.pending = withoutNaN(line) + "\n"
		}
	}
	n := copy(p, r.pending)
	if r.pending, r.rowBytes = r.pending[n:], r.rowBytes+n; r.rowBytes > MaxRowBytes+1 {
		return 0, r.t.rowTooLong(r.number)
	}
	return n, nil
}

// lastObjectEnd returns where some JSON can be cut without harm: after its last closing brace outside a string.
func lastObjectEnd(data []byte) (end int) {
	for i, inString := 0, false; i < len(data); i++ {
		switch b := data[i]; {
		case b == '\\':
			i++
		case b == '"':
			inString = !inString
		case b == '}' && !inString:
			end = i + 1
		}
	}
	return end
}

var stringOrNaN = regexp.MustCompile(`"(\\.|[^"\\])*"|-?\b(NaN|Infinity)\b`)

// withoutNaN writes null for what Python writes, against the standard, for a float that is no number.
func withoutNaN(line string) string {
	if !strings.Contains(line, "NaN") && !strings.Contains(line, "Infinity") {
		return line
	}
	return stringOrNaN.ReplaceAllStringFunc(line, func(found string) string {
		if found[0] == '"' {
			return found
		}
		return "null"
	})
}

// readJSON reads objects, one after another or in an array.
func (t *Table) readJSON(l *lines) error {
	r := &jsonReader{lines: l, position: map[string]int{}}
	decoder := json.NewDecoder(r)
	for inArray := false; ; r.rowBytes = 0 {
		token, err := decoder.Token()
		switch {
		case errors.Is(err, io.EOF) && !inArray:
			return nil
		case err != nil:
		case token == json.Delim('[') && !inArray, token == json.Delim(']'):
			inArray = !inArray
		case token == json.Delim('{'):
			err = r.readObject(decoder)
		default:
			err = errors.New("a row must be an object")
		}
		if _, known := errors.AsType[fault](err); known {
			return err
		} else if errors.Is(err, io.EOF) {
			return io.ErrUnexpectedEOF
		} else if err != nil {
			return t.fault(l.number, "this is not JSON Lines: "+err.Error(), `write each row on its own line, like {"user": 1, "city": "Paris"}`)
		}
	}
}

func (r *jsonReader) readObject(decoder *json.Decoder) error {
	line := r.number
	clear(r.cells)
	clear(r.seen)
	var raw json.RawMessage
	for decoder.More() {
		token, err := decoder.Token()
		if err != nil {
			return err
		}
		name, _ := token.(string)
		at, err := r.column(line, name)
		if err != nil {
			return err
		} else if c := r.t.columns[at]; r.seen[at] && c.fault == nil {
			c.fault = r.t.fault(line, fmt.Sprintf("the row has %.40q twice", name), "remove one of them")
		}
		if err := decoder.Decode(&raw); err != nil {
			return err
		}
		if r.cells[at], err = jsonCell(raw); err != nil {
			return err
		}
		r.seen[at] = true
	}
	if _, err := decoder.Token(); err != nil {
		return err
	}
	row := r.t.Len()
	if err := r.t.addRow(line, r.cells); err != nil {
		return err
	}
	for i, c := range r.t.columns {
		if c.optional = true; r.seen[i] && c.kinds[row] == null {
			c.nulls = append(c.nulls, int32(row))
		}
	}
	return nil
}

func (r *jsonReader) column(line int, name string) (int, error) {
	at, known := r.position[name]
	if known {
		return at, nil
	}
	if at = r.t.exactly(name); at < 0 {
		at, r.cells, r.seen = len(r.cells), append(r.cells, cell{}), append(r.seen, false)
		if err := r.t.addColumn(line, name); err != nil {
			return 0, err
		}
	}
	if r.position[name] = at; len(r.position) > 2*MaxColumns {
		return 0, r.t.tooManyColumns(line)
	}
	return at, nil
}

// jsonCell keeps an object or an array as text, for SQLite's JSON functions.
func jsonCell(raw []byte) (c cell, err error) {
	switch raw[0] {
	case 'n':
		return cell{}, nil
	case 't', 'f':
		return truthCell(raw[0] == 't'), nil
	case '"':
		if bytes.IndexByte(raw, '\\') < 0 {
			return cell{string(raw[1 : len(raw)-1]), text}, nil
		}
		c.kind, err = text, json.Unmarshal(raw, &c.text)
		return c, err
	case '{', '[':
		var compact bytes.Buffer
		err = json.Compact(&compact, raw)
		return cell{compact.String(), text}, err
	default:
		return cell{string(raw), number}, nil
	}
}

func truthCell(yes bool) cell { return cell{strconv.FormatBool(yes), truth} }
