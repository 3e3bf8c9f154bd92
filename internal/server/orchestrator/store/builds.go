package store

import (
	"context"
	"encoding/hex"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/pawpaw-fa/pawpaw/internal/protocol/attest/sgx"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/attest/simulated"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/plan"
	enclavev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/enclave/v1"
)

// A Build is the enclaves and keepers of one measurement, which it gives in hexadecimal. No other can have their keys.
type Build string

// BuildOf returns an enclave's build, which is empty if the enclave has not answered.
func BuildOf(d *enclavev1.DescribeResponse) Build {
	return Build(hex.EncodeToString(d.GetMeasurement()))
}

// Short returns as much of it as people are shown.
func (b Build) Short() string { return fmt.Sprintf("%.16s", string(b)) }

// Build returns that of the node's enclave.
func (n Node) Build() Build { return BuildOf(n.Enclave.GetPlatform()) }

// Works reports whether the node is an aggregator whose enclave answered when it last asked.
func (n Node) Works() bool { return n.Serving && n.Enclave.GetTrouble() == "" }

// Fits reports whether the node has the build that a run has, or is to get.
func (n Node) Fits(run Run) bool {
	if run.Build == "" {
		return n.Current
	}
	return n.Build() == run.Build
}

// Stranded reports whether a run's build has no aggregator that works, though another build has.
func (r Run) Stranded(nodes []Node) bool {
	return slices.ContainsFunc(nodes, Node.Works) && !slices.ContainsFunc(nodes, func(n Node) bool { return n.Works() && n.Fits(r) })
}

// CurrentBuild returns the build that new runs go to, which is empty until one has been set.
func (s *Store) CurrentBuild(ctx context.Context) (Build, error) {
	return one[Build](ctx, s, `SELECT build FROM pawpaw_current_build`)
}

// SetCurrentBuild returns ErrFenced unless the current build is from. Once it has returned, no run is bound to that one.
func (s *Store) SetCurrentBuild(ctx context.Context, from, to Build) error {
	return s.write(ctx, func(t *txn) error {
		if err := t.mustChange(`UPDATE pawpaw_current_build SET build = ?2 WHERE build = ?1`, string(from), string(to)); err != nil {
			return err
		}
		return t.exec(`UPDATE pawpaw_keeper_records SET build = ?1 WHERE build = ''`, string(from))
	})
}

// NewestBuild returns the build of the newest run that has had keys, or nothing.
func (s *Store) NewestBuild(ctx context.Context) (Build, error) {
	runs, err := s.runs(ctx, `id = (SELECT id FROM pawpaw_runs JOIN pawpaw_queries ON name = query WHERE platform <> ''
		ORDER BY CASE WHEN window_end > submitted THEN window_end ELSE submitted END DESC LIMIT 1)`)
	if err != nil || len(runs) == 0 {
		return "", err
	}
	return s.quotedBuild(ctx, runs[0].ID)
}

// AddSideBuilds records that some builds have run beside each other.
func (s *Store) AddSideBuilds(ctx context.Context, builds []Build) error {
	return s.write(ctx, func(t *txn) (err error) {
		for _, b := range slices.Sorted(slices.Values(builds)) {
			err = errors.Join(err, t.exec(`INSERT INTO pawpaw_side_builds (build) VALUES (?1) ON CONFLICT DO NOTHING`, string(b)))
		}
		return err
	})
}

// IsSideBuild reports whether a build has ever run beside another.
func (s *Store) IsSideBuild(ctx context.Context, b Build) (bool, error) {
	return one[bool](ctx, s, `SELECT EXISTS (SELECT 1 FROM pawpaw_side_builds WHERE build = ?1)`, string(b))
}

// HasRunsOn reports whether a query has an open run on a build, or with ended, any run.
func (s *Store) HasRunsOn(ctx context.Context, query string, b Build, ended bool) (bool, error) {
	return one[bool](ctx, s, `SELECT EXISTS (SELECT 1 FROM pawpaw_runs WHERE query = ?1 AND build = ?2 AND (?3 OR state = 'collecting'))`, storable(query), string(b), ended)
}

