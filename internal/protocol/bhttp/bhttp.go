// Package bhttp reads and writes Binary HTTP (RFC 9292), the form of a message inside Oblivious HTTP.
package bhttp

import (
	"encoding/binary"
	"strings"
)

// A Field is one line of a header or a trailer.
type Field struct{ Name, Value string }

// Fields keep their order.
type Fields []Field

// Get returns the first value of a name, or "".
func (fields Fields) Get(name string) string {
	for _, f := range fields {
		if strings.EqualFold(f.Name, name) {
			return f.Value
		}
	}
	return ""
}

// A Message is what requests and responses both have.
type Message struct {
	// Indeterminate chooses the form in which each part has a terminator, in place of a length.
	Indeterminate   bool
	Header, Trailer Fields
	Content         []byte
}

// A Request may have an empty Authority.
type Request struct {
	Method, Scheme, Authority, Path string
	Message
}

// A Response has a Status from 200 to 599.
type Response struct {
	Interim []Interim
	Status  int
	Message
}

// An Interim response has a Status from 100 to 199.
type Interim struct {
	Status int
	Header Fields
}

// The bits of a framing indicator.
const isResponse, isIndeterminate = 1, 2

// Encode writes every part, with no padding.
func (r Request) Encode() []byte {
	out := r.start(0)
	for _, part := range []string{r.Method, r.Scheme, r.Authority, r.Path} {
		out = appendSized(out, part)
	}
	return r.finish(out)
}

// Encode writes every part, with no padding.
func (r Response) Encode() []byte {
	out := r.start(isResponse)
	for _, interim := range r.Interim {
		out = r.appendFields(appendNumber(out, interim.Status), interim.Header)
	}
	return r.finish(appendNumber(out, r.Status))
}

func (m Message) start(framing byte) []byte {
	if m.Indeterminate {
		framing |= isIndeterminate
	}
	const usualHead = 256
	return append(make([]byte, 0, usualHead+len(m.Content)), framing)
}

func (m Message) finish(out []byte) []byte {
	out = appendSized(m.appendFields(out, m.Header), m.Content)
	// Empty content has no chunk, and its length has served as the terminator.
	if m.Indeterminate && len(m.Content) > 0 {
		out = append(out, 0)
	}
	return m.appendFields(out, m.Trailer)
}

func (m Message) appendFields(out []byte, fields Fields) []byte {
	var lines []byte
	for _, f := range fields {
		lines = appendSized(appendSized(lines, f.Name), f.Value)
	}
	if m.Indeterminate {
		return append(append(out, lines...), 0)
	}
	return appendSized(out, lines)
}

func appendSized[T string | []byte](out []byte, part T) []byte {
	return append(appendNumber(out, len(part)), part...)
}

// appendNumber writes QUIC's variable-length integer, whose first two bits give its size.
func appendNumber(out []byte, n int) []byte {
	switch {
	case n < 1<<6:
		return append(out, byte(n))
	case n < 1<<14:
		return binary.BigEndian.AppendUint16(out, 1<<14|uint16(n))
	case n < 1<<30:
		return binary.BigEndian.AppendUint32(out, 2<<30|uint32(n))
	}
	return binary.BigEndian.AppendUint64(out, 3<<62|uint64(n))
}
