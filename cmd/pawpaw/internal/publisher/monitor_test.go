package publisher

import (
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/mod/sumdb/tlog"

	"github.com/pawpaw-fa/pawpaw/cmd/pawpaw/internal/tilelog"
	"github.com/pawpaw-fa/pawpaw/internal/base/configfile"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/statement"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
)

func (o *office) monitor() Monitor {
	return Monitor{App: o.App, Now: o.clock.Now(), Log: o.log, StateFile: filepath.Join(o.t.TempDir(), "state.json")}
}

func TestTheMonitorListsAllThatWasEndorsedAndFlagsWhatIsAmiss(t *testing.T) {
	t.Parallel()
	o := newOffice(t)
	o.issue(Request{})
	o.issue(Request{Add: []string{digest("2")}})
	last := o.issue(Request{Drop: []string{digest("2")}, Period: rotate(1).Period})
	web := httptest.NewServer(http.FileServer(http.Dir(o.log)))
	defer web.Close()
	m := o.monitor()
	m.Log, m.Proofs = web.URL, []string{web.URL + "/" + ProofFile}
	r := pawtest.Must(m.Run(t.Context()))
	if len(r.Statements) != 3 || fmt.Sprint(r.Statements[1].Changes) != "[+ measurement "+digest("2")+"]" || r.Alarms() > 0 || len(r.Warnings) > 0 {
		t.Fatalf("got %+v", r)
	}

	twin := last.Statement
	twin.Periods = []statement.Period{{From: twin.Periods[0].From, IssuerKey: issuerKey(9), Addresses: []string{"https://a.example"}}}
	o.force(o.signAnything(twin.Text()), []byte("\x1b[2J"), o.signAnything("pawpaw statement v1\n\u009b2J"+strings.Repeat("x", 5000)+"\n"))
	// The log's key alone can sign a version for the monitor that devices are never shown.
	_, err := m.Run(t.Context())
	pawtest.WantError(t, err, "too few witnesses")
	pawtest.Must(o.record(last))
	r = pawtest.Must(m.Run(t.Context()))
	flags := errors.New(strings.Join(r.Statements[3].Flags, "\n"))
	pawtest.WantError(t, flags, "entry 2 is another statement with the same number", "with statement 1 from 2026-03-04", "with statement 2", "with statement 3")
	if r.Known != 3 || r.Alarms() != 3 || r.StrayCount != 2 || len(r.Strays[1].Why) > 200 || strings.Contains(r.Strays[1].Why, "\u009b") {
		t.Errorf("got %+v", r)
	}
	if r = pawtest.Must(m.Run(t.Context())); r.Alarms() != 0 {
		t.Errorf("%d alarms are raised again", r.Alarms())
	}

	m.App = newOffice(t).App
	_, err = m.Run(t.Context())
	pawtest.WantError(t, err, "a --state file of its own")
}

// A log can show the monitor an old checkpoint, and keep later entries for a few devices.
func TestALogCannotStandStillUnnoticed(t *testing.T) {
	t.Parallel()
	o := newOffice(t)
	first, m := o.issue(Request{}), o.monitor()
	m.Now = first.Expires
	r := pawtest.Must(m.Run(t.Context()))
	if r.Alarms() != 1 {
		t.Errorf("an expired log raises %d alarms", r.Alarms())
	}
	pawtest.WantError(t, errors.New(strings.Join(r.Warnings, "\n")), "statement 1, the newest, expired")

	o.clock.Advance(3000 * day)
	o.issue(Request{})
	if r = pawtest.Must(m.Run(t.Context())); r.Alarms() != 1 || fmt.Sprint(r.Statements[1].Flags) != "[it is dated in the future, and devices take it already]" {
		t.Errorf("got %+v", r)
	}
}

