package publisher

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"golang.org/x/mod/sumdb/tlog"

	"github.com/pawpaw-fa/pawpaw/cmd/pawpaw/internal/tilelog"
	"github.com/pawpaw-fa/pawpaw/internal/base/hint"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/statement"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/token"
)

const (
	proofSuffix = ".tlog-proof"
	// ProofFile has the newest statement with its proof, in a log's directory. Its URL is an app's mirror.
	ProofFile = "statement" + proofSuffix
	// borrowedDir has the proof of each statement that is in someone else's log.
	borrowedDir = "statements"

	// A statement a day would take 27 years to reach maxStatements.
	maxStatements = 10_000
	maxStrays     = 20

	restoreAdvice = "bring the directory back from a copy, such as the one on the web"
)

// An Entry is a statement in a log.
type Entry struct {
	statement.Statement
	Index  int64
	signed []byte
}

// A Stray is an entry that is no statement of the publisher's.
type Stray struct {
	Index int64
	Why   string
}

// contents is what a log holds, in its order.
type contents struct {
	entries []Entry
	// strays are the newest of strayCount.
	strays     []Stray
	strayCount int64
}

// openLog returns a log and its checkpoint, which need not be cosigned yet.
func (a App) openLog(ctx context.Context, place string) (*tilelog.Log, []byte, error) {
	file := tilelog.Join(place, tilelog.CheckpointFile)
	checkpoint, err := tilelog.Fetch(ctx, file, tilelog.MaxCheckpointBytes)
	if err != nil {
		return nil, nil, err
	}
	tree, err := a.tree(checkpoint)
	if err != nil {
		return nil, nil, fmt.Errorf("%s: %w", file, err)
	}
	return tilelog.Open(place, tree), checkpoint, nil
}

// tree asks for the log's signature alone.
func (a App) tree(checkpoint []byte) (tlog.Tree, error) {
	tree, err := a.verifier.Checkpoint(checkpoint)
	if errors.Is(err, statement.ErrNoQuorum) {
		return tree, nil
	}
	return tree, err
}

func (a App) read(ctx context.Context, log *tilelog.Log) (c contents, err error) {
	err = log.Each(ctx, func(index int64, signed []byte) error {
		s, err := a.verifier.Open(signed)
		switch {
		case err != nil:
			c.strayCount++
			c.strays = append(c.strays[max(0, len(c.strays)+1-maxStrays):], Stray{index, err.Error()})
		case len(c.entries) == maxStatements:
			return fmt.Errorf("the log has over %d statements, which no publisher needs", maxStatements)
		default:
			c.entries = append(c.entries, Entry{s, index, slices.Clone(signed)})
		}
		return nil
	})
	return c, err
}

// A history is a publisher's statements in the order of their numbers.
type history []Entry

// history reads a publisher's directory, which need not exist yet. The checkpoint is nil if it holds no log of its own.
func (a App) history(ctx context.Context, dir string) (h history, log *tilelog.Log, checkpoint []byte, err error) {
	if tilelog.IsURL(dir) {
		return nil, nil, nil, hint.With(fmt.Errorf("%s is not a directory", dir), "give --log the log's files on this machine")
	}
	if log, checkpoint, err = a.openLog(ctx, dir); errors.Is(err, fs.ErrNotExist) {
		log = tilelog.Open(dir, tlog.Tree{})
	} else if err != nil {
		return nil, nil, nil, err
	}
	own, err := a.read(ctx, log)
	if err != nil {
		return nil, nil, nil, hint.With(err, restoreAdvice)
	}
	h = own.entries
	borrowed, _ := os.ReadDir(filepath.Join(dir, borrowedDir)) // few logs have it
	for _, file := range borrowed {
		if !strings.HasSuffix(file.Name(), proofSuffix) {
			continue
		}
		path := filepath.Join(dir, borrowedDir, file.Name())
		seen, err := a.Sighted(ctx, path)
		if err != nil || seen.entry == nil {
			return nil, nil, nil, cmp.Or(err, fmt.Errorf("%s holds no statement of this publisher", path))
		}
		h = append(h, *seen.entry)
	}
	slices.SortStableFunc(h, func(a, b Entry) int { return cmp.Compare(a.Number, b.Number) })
	// A directory that has lost its checkpoint, or has an old one, must not pass for a shorter log.
	if mirrored, err := a.Sighted(ctx, filepath.Join(dir, ProofFile)); err == nil && mirrored.entry != nil && mirrored.entry.Number > h.newest().Number {
		return nil, nil, nil, hint.With(fmt.Errorf("%s has the proof of statement %d, and not the log that holds it", dir, mirrored.entry.Number), restoreAdvice)
	}
	return h, log, checkpoint, nil
}

// newest is zero if there is none.
func (h history) newest() Entry {
	if len(h) == 0 {
		return Entry{}
	}
	return h[len(h)-1]
}

// free returns the first day that no statement covers.
func (h history) free() (day uint32) {
	for _, e := range h {
		day = max(day, token.Day(e.Expires)+1)
	}
	return day
}

// admit refuses a statement that would let the server tell devices apart, unless it owns up to that with a reason.
// The newest that has done so stands in for those before it, for as long as they last: a renewal must differ from them as it did.
func (h history) admit(s statement.Statement) error {
	for i := len(h) - 1; i >= 0 && s.Reason == ""; i-- {
		earlier := h[i].Statement
		if earlier.Reason != "" {
			earlier.Expires = startOf(h[:i+1].free() - 1)
		}
		if day, found := s.Conflict(earlier, 0); found {
			return hint.With(fmt.Errorf("on %s it differs from statement %d, so the server could tell devices apart by which they hold", statement.Date(day), earlier.Number),
				fmt.Sprintf("let the change start on %s, or if it cannot wait, say why with --abrupt", statement.Date(h.free())))
		} else if earlier.Reason != "" {
			break
		}
	}
	return nil
}

func startOf(day uint32) time.Time { return time.Unix(0, 0).UTC().AddDate(0, 0, int(day)) }
