package publisher

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io/fs"
	"strings"
	"time"

	"golang.org/x/mod/sumdb/tlog"

	"github.com/pawpaw-fa/pawpaw/internal/base/configfile"
	"github.com/pawpaw-fa/pawpaw/internal/base/hint"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/statement"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/token"
)

// A Monitor reads a whole log, and compares it with what others were shown.
type Monitor struct {
	App App
	Now time.Time
	// Log is a directory or a URL, and so is each of Copies.
	Log    string
	Copies []string
	// Proofs are files or URLs. Servers are the addresses that devices call.
	Proofs, Servers []string
	// StateFile keeps the last checkpoint. Evidence of a split goes beside it.
	StateFile string
}

// A Report is all that a log has ever endorsed.
type Report struct {
	// Size is the log's, and Known was its size at the last run.
	Size, Known int64
	Statements  []Finding
	// Strays are the newest of StrayCount entries that are not statements.
	Strays     []Stray
	StrayCount int64
	Warnings   []string
	// Lapsed is set if the newest statement has expired.
	Lapsed bool
}

// A Finding is a statement, with what a reader should know of it.
type Finding struct {
	Entry
	// Changes are from the statement before it in the log.
	Changes, Flags []string
}

// Alarms counts the entries since the last run that are flagged or are not statements, and a lapse.
func (r Report) Alarms() (n int) {
	if r.Lapsed {
		n++
	}
	for _, f := range r.Statements {
		if f.Index >= r.Known && len(f.Flags) > 0 {
			n++
		}
	}
	for _, s := range r.Strays {
		if s.Index >= r.Known {
			n++
		}
	}
	return n
}

// ErrSplit is wrapped by the error for a log that has shown two histories, or has shrunk.
var ErrSplit = errors.New("THE LOG IS SPLIT")

type stateFile struct {
	Version    int    `json:"version"`
	Checkpoint string `json:"checkpoint"`
}

// evidenceFile needs only the log's public key to be checked.
type evidenceFile struct {
	Version int    `json:"version"`
	Finding string `json:"finding"`
	// Ours is the monitored log's checkpoint. Theirs is a checkpoint or a proof.
	Ours   string `json:"ours"`
	Theirs string `json:"theirs"`
	// If the trees differ in size, Prefix is the root that the larger has at the size of the smaller, and Proof shows that it does.
	Prefix *tlog.Hash     `json:"prefix,omitempty"`
	Proof  tlog.TreeProof `json:"proof,omitempty"`
}

// Run returns what it could read even with an error. The state moves on only if there is none.
func (m Monitor) Run(ctx context.Context) (r Report, err error) {
	others, err := m.remembered()
	if err != nil {
		return r, err
	} else if len(others) > 0 {
		r.Known = others[0].tree.N
	}
	// These come first, so that a log which grows meanwhile is not behind them.
	var failures []error
	gather := func(places []string, sight func(context.Context, string) (Sighting, error)) {
		for _, place := range places {
			if s, err := sight(ctx, place); err != nil {
				failures = append(failures, err)
			} else {
				others = append(others, s)
			}
		}
	}
	gather(m.Proofs, m.App.Sighted)
	gather(m.Servers, m.App.sightedAtServer)
	gather(m.Copies, m.App.sightedInCopy)
	ours, err := m.App.sightedInCopy(ctx, m.Log)
	if err != nil {
		return r, errors.Join(append(failures, err)...)
	}
	if _, err := m.App.verifier.Checkpoint(ours.raw); err != nil {
		failures = append(failures, hint.With(fmt.Errorf("%s: %w", m.Log, err), "devices may be shown another log; if you are the publisher, finish `pawpaw statement log`"))
	}
	c, err := m.App.read(ctx, ours.log)
	r.Size, r.Statements, r.Strays, r.StrayCount = ours.tree.N, judge(c.entries, m.Now), c.strays, c.strayCount
	var newest Entry
	for _, e := range c.entries {
		if e.Number >= newest.Number {
			newest = e
		}
	}
	if r.Lapsed = err == nil && newest.Number > 0 && !m.Now.Before(newest.Expires); r.Lapsed {
		r.Warnings = append(r.Warnings, fmt.Sprintf("statement %d, the newest, expired at %s: if devices still answer, the log holds entries back", newest.Number, newest.Expires.Format(time.RFC3339)))
	}
	for _, theirs := range others {
		if err := m.compare(ctx, ours, theirs); err != nil {
			failures = append(failures, err)
		} else if theirs.tree.N > ours.tree.N {
			r.Warnings = append(r.Warnings, fmt.Sprintf("%s has %d more entries, which are not listed here", theirs.where, theirs.tree.N-ours.tree.N))
		} else if theirs.entry != nil && theirs.entry.Number < newest.Number {
			r.Warnings = append(r.Warnings, fmt.Sprintf("%s has statement %d, and the newest is %d", theirs.where, theirs.entry.Number, newest.Number))
		}
	}
	if err := errors.Join(append(failures, err)...); err != nil {
		return r, err
	}
	return r, configfile.Write(m.StateFile, stateFile{configfile.Version, string(ours.raw)})
}

