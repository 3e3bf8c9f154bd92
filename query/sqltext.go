package query

import (
	"strings"

	"github.com/goccy/go-yaml/ast"
)

var yamlEscapes = strings.NewReplacer(`''`, `'`, `\"`, `"`)

// sql returns a scalar as SQL. Unless it is a block after |, YAML has joined its
// lines, and a -- comment would swallow all that follows. The line end after each is put back.
func (n node) sql() string {
	text := n.text()
	if n.absent() || !strings.Contains(text, "--") {
		return text
	}
	start := n.ast.GetToken().Position
	lines := strings.SplitAfterN(n.doc.text, "\n", start.Line)
	source := lines[len(lines)-1]
	if _, block := n.ast.(*ast.LiteralNode); block {
		_, source, _ = strings.Cut(source, "\n")
	} else if _, value, ok := strings.Cut(source, "onDeviceQuery"); ok && !strings.Contains(source[:len(source)-len(value)], "\n") {
		source = value
	}

	sql := []byte(text)
	// YAML changes no dash, so the text and its source have theirs in step.
	var closing string
	for at := 0; at < len(sql); at++ {
		rest := text[at:]
		if rest[0] == '-' {
			_, source, _ = strings.Cut(source, "-")
		}
		switch {
		case closing == "\n" && sql[at] == '\n':
			closing = ""
		case closing != "":
			if strings.HasPrefix(rest, closing) {
				at, closing = at+len(closing)-1, ""
			}
		case strings.HasPrefix(rest, "--"):
			closing = "\n"
			comment, _, _ := strings.Cut(source, "\n")
			comment = "-" + strings.TrimRight(comment, " \t")
			for _, written := range []string{comment, yamlEscapes.Replace(comment)} {
				if after, ok := strings.CutPrefix(rest, written); ok && strings.HasPrefix(after, " ") {
					sql[at+len(written)] = '\n'
					break
				}
			}
		case strings.HasPrefix(rest, "/*"):
			at, closing = at+1, "*/"
		case rest[0] == '[':
			closing = "]"
		case rest[0] == '\'' || rest[0] == '"' || rest[0] == '`':
			closing = rest[:1]
		}
	}
	return string(sql)
}