const bind = `UPDATE pawpaw_runs SET build = ?2 WHERE id = ?1 AND build = '' AND state = 'collecting'`

// BindNew gives a run that has no build and no keys to a build, if that is the current one.
func (s *Store) BindNew(ctx context.Context, run plan.RunID, b Build) error {
	return s.write(ctx, func(t *txn) error {
		// The update locks the row, so that SetCurrentBuild either comes first or waits for this.
		if current, err := t.changed(`UPDATE pawpaw_current_build SET build = build WHERE build = ?1`, string(b)); err != nil || current == 0 {
			return err
		}
		return t.exec(bind+` AND platform = ''`, run[:], string(b))
	})
}

// Bind gives a run that has no build to the one whose keepers know it.
func (s *Store) Bind(ctx context.Context, run plan.RunID, b Build) error {
	return s.write(ctx, func(t *txn) error { return t.exec(bind, run[:], string(b)) })
}

// BindOld sets the build of a run whose keys an older node has had made. It leaves any other run as it is.
func (s *Store) BindOld(ctx context.Context, run *Run) error {
	if run.Build != "" || run.Platform == "" {
		return nil
	}
	b, err := s.quotedBuild(ctx, run.ID)
	if err != nil {
		return fmt.Errorf("finding the enclave build of a run of %s: %w", run.Query, err)
	}
	if err = s.Bind(ctx, run.ID, b); err == nil {
		run.Build = b
	}
	return err
}

func (s *Store) quotedBuild(ctx context.Context, run plan.RunID) (Build, error) {
	offer, err := s.Offer(ctx, run)
	if err != nil {
		return "", err
	} else if len(offer.GetKeys()) == 0 {
		return "", errors.New("its keys are missing from the database")
	}
	evidence := offer.GetKeys()[0].GetEvidence()
	// A simulated quote has a byte for its version, and then the measurement.
	if quote := evidence.GetQuote(); evidence.GetPlatform() == simulated.Name && len(quote) > 32 {
		return Build(hex.EncodeToString(quote[1:33])), nil
	}
	quote, err := sgx.Parse(evidence.GetQuote())
	if err != nil {
		return "", err
	}
	return Build(hex.EncodeToString(quote.Measurement())), nil
}

// AddStranger records that a build's keepers have never had a run.
func (s *Store) AddStranger(ctx context.Context, run plan.RunID, b Build) error {
	return s.write(ctx, func(t *txn) error {
		return t.exec(`UPDATE pawpaw_runs SET strangers = strangers || ?2 WHERE id = ?1 AND build = ''`, run[:], string(b)+" ")
	})
}

// EndStranded ends runs without their enclave, and deletes their ciphertext. If their build comes back, KeyedRecords has them.
func (s *Store) EndStranded(ctx context.Context, runs []Run, state State, now time.Time) error {
	return s.writeRuns(ctx, func(t *txn) error {
		for _, run := range runs {
			if err := t.endRun(run.ID, state); err != nil {
				return err
			}
			err := t.exec(`INSERT INTO pawpaw_keeper_records (run, due, build, keyed)
				SELECT id, ?2, build, TRUE FROM pawpaw_runs WHERE id = ?1 AND build <> '' ON CONFLICT DO NOTHING`, run.ID[:], run.recordDue(now))
			if err != nil {
				return err
			}
		}
		return nil
	})
}

// KeyedRecords returns some of a build's runs that have ended, and whose keys are still to be destroyed.
func (s *Store) KeyedRecords(ctx context.Context, b Build) ([]plan.RunID, error) {
	return all(ctx, s, scanRunID, `SELECT run FROM pawpaw_keeper_records WHERE keyed = TRUE AND build = ?1 LIMIT ?2`, string(b), runsAtOnce)
}

// KeysDestroyed takes some runs out of KeyedRecords.
func (s *Store) KeysDestroyed(ctx context.Context, runs []plan.RunID) error {
	return s.forEachRun(ctx, runs, `UPDATE pawpaw_keeper_records SET keyed = FALSE WHERE run = ?1`)
}