// remembered returns the last run's checkpoint, or none.
func (m Monitor) remembered() ([]Sighting, error) {
	content, err := configfile.ReadFile(m.StateFile)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	s, err := m.App.parseState(m.StateFile, content)
	return []Sighting{s}, hint.With(err, "give each log a --state file of its own")
}

func (a App) parseState(path string, content []byte) (Sighting, error) {
	state, err := configfile.Parse[stateFile](content)
	if err != nil {
		return Sighting{}, fmt.Errorf("%s is not a monitor's state: %w", path, err)
	}
	return a.sighting(path, []byte(state.Checkpoint))
}

// compare keeps the evidence, unless the smaller of two trees is the start of the larger.
func (m Monitor) compare(ctx context.Context, ours, theirs Sighting) error {
	e := evidenceFile{Version: configfile.Version, Ours: string(ours.raw), Theirs: string(theirs.raw)}
	larger, smaller := ours, theirs
	if theirs.tree.N > ours.tree.N {
		larger, smaller = theirs, ours
	}
	if larger.log == nil {
		e.Finding = fmt.Sprintf("%s has shrunk or holds entries back: it has %d, and its checkpoint in %s has %d", ours.where, ours.tree.N, theirs.where, theirs.tree.N)
	} else {
		prefix, proof, err := larger.log.Prefix(ctx, smaller.tree.N)
		if err != nil || prefix == smaller.tree.Hash {
			return err
		}
		if larger.tree.N > smaller.tree.N {
			e.Prefix, e.Proof = &prefix, proof
		}
		e.Finding = fmt.Sprintf("%s and %s differ within the first %d entries, and the log has signed both", ours.where, theirs.where, smaller.tree.N)
	}
	name := sha256.Sum256(fmt.Append(nil, ours.tree, theirs.tree))
	path := fmt.Sprintf("%s-evidence-%x.json", strings.TrimSuffix(m.StateFile, ".json"), name[:8])
	if err := configfile.Write(path, e); err != nil {
		return fmt.Errorf("%w: %s, and the evidence was not saved: %w", ErrSplit, e.Finding, err)
	}
	return hint.With(fmt.Errorf("%w: %s", ErrSplit, e.Finding), "the evidence is in "+path+"; show it to the publisher and the witnesses")
}

func judge(entries []Entry, now time.Time) (findings []Finding) {
	var previous statement.Statement
	numbered := map[uint64]Entry{}
	for i, e := range entries {
		f := Finding{Entry: e, Changes: changes(previous, e.Statement)}
		if e.Reason != "" {
			f.Flags = append(f.Flags, "it is abrupt, and the publisher says: "+e.Reason)
		}
		if postdated(e.Statement, now) {
			f.Flags = append(f.Flags, "it is dated in the future, and devices take it already")
		}
		if twin, taken := numbered[e.Number]; !taken {
			numbered[e.Number] = e
		} else if twin.Text() != e.Text() {
			f.Flags = append(f.Flags, fmt.Sprintf("entry %d is another statement with the same number", twin.Index))
		}
		if e.Number < previous.Number {
			f.Flags = append(f.Flags, fmt.Sprintf("it was logged after statement %d", previous.Number))
		}
		f.Flags = append(f.Flags, conflicts(e, entries[:i])...)
		findings, previous = append(findings, f), e.Statement
	}
	return findings
}

// conflicts names the first few, and counts the rest.
func conflicts(e Entry, earlier []Entry) (flags []string) {
	const named = 16
	count := 0
	for _, other := range earlier {
		if token.Day(other.Expires) < e.Periods[0].From {
			continue
		}
		if day, found := e.Conflict(other.Statement, 0); found {
			if count++; count <= named {
				flags = append(flags, fmt.Sprintf("it conflicts with statement %d from %s: the server can tell devices apart by which they hold, until one expires on %s",
					other.Number, statement.Date(day), statement.Date(min(token.Day(e.Expires), token.Day(other.Expires)))))
			}
		}
	}
	if count > named {
		flags = append(flags, fmt.Sprintf("it conflicts with %d more statements", count-named))
	}
	return flags
}
