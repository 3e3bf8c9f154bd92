package mobile

import (
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/pawpaw-fa/pawpaw/device"
)

// parseRows reads a JSON object, or an array of them.
func parseRows(text string, at time.Time) ([]device.Event, error) {
	// The decoder would replace the bad bytes without a word.
	if !utf8.ValidString(text) {
		return nil, errors.New("the rows are not UTF-8 text")
	}
	var whole json.RawMessage
	if err := json.Unmarshal([]byte(text), &whole); err != nil {
		return nil, fmt.Errorf("the rows are not JSON: %w", err)
	}
	items := []json.RawMessage{whole}
	if whole[0] == '[' {
		if err := json.Unmarshal(whole, &items); err != nil {
			return nil, err
		}
	}
	events := make([]device.Event, len(items))
	for i, item := range items {
		var columns map[string]json.RawMessage
		if item[0] != '{' || json.Unmarshal(item, &columns) != nil {
			return nil, fmt.Errorf(`row %d is not a JSON object, such as {"city": "Paris"}`, i+1)
		}
		events[i] = device.Event{Time: at, Row: make(device.Row, len(columns))}
		for name, raw := range columns {
			v, err := parseValue(raw)
			if err != nil {
				return nil, fmt.Errorf("column %q of row %d: %w", name, i+1, err)
			}
			events[i].Row[name] = v
		}
	}
	return events, nil
}

// parseValue takes valid JSON, whose first byte gives its type.
func parseValue(raw json.RawMessage) (device.Value, error) {
	switch raw[0] {
	case 'n':
		return device.Value{}, nil
	case 't', 'f':
		return device.Bool(raw[0] == 't'), nil
	case '"':
		var s string
		err := json.Unmarshal(raw, &s)
		return device.Text(s), err
	case '{', '[':
		return parseBlob(raw)
	default:
		return parseNumber(string(raw))
	}
}

func parseBlob(raw json.RawMessage) (device.Value, error) {
	var fields map[string]*string
	if json.Unmarshal(raw, &fields) != nil || len(fields) != 1 || fields["base64"] == nil {
		return device.Value{}, errors.New(`a value must be a string, a number, true, false, null or {"base64": "..."}`)
	}
	b, err := base64.StdEncoding.DecodeString(*fields["base64"])
	return device.Blob(b), err
}

// parseNumber keeps a whole number exact, since it may be an id.
func parseNumber(text string) (device.Value, error) {
	if strings.ContainsAny(text, ".eE") {
		if f, err := strconv.ParseFloat(text, 64); err == nil {
			return device.Real(f), nil
		}
	} else if i, err := strconv.ParseInt(text, 10, 64); err == nil {
		return device.Int(i), nil
	}
	return device.Value{}, errors.New("the number does not fit in 64 bits; pass it as a string")
}
