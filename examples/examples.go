// Package examples holds Pawpaw's example queries, each with the schema that it runs on.
package examples

import (
	"embed"
	"io/fs"
	"path"
	"strings"
)

// Files has a folder for each use, with a schema.sql and one or more query files.
// No two schemas share a table's name, so one server can hold them all.
//
//go:embed */*.yaml */schema.sql
var Files embed.FS

// Example is one query file.
type Example struct {
	// Path is its place in Files, such as "latency/sla.yaml".
	Path string
	// Question is what it answers, in a line.
	Question string
	// Query is the file's content.
	Query string
	// Schema is the CREATE TABLE statements that it needs.
	Schema string
}

// All returns the examples, sorted by path.
func All() []Example {
	paths, _ := fs.Glob(Files, "*/*.yaml") // the pattern is well formed
	all := make([]Example, len(paths))
	for i, p := range paths {
		query := read(p)
		first, _, _ := strings.Cut(query, "\n")
		all[i] = Example{
			Path: p, Question: strings.TrimSpace(strings.TrimPrefix(first, "#")),
			Query: query, Schema: read(path.Join(path.Dir(p), "schema.sql")),
		}
	}
	return all
}

func read(name string) string {
	content, _ := Files.ReadFile(name) // a test checks that every query has its schema
	return string(content)
}
