package configfile

import (
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"reflect"
	"slices"
	"strconv"
	"strings"

	"github.com/pawpaw-fa/pawpaw/internal/base/hint"
	"github.com/pawpaw-fa/pawpaw/internal/base/textfile"
)

// ReadFile reads no more of a file than Parse needs to refuse it.
func ReadFile(path string) ([]byte, error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	return io.ReadAll(io.LimitReader(f, MaxBytes+1))
}

// Parse reads a file's content. An unknown or repeated field is an error: it may be a guardrail that would not hold.
func Parse[T any](content []byte) (config T, err error) {
	if len(content) > MaxBytes {
		return config, fmt.Errorf("it has more than %d bytes", MaxBytes)
	}
	text, fault := textfile.Syntax{}.Decode(content)
	if fault != nil {
		return config, hint.With(fmt.Errorf("line %d: %s", fault.Line, fault.Message), fault.Hint)
	} else if strings.TrimSpace(text) == "" {
		return config, errors.New("it is empty")
	}
	var head struct {
		Version float64 `json:"version"`
	}
	if err := json.Unmarshal([]byte(text), &head); err != nil {
		return config, locate(err, text)
	}
	if head.Version > Version {
		return config, fmt.Errorf("%w: it has version %v, and this build reads up to %d", ErrNewer, head.Version, Version)
	}
	w := &walker{text: text, decoder: json.NewDecoder(strings.NewReader(text))}
	w.decoder.UseNumber()
	if head.Version < 1 {
		// A fault in the file's shape comes first: adding a version would not mend it.
		return config, cmp.Or(w.value("", nil, 0), fmt.Errorf(`it needs "version": %d`, Version))
	}
	if err := w.value("", reflect.TypeFor[T](), 0); err != nil {
		return config, err
	}
	if err := json.Unmarshal(w.out.Bytes(), &config); err != nil {
		return config, locate(err, w.out.String())
	}
	return config, nil
}

func locate(err error, text string) error {
	message := strings.TrimPrefix(err.Error(), "json: ")
	if e, ok := errors.AsType[*json.SyntaxError](err); ok {
		return hint.With(fmt.Errorf("line %d: it is not JSON: %s", textfile.LineAt(text, int(e.Offset)), message),
			"JSON has plain double quotes, no comments, and no comma after the last item")
	}
	if e, ok := errors.AsType[*json.UnmarshalTypeError](err); ok {
		return fmt.Errorf("line %d: %q cannot be a JSON %s", textfile.LineAt(text, min(int(e.Offset), len(text))), e.Field, e.Value)
	}
	return errors.New(message)
}

// A walker copies valid JSON while it follows the type that the JSON is to fill. It
// checks the names, makes a list of a single name, and spells 1e6 as a whole number.
type walker struct {
	text    string
	decoder *json.Decoder
	out     bytes.Buffer
	copied  int
}

// next returns a token, and its text. What comes before that has been copied.
func (w *walker) next() (json.Token, string) {
	token, _ := w.decoder.Token() // the text is known to be valid
	through := w.text[w.copied:w.decoder.InputOffset()]
	literal := strings.TrimLeft(through, " \t\n,:")
	w.out.WriteString(through[:len(through)-len(literal)])
	w.copied += len(through)
	return token, literal
}

func (w *walker) fail(message, advice string) error {
	return hint.With(fmt.Errorf("line %d: %s", textfile.LineAt(w.text, w.copied), message), advice)
}

// value copies one value. A nil type takes anything, and leaves the complaint to json.Unmarshal.
func (w *walker) value(name string, t reflect.Type, depth int) error {
	for t != nil && t.Kind() == reflect.Pointer {
		t = t.Elem()
	}
	token, literal := w.next()
	if depth > MaxNesting {
		return w.fail(fmt.Sprintf("the brackets are nested more than %d deep", MaxNesting), "")
	}
	switch v := token.(type) {
	case json.Delim:
		w.out.WriteString(literal)
		return w.members(name, t, v == '{', depth)
	case json.Number:
		if x, err := v.Float64(); err == nil && x > -1<<53 && x < 1<<53 && x == float64(int64(x)) {
			literal = strconv.FormatInt(int64(x), 10)
		}
	case string:
		if t != nil && t.Kind() == reflect.Slice && t.Elem().Kind() == reflect.String {
			// "a, b" as one name would bar nothing.
			if strings.Contains(v, ",") {
				return w.fail(fmt.Sprintf("%q takes a list", name), `write it like ["a", "b"]`)
			}
			literal = "[" + literal + "]"
		}
	}
	w.out.WriteString(literal)
	return nil
}

func (w *walker) members(name string, t reflect.Type, named bool, depth int) error {
	seen := map[string]bool{}
	for w.decoder.More() {
		var member reflect.Type
		if t != nil && (t.Kind() == reflect.Slice || t.Kind() == reflect.Map) {
			member = t.Elem()
		}
		if named {
			token, literal := w.next()
			w.out.WriteString(literal)
			if name, _ = token.(string); t != nil && t.Kind() == reflect.Struct {
				names, types := fields(t)
				i := slices.IndexFunc(names, func(known string) bool { return strings.EqualFold(known, name) })
				if i < 0 {
					return w.fail(fmt.Sprintf("unknown field %.80q", name), hint.Nearest(name, names))
				}
				name, member = names[i], types[i]
			}
			if seen[name] {
				return w.fail(fmt.Sprintf("%.80q is there twice", name), "remove one of them")
			}
			seen[name] = true
		}
		if err := w.value(name, member, depth+1); err != nil {
			return err
		}
	}
	_, closing := w.next()
	w.out.WriteString(closing)
	return nil
}

func fields(t reflect.Type) (names []string, types []reflect.Type) {
	for _, f := range reflect.VisibleFields(t) {
		name, _, _ := strings.Cut(f.Tag.Get("json"), ",")
		if !f.IsExported() || name == "-" || name == "" && f.Anonymous {
			continue
		} else if name == "" {
			name = f.Name
		}
		names, types = append(names, name), append(types, f.Type)
	}
	return names, types
}
