package publisher

import (
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/gofrs/flock"

	"github.com/pawpaw-fa/pawpaw/cmd/pawpaw/internal/tilelog"
	"github.com/pawpaw-fa/pawpaw/device"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest/statementtest"
)

func (o *office) size() int64 {
	_, log, _, err := o.history(o.t.Context(), o.log)
	pawtest.OK(o.t, err)
	return log.Tree.N
}

func TestWitnessesThatAreDownLoseNothing(t *testing.T) {
	t.Parallel()
	o := newOffice(t)
	first := o.issue(Request{})
	o.witnesses[1].Down.Store(true)
	o.witnesses[2].Down.Store(true)
	second := o.sign(Request{})
	done, err := o.record(second)
	if pawtest.WantError(t, err, "too few witnesses", "nothing is lost"); len(done.Warnings) != 2 || o.mirrored().Number != 1 {
		t.Errorf("the warnings are %q, and the mirror has statement %d", done.Warnings, o.mirrored().Number)
	}
	// The two cosignatures come from different runs.
	o.witnesses[0].Down.Store(true)
	o.witnesses[1].Down.Store(false)
	if done := pawtest.Must(o.record(second)); done.Index != 1 || o.mirrored().Number != 2 {
		t.Errorf("got %+v", done)
	}
	// One that has missed a checkpoint catches up. An old statement neither goes in twice nor takes the mirror back.
	o.witnesses[2].Down.Store(false)
	o.issue(Request{})
	if done := pawtest.Must(o.record(first)); done.Index != 0 || len(done.Warnings) != 1 || o.size() != 3 || o.mirrored().Number != 3 {
		t.Errorf("got %+v, with %d entries", done, o.size())
	}
}

func TestACrashBeforeTheCheckpointLeavesTheOldLog(t *testing.T) {
	t.Parallel()
	o := newOffice(t)
	o.issue(Request{})
	crashed := o.fork()
	crashed.force([]byte("another entry, whose tiles were written"))
	pawtest.OK(t, tilelog.Write(crashed.log, tilelog.CheckpointFile, pawtest.Must(os.ReadFile(filepath.Join(o.log, tilelog.CheckpointFile)))))
	if crashed.issue(Request{}); crashed.size() != 2 || crashed.mirrored().Number != 2 {
		t.Errorf("the log has %d entries", crashed.size())
	}
}

func TestTheLogsKeySignsNothingFromAnOldCopy(t *testing.T) {
	t.Parallel()
	o := newOffice(t)
	o.issue(Request{})
	old := o.fork()
	o.issue(Request{})

	_, err := o.record(old.sign(Request{Add: []string{digest("2")}}))
	pawtest.WantError(t, err, "has reached statement 2")
	_, err = old.record(o.sign(Request{}))
	pawtest.WantError(t, err, "next statement is number 2", "would split it")
	marking := o.sign(Request{})
	marking.Periods[0].IssuerKey = issuerKey(1)
	_, err = o.record(Signed{Note: o.signAnything(marking.Text())})
	pawtest.WantError(t, err, "could tell devices apart")
	_, err = o.record(newOffice(t).sign(Request{}))
	pawtest.WantError(t, err, "not signed by the publisher")
	if o.size() != 2 || old.size() != 1 {
		t.Errorf("the logs have %d and %d entries", o.size(), old.size())
	}

	// If both are out of date, only the witnesses can tell.
	done, err := old.record(old.sign(Request{Add: []string{digest("2")}}))
	if pawtest.WantError(t, err, "too few witnesses"); !strings.Contains(done.Warnings[0], "is an old copy") {
		t.Errorf("the warnings are %q", done.Warnings)
	}

	next := o.sign(Request{})
	lock := flock.New(filepath.Join(o.log, ".lock"))
	pawtest.OK(t, lock.Lock())
	_, err = o.record(next)
	pawtest.WantError(t, err, "another command is writing")
	pawtest.OK(t, lock.Close())
	pawtest.OK(t, os.Remove(filepath.Join(o.log, tilelog.CheckpointFile)))
	_, _, _, err = o.history(t.Context(), o.log)
	pawtest.WantError(t, err, "and not the log that holds it")
	o.log = o.keys
	_, err = o.record(next)
	pawtest.WantError(t, err, "for anyone to read")
}

// Once it was logged, every later statement would have to be dated after it.
func TestAStatementFromTheFutureIsNotLogged(t *testing.T) {
	t.Parallel()
	o := newOffice(t)
	o.issue(Request{})
	o.clock.Advance(400 * day)
	early := o.sign(Request{})
	o.clock.Advance(-400 * day)
	_, err := o.record(early)
	pawtest.WantError(t, err, "issued at 2027-04-08", "clock")
	o.issue(Request{})
}

func TestOneProofServesReleasesWithDifferentWitnesses(t *testing.T) {
	t.Parallel()
	o := newOffice(t)
	later, w := *o, statementtest.StartWitness(t, "later.example", o.Publisher.Log)
	later.App = pawtest.Must(Pin(firstServer(), filepath.Join(o.keys, PublicFile), device.Publisher{Witnesses: []string{w.Key}}))
	r, file := Recorder{Apps: []App{o.App, later.App}, Dir: o.log, KeyFile: filepath.Join(o.keys, LogKeyFile), Witnesses: o.urls}, o.file(o.sign(Request{}).Note)
	_, err := r.Record(t.Context(), file, o.clock.Now())
	pawtest.WantError(t, err, "too few witnesses")
	r.Witnesses = []string{w.URL}
	if pawtest.Must(r.Record(t.Context(), file, o.clock.Now())); o.mirrored().Number != 1 || later.mirrored().Number != 1 {
		t.Error("a release has another statement")
	}
}

func TestSomeoneElsesLogCanHoldTheStatements(t *testing.T) {
	t.Parallel()
	theirs := newOffice(t)
	web := httptest.NewServer(http.FileServer(http.Dir(theirs.log)))
	defer web.Close()
	theirs.force([]byte("another customer's entry"))
	ours := *theirs
	ours.log = t.TempDir()
	for number := uint64(1); number <= 2; number++ {
		signed := ours.sign(Request{})
		r, file := Recorder{Apps: []App{ours.App}, Dir: ours.log, Borrowed: web.URL}, ours.file(signed.Note)
		_, err := r.Record(t.Context(), file, ours.clock.Now())
		pawtest.WantError(t, err, "does not hold statement")
		theirs.force(signed.Note, []byte("and another"))
		_, err = r.Record(t.Context(), file, ours.clock.Now())
		pawtest.WantError(t, err, "too few witnesses")
		pawtest.Must(theirs.record(signed))
		if done := pawtest.Must(r.Record(t.Context(), file, ours.clock.Now())); done.Index != 2*int64(number)-1 || ours.mirrored().Number != number {
			t.Errorf("got %+v", done)
		}
	}
}
