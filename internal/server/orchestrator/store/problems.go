package store

import (
	"context"
	"database/sql"
	"errors"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/ncruces/go-sqlite3"
	"google.golang.org/protobuf/proto"

	analystv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/analyst/v1"
)

// SetProblems stores what a node has found wrong with itself, for the others to show.
func (s *Store) SetProblems(ctx context.Context, node string, problems []*analystv1.Problem) error {
	encoded, err := proto.Marshal(&analystv1.GetSystemResponse{Problems: problems})
	if err != nil {
		return err
	}
	return s.write(ctx, func(t *txn) error {
		return t.exec(`UPDATE pawpaw_nodes SET problems = ?2 WHERE id = ?1`, node, encoded)
	})
}

// Problems returns those of the living nodes, other than one.
func (s *Store) Problems(ctx context.Context, except string) (problems []*analystv1.Problem, err error) {
	err = s.each(ctx, func(rows *sql.Rows) error {
		var encoded []byte
		var stored analystv1.GetSystemResponse
		err := errors.Join(rows.Scan(&encoded), proto.Unmarshal(encoded, &stored))
		problems = append(problems, stored.GetProblems()...)
		return err
	}, `SELECT problems FROM pawpaw_nodes WHERE alive_until > :now AND id <> ?1 ORDER BY id`, except)
	return problems, err
}

// LostRuns returns the runs whose keys were found to be lost at some time or later.
func (s *Store) LostRuns(ctx context.Context, since time.Time) ([]Run, error) {
	return s.runs(ctx, `state = 'keys lost' AND (settled = 0 OR settled >= ?1) AND deleted_until = 0`, toMillis(since))
}

// fullFor is how long a database counts as full after it has refused a write. A small
// write can succeed on a full disk, so one that does proves nothing.
const fullFor = 10 * time.Second

// A fullness remembers when a write last failed for want of space.
type fullness struct{ at atomic.Pointer[time.Time] }

func (f *fullness) note(err error) {
	if err == nil {
		return
	}
	if codeOf(err) == diskFull || errors.Is(err, sqlite3.FULL) || errors.Is(err, syscall.ENOSPC) {
		f.at.Store(new(time.Now()))
	}
}

// Full reports whether the database has lately refused this node a write for want of space.
func (s *Store) Full() bool {
	at := s.fullness.at.Load()
	return at != nil && time.Since(*at) < fullFor
}
