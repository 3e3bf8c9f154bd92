package sandbox

import (
	"context"
	"errors"
	"runtime/debug"

	"github.com/pawpaw-fa/pawpaw/internal/recipe/value"
)

// A Sink takes a query's result, within the query's limits.
type Sink interface {
	// Reset forgets the rows. What Finish has made stays.
	Reset()
	// Add takes a row. Its text is SQLite's own memory, and must not be read after Add returns.
	Add(row []value.Value)
	// Finish follows the last row. It stops early when ctx ends.
	Finish(ctx context.Context) error
	// Need is the most that Held can be after so many rows, and depends on no data.
	Need(rows int) int64
	// Held is the bytes that Add has allocated, and ToFinish those that Finish will.
	Held() int64
	ToFinish() int64
}

// shares divide Limits.Memory. They are fixed before any row is read, because
// SQLite's heap never shrinks and does not tell how far it has grown.
type shares struct{ sqlite, plain, sink int64 }

func (s *Sandbox) share(need int64) shares {
	const leastPlain, mostPlain, leastSQLite = 1 << 20, 2 << 20, 768 << 10
	all := s.limits.Memory
	plain, sink := min(all/16, mostPlain), min(max(need, all/16), all/2)
	return shares{sqlite: max(all-plain-sink, leastSQLite), plain: max(plain, leastPlain), sink: sink}
}

// withDatabase makes the outcome of try what it would be in a new database.
//
// In a used one, what earlier queries left would decide whether a query near the
// limit fits, for better or worse. So there a query gets half of SQLite's share, which
// it would surely have had, and if that is too little it runs again in a new one.
func (s *Sandbox) withDatabase(share shares, sql string, try func() error) (err error) {
	if s.db != nil && s.db.memory == share.sqlite {
		if s.db.newFor == sql && sql != "" {
			return try()
		}
		s.db.newFor = ""
		s.db.conn.HardHeapLimit(share.sqlite / 2)
		if err := try(); !errors.Is(err, ErrMemory) {
			return err
		}
	}
	s.Close()
	if s.db, err = open(s.tables, share); err != nil {
		return explain(context.Background(), err)
	}
	s.db.newFor = sql
	return try()
}

// release empties a sink. If it was large, its memory goes back to the system now,
// or it would add to the next query's. The app's collector may not run for a long time.
func (s *Sandbox) release(sink Sink) {
	const large = 4 << 20
	size := sink.Held() + sink.ToFinish()
	if sink.Reset(); size-sink.ToFinish() > large {
		debug.FreeOSMemory()
	}
}
