package publisher

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/gofrs/flock"
	cosignature "github.com/transparency-dev/formats/note"
	"github.com/transparency-dev/formats/proof"
	"golang.org/x/mod/sumdb/note"

	"github.com/pawpaw-fa/pawpaw/cmd/pawpaw/internal/tilelog"
	"github.com/pawpaw-fa/pawpaw/internal/base/hint"
	"github.com/pawpaw-fa/pawpaw/internal/base/userfile"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/statement"
)

// A Recorder puts statements in a log.
type Recorder struct {
	// Apps are the releases that must take the proof. They pin one publisher and one log, and may differ in their witnesses.
	Apps []App
	Dir  string
	// KeyFile has the log's key, and Witnesses are URLs.
	KeyFile   string
	Witnesses []string
	// Borrowed is the URL of someone else's log that has the statement already. Dir then gets only proofs.
	Borrowed string
}

// Recorded says where a statement is.
type Recorded struct {
	Entry
	// Newest is the number of the statement in the ProofFile.
	Newest uint64
	// Warnings are of the witnesses that did not cosign.
	Warnings []string
}

// Record adds the statement in a file to the log unless it is there, has the log cosigned, and writes the ProofFile.
// After any failure it can be called again.
func (r Recorder) Record(ctx context.Context, file string, now time.Time) (done Recorded, err error) {
	app := r.Apps[0]
	for _, other := range r.Apps {
		if other.Publisher.Key != app.Publisher.Key || other.Publisher.Log != app.Publisher.Log {
			return done, errors.New("the apps pin different publishers or logs")
		}
	}
	if done.signed, err = userfile.Read(file, 2*statement.MaxBytes); err != nil {
		return done, err
	}
	if done.Statement, err = app.verifier.Open(done.signed); err != nil {
		return done, hint.With(fmt.Errorf("%s: %w", file, err), "name the file that `pawpaw statement sign` wrote")
	}
	unlock, err := r.lock()
	if err != nil {
		return done, err
	}
	defer func() { err = errors.Join(err, unlock()) }()
	h, log, checkpoint, err := app.history(ctx, r.Dir)
	if err != nil {
		return done, err
	}
	if i := slices.IndexFunc(h, func(e Entry) bool { return e.Text() == done.Text() }); i >= 0 {
		done.Entry = h[i]
	} else if err := app.follows(h, done.Statement, now); err != nil {
		return done, fmt.Errorf("statement %d was not logged: %w", done.Number, err)
	}
	done.Newest = max(done.Number, h.newest().Number)
	if r.Borrowed != "" {
		err = r.borrow(ctx, &done)
		return done, err
	}
	key, err := loadKey(r.KeyFile, app.Publisher.Log, "log's")
	if err != nil {
		return done, err
	}
	newest := h.newest()
	if done.Number > newest.Number {
		if checkpoint, err = log.Append(ctx, done.signed, key); err != nil {
			return done, err
		}
		done.Index = log.Tree.N - 1
		newest = done.Entry
	}
	if checkpoint, done.Warnings, err = r.cosign(ctx, log, checkpoint); err != nil {
		return done, err
	}
	proved, err := r.prove(ctx, log, checkpoint, newest)
	if errors.Is(err, statement.ErrNoQuorum) {
		return done, hint.With(err, "the statement is in the log, and nothing is lost: run this again when the witnesses answer, with a --witness for each")
	} else if err != nil {
		return done, err
	}
	return done, tilelog.Write(r.Dir, ProofFile, proved)
}

func (r Recorder) lock() (unlock func() error, err error) {
	if tilelog.IsURL(r.Dir) {
		return nil, hint.With(fmt.Errorf("%s is not a directory", r.Dir), "give --log a directory, and someone else's log to --in")
	}
	dir, dirErr := filepath.Abs(r.Dir)
	key, keyErr := filepath.Abs(r.KeyFile)
	if inside, err := filepath.Rel(dir, key); cmp.Or(dirErr, keyErr, err) == nil && r.KeyFile != "" && filepath.IsLocal(inside) {
		return nil, hint.With(fmt.Errorf("the key %s is inside %s, which is for anyone to read", r.KeyFile, r.Dir), "give the log a directory of its own")
	}
	if err := os.MkdirAll(r.Dir, 0o755); err != nil {
		return nil, err
	}
	lock := flock.New(filepath.Join(r.Dir, ".lock"))
	if locked, err := lock.TryLock(); err != nil {
		return nil, err
	} else if !locked {
		return nil, hint.With(fmt.Errorf("another command is writing to %s", r.Dir), "try again when it has ended")
	}
	return lock.Close, nil
}

