package statement

import (
	"errors"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/pawpaw-fa/pawpaw/internal/protocol/token"
)

const headerPrefix, header = "pawpaw statement v", headerPrefix + "1"

// Date writes a day of token.Day.
func Date(day uint32) string {
	return time.Unix(int64(day)*24*60*60, 0).UTC().Format(time.DateOnly)
}

// Text returns what the publisher signs. Its times are in whole seconds.
func (s Statement) Text() string {
	var b strings.Builder
	lines := func(word string, values ...string) {
		for _, value := range values {
			if value != "" {
				b.WriteString(word + " " + value + "\n")
			}
		}
	}
	b.WriteString(header + "\n")
	lines("number", strconv.FormatUint(s.Number, 10))
	lines("issued", s.Issued.UTC().Format(time.RFC3339))
	lines("expires", s.Expires.UTC().Format(time.RFC3339))
	lines("reason", s.Reason)
	lines("platform", s.Platform)
	lines("simulated-key", s.SimulatedKey)
	lines("measurement", s.Measurements...)
	for _, p := range s.Periods {
		lines("from", Date(p.From))
		lines("issuer-key", p.IssuerKey)
		lines("address", p.Addresses...)
		lines("relay", p.Relays...)
		lines("gateway-key", p.GatewayKey)
	}
	return b.String()
}

// Parse reads a statement's text, and checks it. It takes only what Text writes, so no two readers can differ on what was said.
func Parse(text string) (Statement, error) {
	first, rest, _ := strings.Cut(text, "\n")
	switch {
	case len(text) > MaxBytes:
		return Statement{}, fmt.Errorf("the statement has over %d bytes", MaxBytes)
	case first != header && strings.HasPrefix(first, headerPrefix):
		return Statement{}, errors.New("a newer Pawpaw wrote the statement")
	case first != header:
		return Statement{}, errors.New("that is not a statement")
	}
	var s Statement
	for line := range strings.Lines(rest) {
		word, value, _ := strings.Cut(strings.TrimSuffix(line, "\n"), " ")
		if !s.set(word, value) {
			return Statement{}, fmt.Errorf("the statement has the unknown or malformed line %.60q", line)
		}
	}
	if err := s.Check(); err != nil {
		return Statement{}, fmt.Errorf("the statement is wrong: %w", err)
	}
	if s.Text() != text {
		return Statement{}, errors.New("the statement has a line twice, out of order or in another form")
	}
	return s, nil
}

func (s *Statement) set(word, value string) (ok bool) {
	var err error
	switch word {
	case "number":
		s.Number, err = strconv.ParseUint(value, 10, 64)
	case "issued":
		s.Issued, err = time.Parse(time.RFC3339, value)
	case "expires":
		s.Expires, err = time.Parse(time.RFC3339, value)
	case "reason":
		s.Reason = value
	case "platform":
		s.Platform = value
	case "simulated-key":
		s.SimulatedKey = value
	case "measurement":
		s.Measurements = append(s.Measurements, value)
	case "from":
		var day time.Time
		day, err = time.Parse(time.DateOnly, value)
		s.Periods = append(s.Periods, Period{From: token.Day(day)})
	default:
		return len(s.Periods) > 0 && s.Periods[len(s.Periods)-1].set(word, value)
	}
	return err == nil
}

func (p *Period) set(word, value string) (ok bool) {
	switch word {
	case "issuer-key":
		p.IssuerKey = value
	case "address":
		p.Addresses = append(p.Addresses, value)
	case "relay":
		p.Relays = append(p.Relays, value)
	case "gateway-key":
		p.GatewayKey = value
	default:
		return false
	}
	return true
}
