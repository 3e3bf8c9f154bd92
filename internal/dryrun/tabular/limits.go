package tabular

import (
	"fmt"
	"io"

	"github.com/dustin/go-humanize"

	"github.com/pawpaw-fa/pawpaw/internal/recipe/schema"
)

// The limits of a file.
const (
	// DefaultMaxBytes is the default of Options.MaxBytes, and its largest value.
	DefaultMaxBytes = 2 << 30
	// MaxRowBytes bounds a line, a row that spans lines, and a cell.
	MaxRowBytes = 1 << 20
	// MaxColumns is that of a device's table.
	MaxColumns = schema.MaxColumns
	// MaxGrowth is how many times its size a file may unpack to. A gzip bomb grows by 1,000.
	MaxGrowth = 200
	// FreeBytes is what any file may unpack to on top of that.
	FreeBytes = 16 << 20
	// FreeParquetBytes takes its place for Parquet, which stores a regular column in next to nothing.
	FreeParquetBytes = 64 << 20
	// MaxParts bounds the files of a folder or a zip archive.
	MaxParts = 10_000
	// maxPacking allows gzip inside zip.
	maxPacking = 2
)

// A quota is what a file may turn into. Its parts share it.
type quota struct {
	whole     *Table
	fileBytes int64
	// memory is the table's, and decoded the size of Parquet's values as it stores them.
	memory, decoded budget
	unpacked        [maxPacking + 1]budget
}

func newQuota(t *Table) *quota {
	q := &quota{whole: t}
	q.memory, q.decoded = budget{q: q, free: FreeBytes}, budget{q: q, free: FreeParquetBytes}
	for i := range q.unpacked {
		q.unpacked[i] = q.memory
	}
	return q
}

// A budget counts the bytes that a file turns into.
type budget struct {
	q          *quota
	used, free int64
}

func (b *budget) spend(n int64) error {
	if b.used += n; n < 0 || b.used < 0 || b.used > b.q.whole.settings.MaxBytes {
		return b.q.whole.tooLarge()
	}
	if b.used > b.free+MaxGrowth*b.q.fileBytes {
		return b.q.whole.fault(0, fmt.Sprintf("the file unpacks to more than %d times its size", MaxGrowth), "if that is as it should be, save it as CSV with no compression")
	}
	return nil
}

// affords is spend for memory that is soon free again.
func (b budget) affords(n int64) error { return b.spend(n) }

func (t *Table) tooLarge() error {
	return t.fault(0, "the data take more than the limit of "+humanize.IBytes(uint64(t.settings.MaxBytes)), "use a sample of the devices, or leave out columns")
}

func (t *Table) rowTooLong(line int) error {
	return t.fault(line, "the row is longer than the limit of "+humanize.IBytes(MaxRowBytes), "check that each opening quote or bracket has a closing one")
}

func (t *Table) tooManyColumns(line int) error {
	return t.fault(line, fmt.Sprintf("there are more than %d columns", MaxColumns), "leave out those that the query does not need")
}

// metered tells count of the bytes that it reads, and stops for good at an error.
type metered struct {
	r     io.Reader
	count func(n int64) error
	err   error
}

func (m *metered) Read(p []byte) (n int, _ error) {
	if m.err == nil {
		n, m.err = m.r.Read(p)
		if err := m.count(int64(n)); err != nil {
			n, m.err = 0, err
		}
	}
	return n, m.err
}