// postdated is true of a statement that would outlast statement.MaxLife, since devices do not wait for its time of issue.
// It allows for a clock in the wrong time zone.
func postdated(s statement.Statement, now time.Time) bool { return s.Issued.After(now.Add(day)) }

// follows catches a wrong clock, and a statement and a directory of which one is out of date, before the log's key signs anything.
func (a App) follows(h history, s statement.Statement, now time.Time) error {
	newest, next := h.newest().Number, a.nextNumber(h)
	switch {
	case postdated(s, now):
		return hint.With(fmt.Errorf("it is issued at %s, which is in the future", s.Issued.Format(time.RFC3339)), "check the clocks of this machine and of the one that signed it, and sign it again")
	case s.Number <= newest:
		return hint.With(fmt.Errorf("the log has reached statement %d", newest), "sign it again, with a current copy of the log")
	case s.Number > next:
		return hint.With(fmt.Errorf("this log's next statement is number %d", next), "check that --log names the current copy of the log: adding to an old one would split it")
	}
	return h.admit(s)
}

// cosign stores each cosignature as it comes, so that the quorum need not be reached in one run.
func (r Recorder) cosign(ctx context.Context, log *tilelog.Log, checkpoint []byte) (_ []byte, warnings []string, _ error) {
	logKey, err := note.NewVerifier(r.Apps[0].Publisher.Log)
	if err != nil {
		return nil, nil, err
	}
	var witnesses []note.Verifier
	for _, app := range r.Apps {
		for _, key := range app.Publisher.Witnesses {
			w, err := cosignature.NewVerifierForCosignatureV1(key)
			if err != nil {
				return nil, nil, err
			}
			if !slices.ContainsFunc(witnesses, func(v note.Verifier) bool { return v.Name() == w.Name() && v.KeyHash() == w.KeyHash() }) {
				witnesses = append(witnesses, w)
			}
		}
	}
	for _, url := range r.Witnesses {
		cosigned, err := log.Cosign(ctx, url, checkpoint, logKey, witnesses)
		if errors.Is(err, tilelog.ErrForked) {
			err = fmt.Errorf("%w; if %s is an old copy, publish none of it, and start again from the current one", err, r.Dir)
		}
		if err != nil {
			warnings = append(warnings, fmt.Sprintf("the witness %s did not cosign: %v", url, err))
		} else if checkpoint, err = cosigned, tilelog.Write(r.Dir, tilelog.CheckpointFile, cosigned); err != nil {
			return nil, warnings, err
		}
	}
	return checkpoint, warnings, ctx.Err()
}

// prove returns a proof that every app takes.
func (r Recorder) prove(ctx context.Context, log *tilelog.Log, checkpoint []byte, e Entry) ([]byte, error) {
	path, err := log.ProveEntry(ctx, e.Index)
	if err != nil {
		return nil, err
	}
	p := proof.TLogProof{Index: uint64(e.Index), Checkpoint: checkpoint, ExtraData: e.signed}
	for _, hash := range path {
		p.Hashes = append(p.Hashes, hash)
	}
	for _, app := range r.Apps {
		if _, err := app.verifier.Verify(p.Marshal()); err != nil {
			return nil, err
		}
	}
	return p.Marshal(), nil
}

func (r Recorder) borrow(ctx context.Context, done *Recorded) error {
	log, checkpoint, err := r.Apps[0].openLog(ctx, r.Borrowed)
	if err != nil {
		return err
	}
	if done.Index, err = log.Find(ctx, done.signed); err != nil {
		return err
	} else if done.Index < 0 {
		return hint.With(fmt.Errorf("%s does not hold statement %d", r.Borrowed, done.Number), "give that log the file's exact bytes as an entry, and wait for its next checkpoint")
	}
	proved, err := r.prove(ctx, log, checkpoint, done.Entry)
	if err != nil {
		return hint.With(err, "that log's checkpoint must carry the cosignatures of the witnesses that the app pins")
	}
	if err := tilelog.Write(r.Dir, fmt.Sprint(borrowedDir, "/", done.Number, proofSuffix), proved); err != nil || done.Number < done.Newest {
		return err
	}
	return tilelog.Write(r.Dir, ProofFile, proved)
}
