package tabular

import (
	"errors"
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

// A tally counts the bytes that a file turns into. Spare ones are allowed on top of FreeBytes.
type tally struct{ used, spare int64 }

// A quota has the tallies of a file. Its parts share it.
type quota struct {
	fileBytes int64
	// memory is the table's, and decoded the size of Parquet's values as it stores them.
	memory, decoded tally
	unpacked        [maxPacking + 1]tally
}

func (t *Table) spend(from *tally, n int64) {
	if from.used += n; n < 0 || from.used < 0 || from.used > t.settings.MaxBytes {
		t.stop(0, "the data take more than the limit of "+humanize.IBytes(uint64(t.settings.MaxBytes)), "use a sample of the devices, or leave out columns")
	} else if from.used > FreeBytes+from.spare+MaxGrowth*t.fileBytes {
		t.stop(0, fmt.Sprintf("the file unpacks to more than %d times its size", MaxGrowth), "if that is as it should be, save it as CSV with no compression")
	}
}

// afford is spend for memory that is soon free again, or that is yet to be spent.
func (t *Table) afford(from tally, n int64) { t.spend(&from, n) }

func (t *Table) rowTooLong(line int) error {
	return t.fault(line, "the row is longer than the limit of "+humanize.IBytes(MaxRowBytes), "check that each opening quote or bracket has a closing one")
}

func (t *Table) limitRow(line, bytes int) {
	if bytes > MaxRowBytes {
		refuse(t.rowTooLong(line))
	}
}

func (t *Table) limitColumns(line, columns int) {
	if columns > MaxColumns {
		t.stop(line, fmt.Sprintf("there are more than %d columns", MaxColumns), "leave out those that the query does not need")
	}
}

// A meter is told of the bytes that an io.TeeReader reads.
type meter func(n int64)

func (m meter) Write(p []byte) (int, error) {
	m(int64(len(p)))
	return len(p), nil
}

// A refusal is the panic that ends the reading of a file. A limit may be met in any cell or under any library's
// decoder, so the readers stop as those of encoding/gob do, and attempt makes an error of it. None leaves the package.
type refusal struct{ error }

func refuse(err error) {
	if err != nil {
		panic(refusal{err})
	}
}

func (t *Table) attempt(read func()) (err error) {
	defer func() {
		switch cause := recover().(type) {
		case nil:
		case refusal:
			err = cause.error
		default:
			if err = t.damage; err == nil {
				panic(cause)
			}
		}
	}()
	read()
	return nil
}

func (t *Table) stop(line int, message, advice string) { refuse(t.fault(line, message, advice)) }

// check refuses the file if the system or a library has failed.
func (t *Table) check(err error) {
	if errors.Is(err, io.ErrUnexpectedEOF) {
		t.stop(0, "the file ends too soon", "copy it again")
	} else if err != nil {
		refuse(fmt.Errorf("%s: %w", t.File, err))
	}
}

// require and must are for the readers that set Table.damage.
func require(sound bool) {
	if !sound {
		panic("the file is damaged")
	}
}

func must[T any](v T, err error) T {
	require(err == nil)
	return v
}
