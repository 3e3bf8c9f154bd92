package bhttp

import (
	"errors"
	"slices"
	"strings"
)

const (
	// MaxHeadBytes bounds the text of a message that is not its content.
	MaxHeadBytes = 32 << 10
	// maxLines bounds the fields and interim responses of a message. Each takes far more memory than its bytes.
	maxLines = 100
)

// ParseRequest reads either form. The content may share memory with encoded.
func ParseRequest(encoded []byte) (Request, error) {
	p := newParser(encoded, 0)
	r := Request{Method: p.text(), Scheme: p.text(), Authority: p.text(), Path: p.text()}
	p.require(isToken(r.Method), "its method is not valid")
	p.require(!strings.ContainsFunc(r.Scheme+r.Authority+r.Path, func(c rune) bool { return c <= ' ' || c == 0x7f }), "its target has a space or a control character")
	if r.Message = p.message(); p.err != nil {
		return Request{}, p.err
	}
	return r, nil
}

// ParseResponse reads either form. The content may share memory with encoded.
func ParseResponse(encoded []byte) (Response, error) {
	p := newParser(encoded, isResponse)
	var r Response
	status := p.number()
	for ; status/100 == 1; status = p.number() {
		p.countLine()
		r.Interim = append(r.Interim, Interim{int(status), p.fields()})
	}
	p.require(status >= 200 && status <= 599, "its status is not valid")
	if r.Status, r.Message = int(status), p.message(); p.err != nil {
		return Response{}, p.err
	}
	return r, nil
}

// A parser keeps its first error, and from then on reads only zeros, which end every loop.
type parser struct {
	rest             []byte
	indeterminate    bool
	lines, headBytes int
	err              error
}

func newParser(encoded []byte, kind uint64) *parser {
	p := &parser{rest: encoded}
	framing := p.number()
	p.require(framing&^isIndeterminate == kind, "its framing indicator is wrong")
	p.indeterminate = framing&isIndeterminate != 0
	return p
}

func (p *parser) require(holds bool, otherwise string) {
	if !holds && p.err == nil {
		p.err = errors.New("not a Binary HTTP message: " + otherwise)
	}
}

func (p *parser) take(n uint64) (part []byte) {
	if p.require(n <= uint64(len(p.rest)), "it is cut short"); p.err == nil && n > 0 {
		part, p.rest = p.rest[:n:n], p.rest[n:]
	}
	return part
}

func (p *parser) number() uint64 {
	first := p.take(1)
	if first == nil {
		return 0
	}
	n := uint64(first[0] & 0x3f)
	for _, b := range p.take(1<<(first[0]>>6) - 1) {
		n = n<<8 | uint64(b)
	}
	if p.err != nil {
		return 0
	}
	return n
}

func (p *parser) text() string {
	part := p.take(p.number())
	p.headBytes += len(part)
	if p.require(p.headBytes <= MaxHeadBytes, "its header is too large"); p.err != nil {
		return ""
	}
	return string(part)
}

func (p *parser) countLine() {
	p.lines++
	p.require(p.lines <= maxLines, "it has too many fields")
}

// message allows the bytes to end before any of its three parts, which are then empty.
func (p *parser) message() Message {
	m := Message{Indeterminate: p.indeterminate}
	if len(p.rest) > 0 {
		m.Header = p.fields()
	}
	if len(p.rest) > 0 {
		m.Content = p.content()
	}
	if len(p.rest) > 0 {
		m.Trailer = p.fields()
	}
	p.require(!slices.ContainsFunc(p.rest, func(b byte) bool { return b != 0 }), "its padding is not zeros")
	return m
}

func (p *parser) content() []byte {
	content := p.take(p.number())
	for more := p.indeterminate && content != nil; more; {
		// The first chunk has no spare capacity, so this never writes over the input.
		chunk := p.take(p.number())
		content, more = append(content, chunk...), chunk != nil
	}
	return content
}

func (p *parser) fields() (fields Fields) {
	if p.indeterminate {
		for name := p.text(); name != ""; name = p.text() {
			fields = append(fields, p.field(name))
		}
		return fields
	}
	section := p.take(p.number())
	after := p.rest
	for p.rest = section; len(p.rest) > 0 && p.err == nil; {
		fields = append(fields, p.field(p.text()))
	}
	p.rest = after
	return fields
}

// field refuses every pseudo-field, since it knows no extension that defines one.
func (p *parser) field(name string) Field {
	value := p.text()
	p.countLine()
	p.require(isToken(name), "a field's name is not valid")
	p.require(!strings.ContainsAny(value, "\x00\r\n") && value == strings.Trim(value, " \t"), "a field's value is not valid")
	return Field{name, value}
}

func isToken(text string) bool {
	return text != "" && !strings.ContainsFunc(text, func(c rune) bool { return c <= ' ' || c > '~' || strings.ContainsRune(`"(),/:;<=>?@[\]{}`, c) })
}
