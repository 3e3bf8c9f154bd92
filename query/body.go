package query

import (
	"fmt"

	"github.com/pawpaw-fa/pawpaw/internal/base/hint"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/plan"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/metric"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/schema"
	recipev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/recipe/v1"
)

const (
	defaultKeyBytes = 128
	// maxListedValues leaves a device, which reads about 100,000 in a check-in, room for other queries.
	maxListedValues = 50_000
)

// readBody reads the `query` section.
func (q *Query) readBody(n node) {
	f := n.fields("onDeviceQuery", "dimensionCols", "metricCols", "bounds", "maxKeysPerDevice", "maxRowsPerKey", "maxKeyBytes", "domain", "quantiles", "wholeNumbers", "profile")
	q.Profile = f.get("profile").choice("false", "true") == "true"
	q.sql = f.require("onDeviceQuery", "add the SELECT that each device runs")
	r := q.recipe
	r.Sql = q.sql.sql()
	r.MaxKeysPerDevice = uint32(f.get("maxKeysPerDevice").wholeIn(1, plan.MaxKeys, 1, "it is how many keys one device may add to"))
	r.MaxRowsPerKey = uint32(f.get("maxRowsPerKey").wholeIn(1, metric.MaxRowsPerKey, 1, "it is how many rows one device may add to one key"))
	r.MaxKeyBytes = uint32(f.get("maxKeyBytes").wholeIn(2, plan.MaxKeyBytes-4, defaultKeyBytes, "it is the size of the longest open key"))

	dimensions := columnNames(f.get("dimensionCols"))
	for _, name := range dimensions {
		r.Dimensions = append(r.Dimensions, &recipev1.Dimension{Column: name})
	}
	columns := q.readMetrics(f.get("metricCols"))
	q.readBounds(f.get("bounds"), columns)
	q.readWholeNumbers(f.get("wholeNumbers"), columns)
	q.readDomain(f.get("domain"), dimensions)
	q.readQuantiles(f.get("quantiles"))
}

func columnNames(n node) []string {
	var names []string
	for _, item := range n.list() {
		switch name := item.text(); {
		case len(names) > metric.MaxMetrics:
			item.fail(n.name()+" lists too many columns", "split the query")
		case name == "":
			item.fail(n.name()+" lists an empty name", "")
		case schema.Index(names, name) >= 0:
			item.fail(fmt.Sprintf("%s lists %q twice", n.name(), name), "remove one of them")
		default:
			names = append(names, name)
		}
	}
	return names
}

// byColumn reads a mapping whose names must be among columns, and passes each entry to read.
func byColumn(n node, columns []string, listedIn string, read func(column string, entry node)) {
	f := n.fields()
	for i, name := range f.names {
		switch at := schema.Index(columns, name); {
		case at < 0 && len(columns) == 0:
			f.nodes[i].fail(fmt.Sprintf("%s names %.80q, but %s lists no column", n.name(), name, listedIn), "add the column there, or remove it here")
		case at < 0:
			f.nodes[i].fail(fmt.Sprintf("%s names %.80q, which is not in %s", n.name(), name, listedIn), hint.Nearest(name, columns))
		case schema.Index(f.names[:i], name) >= 0:
			f.nodes[i].fail(fmt.Sprintf("%s names %q twice", n.name(), name), "remove one of them")
		default:
			read(columns[at], f.nodes[i])
			continue
		}
		return
	}
}

func (q *Query) readBounds(n node, columns []string) {
	byColumn(n, columns, "metricCols", func(column string, entry node) {
		pair := entry.list()
		if len(pair) != 2 {
			entry.fail(fmt.Sprintf("the bounds of %q must be two numbers", column), "write them as [lowest, highest]")
			return
		}
		q.recipe.Bounds = append(q.recipe.Bounds, &recipev1.Bounds{Column: column, Low: pair[0].number(), High: pair[1].number()})
	})
}

// readDomain reads ranges now. Lists wait for Compile, which knows the columns' types.
func (q *Query) readDomain(n node, dimensions []string) {
	const widest = 1 << 53
	const advice = "write a range as {from: 0, to: 6}, and a list as [Paris, Lagos]"
	q.domains = map[string]node{}
	listed := 0
	byColumn(n, dimensions, "dimensionCols", func(column string, entry node) {
		if entry.isMapping() {
			f := entry.fields("from", "to")
			q.recipe.Dimensions[schema.Index(dimensions, column)].Range = &recipev1.Range{
				From: f.require("from", advice).wholeIn(-widest, widest, 0, advice),
				To:   f.require("to", advice).wholeIn(-widest, widest, 0, advice),
			}
			return
		}
		if len(entry.list()) == 0 {
			entry.fail(fmt.Sprintf("the domain of %q is empty", column), advice)
		}
		if listed += len(entry.list()); listed > maxListedValues {
			entry.fail(fmt.Sprintf("the domain lists more than %d values, which is more than devices take", maxListedValues), "use a range, or open keys")
		}
		for _, item := range entry.list() {
			item.textOr("")
		}
		q.domains[column] = entry
	})
}
