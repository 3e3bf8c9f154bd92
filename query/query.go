// Package query reads and checks query files, and compiles them to plans.
//
// Call Parse, then Compile and Warnings. Every fault in a file is an *Error with its line.
// Draft writes a first file from a SELECT.
package query

import (
	"fmt"
	"path/filepath"
	"regexp"
	"strings"
	"time"

	"github.com/pawpaw-fa/pawpaw/internal/base/hint"
	analystv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/analyst/v1"
	planv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/plan/v1"
	recipev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/recipe/v1"
)

// MaxBytes bounds a query file.
const MaxBytes = 1 << 20

// Query is a query file that is well formed. Compile checks the rest.
type Query struct {
	Name string
	// Table is where the server stores the results.
	Table    string
	Schedule Schedule
	// Alerts are conditions on the results.
	Alerts []*analystv1.Alert
	// Profile sets part of the guarantee aside for the plan that ProfilePlan returns.
	Profile bool

	doc     *document
	sql     node
	domains map[string]node
	recipe  *recipev1.Recipe
	privacy *planv1.Privacy
	// doubts are the warnings that need no schema.
	doubts []*analystv1.Warning
}

// Schedule is the part of a query that the server keeps to. The number of
// releases is in the plan, because the enclave enforces it.
type Schedule struct {
	// Window is the span of rows that one run sees. Zero: all retained rows.
	Window time.Duration
	// Repeat starts a run whenever a window ends.
	Repeat bool
	// TimeZone names the zone whose clocks repeating windows follow, such as Europe/Berlin. Empty: UTC.
	TimeZone string
	// CollectFor is how long a run takes reports. Zero: until it is closed.
	CollectFor time.Duration
	// ReleaseEvery is the time between the releases before the last. Zero if there is only one.
	ReleaseEvery time.Duration
	// Shards is over how many enclaves each run is spread.
	Shards uint32
}

// Error is a fault in a query file.
type Error struct {
	File string
	// Line counts from 1. It is 0 for a fault in the file as a whole.
	Line    int
	Message string
	// Hint says what to do. It may be empty.
	Hint string
}

// Error returns "file:line: message", and the hint on a second line.
func (e *Error) Error() string { return hint.At(e.File, e.Line, e.Message, e.Hint).Error() }

// Parse reads a query in YAML or JSON. The file's name appears in errors, and
// names the query if the content does not.
func Parse(file string, content []byte) (*Query, error) {
	if IsSQL(string(content)) {
		return nil, &Error{file, 1, "this is SQL, and no query file", "`pawpaw query new --sql` makes a query file of it"}
	}
	doc, root := parseDocument(file, content)
	q := &Query{doc: doc, recipe: &recipev1.Recipe{}, privacy: &planv1.Privacy{}}
	top := root.fields("name", "query", "privacy", "schedule", "eligibility", "output", "alerts")
	q.readNames(top)
	q.readBody(top.require("query", "add `query: {onDeviceQuery: SELECT ...}`"))
	q.readPrivacy(top.require("privacy", "add `privacy: {centralDP: {epsilon: 1}}`"))
	q.readSchedule(top.get("schedule"))
	q.readEligibility(top.get("eligibility"))
	q.readAlerts(top.get("alerts"))
	if doc.err != nil {
		return nil, doc.err
	}
	return q, nil
}

var (
	validName     = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9._-]{0,59}$`)
	validTable    = regexp.MustCompile(`^[A-Za-z_][A-Za-z0-9_]{0,62}$`)
	reservedTable = regexp.MustCompile(`(?i)^(pawpaw_|sqlite_|pg_)`)
)

func (q *Query) readNames(top fields) {
	name := top.get("name")
	q.Name = name.textOr(strings.TrimSuffix(filepath.Base(q.doc.file), filepath.Ext(q.doc.file)))
	if !validName.MatchString(q.Name) {
		name.fail(fmt.Sprintf("%.80q cannot be a query's name", q.Name),
			"set `name` to at most 60 letters, digits, dots, dashes and underscores")
	}
	q.recipe.Name = q.Name

	derived := strings.ToLower(strings.NewReplacer("-", "_", ".", "_").Replace(q.Name))
	if !validTable.MatchString(derived) || reservedTable.MatchString(derived) {
		derived = "q_" + derived
	}
	table := top.get("output").fields("table").get("table")
	if q.Table = table.textOr(derived); !validTable.MatchString(q.Table) || reservedTable.MatchString(q.Table) {
		table.fail(fmt.Sprintf("%.80q cannot be the output table's name", q.Table),
			"use letters, digits and underscores, and do not start with a digit, pawpaw_, sqlite_ or pg_")
	}
}