func TestTheMonitorDetectsASplitAndKeepsTheEvidence(t *testing.T) {
	t.Parallel()
	public := newOffice(t)
	public.issue(Request{})
	short, secret := public.fork(), public.fork()
	public.issue(Request{})
	for _, w := range public.witnesses {
		w.Forget()
	}
	secret.issue(Request{Add: []string{digest("b")}})
	longer := secret.fork()
	longer.issue(Request{})
	proof := func(o *office) []string { return []string{filepath.Join(o.log, ProofFile)} }

	for name, c := range map[string]struct {
		first, log     *office
		proofs, copies []string
		want           string
	}{
		"a rewritten log":              {first: public, log: secret, want: "differ within the first 2"},
		"one that then grew":           {first: public, log: longer, want: "differ within the first 2"},
		"a shrunk log":                 {first: public, log: short, want: "has shrunk"},
		"a device's proof":             {log: public, proofs: proof(secret), want: "differ within the first 2"},
		"a proof from a longer log":    {log: public, proofs: proof(longer), want: "holds entries back"},
		"a longer copy":                {log: public, copies: []string{longer.log}, want: "differ within the first 2"},
		"a split and a missing mirror": {log: longer, proofs: []string{"absent"}, copies: []string{public.log}, want: "differ within the first 2"},
		"a copy that is behind":        {first: short, log: public, proofs: proof(short), copies: []string{short.log}},
		"a copy that is ahead":         {log: short, copies: []string{public.log}},
	} {
		m := public.monitor()
		if c.first != nil {
			m.Log = c.first.log
			pawtest.Must(m.Run(t.Context()))
		}
		before, _ := os.ReadFile(m.StateFile)
		m.Log, m.Proofs, m.Copies = c.log.log, c.proofs, c.copies
		r, err := m.Run(t.Context())
		if c.want == "" {
			if err != nil || len(r.Warnings) != 1 {
				t.Errorf("%s: got %v, with the warnings %q", name, err, r.Warnings)
			}
			continue
		}
		pawtest.WantError(t, err, c.want)
		files := pawtest.Must(filepath.Glob(filepath.Join(filepath.Dir(m.StateFile), "state-evidence-*.json")))
		if after, _ := os.ReadFile(m.StateFile); !errors.Is(err, ErrSplit) || len(files) != 1 || len(r.Statements) == 0 || string(after) != string(before) {
			t.Fatalf("%s: got %v, with the evidence %q", name, err, files)
		}
		public.checkEvidence(pawtest.Must(os.ReadFile(files[0])))
	}
}

// checkEvidence uses nothing but the file and the log's public key.
func (o *office) checkEvidence(content []byte) {
	var e evidenceFile
	pawtest.OK(o.t, json.Unmarshal(content, &e))
	small, large := pawtest.Must(o.sighting("", []byte(e.Ours))).tree, pawtest.Must(o.sighting("", []byte(e.Theirs))).tree
	if small.N > large.N {
		small, large = large, small
	}
	if small == large || e.Prefix != nil && (*e.Prefix == small.Hash || tlog.CheckTree(e.Proof, large.N, large.Hash, small.N, *e.Prefix) != nil) {
		o.t.Errorf("this shows no split: %s", content)
	}
}

func FuzzSighting(f *testing.F) {
	o := newOffice(f)
	o.issue(Request{})
	m := o.monitor()
	pawtest.Must(m.Run(f.Context()))
	signed := pawtest.Must(o.sightedInCopy(f.Context(), o.log))
	for _, path := range []string{filepath.Join(o.log, ProofFile), filepath.Join(o.log, tilelog.CheckpointFile), m.StateFile} {
		f.Add(pawtest.Must(configfile.ReadFile(path)))
	}
	f.Add([]byte("log.example/app\n\x1b[2J\n\n— log.example/app AAAAAAAA\n"))
	f.Fuzz(func(t *testing.T, content []byte) {
		for _, parse := range []func(string, []byte) (Sighting, error){o.sighting, o.parseState} {
			if s, err := parse("there", content); err == nil && s.tree != signed.tree {
				t.Errorf("%q passes as %v", content, s.tree)
			}
		}
	})
}
