package bench

import (
	"context"
	"errors"
	"path/filepath"
	"time"

	"github.com/pawpaw-fa/pawpaw/internal/present/progress"
	"github.com/pawpaw-fa/pawpaw/internal/server/orchestrator/store"
	"github.com/pawpaw-fa/pawpaw/internal/server/serve"
)

// DatabaseCost is what a check-in costs one database. SQLite tells only StoredBytes.
type DatabaseCost struct {
	// CPU and WALBytes are of its whole PostgreSQL, so they include any other database there.
	CPU      float64 `json:"cpuMicros"`
	WALBytes float64 `json:"walBytes"`
	// StoredBytes is how much its tables and indexes grew, and TokenBytes how much of that is spent tokens.
	StoredBytes float64 `json:"storedBytes"`
	TokenBytes  float64 `json:"spentTokenBytes"`
}

func (s *server) urls() (main string, journals []string) {
	for _, p := range s.postgres {
		journals = append(journals, p.url)
	}
	if len(journals) == 0 {
		return "", nil
	}
	return journals[0], journals[1:]
}

func (s *server) openSQLite(ctx context.Context) (*store.Store, error) {
	return store.OpenSQLite(ctx, filepath.Join(s.dir, serve.DatabaseFile))
}

// prepareDatabases makes the run's schemas, and stores its spent tokens.
func (s *server) prepareDatabases(ctx context.Context, o Options) (err error) {
	var db *store.Store
	if o.Database != "" {
		for _, url := range append([]string{o.Database}, o.JournalDatabases...) {
			p, err := openPostgres(ctx, url)
			if err != nil {
				return err
			}
			s.postgres = append(s.postgres, p)
		}
	}
	switch main, journals := s.urls(); {
	case o.SpentTokens == 0:
		return nil
	case main == "":
		db, err = s.openSQLite(ctx)
	default:
		db, err = store.OpenCluster(ctx, main, journals, "bench")
	}
	if err != nil {
		return err
	}
	bar := progress.Start(o.Progress, "storing spent tokens", o.SpentTokens)
	defer bar.Finish()
	err = errors.Join(db.FillSpentTokens(ctx, time.Now(), o.SpentTokens, bar.Add), db.Close())
	for _, p := range s.postgres {
		err = errors.Join(err, p.settle(ctx))
	}
	return err
}

// settle does now what PostgreSQL would do about the new rows during the measurement.
func (p *postgres) settle(ctx context.Context) error {
	var tables *string
	err := p.conn.QueryRow(ctx, `SELECT string_agg($1 || '.' || name, ', ') FROM `+p.schema+`.pawpaw_day_tables`, p.schema).Scan(&tables)
	if err != nil || tables == nil {
		return err
	}
	if _, err := p.conn.Exec(ctx, "VACUUM ANALYZE "+*tables); err != nil {
		return err
	}
	_, _ = p.conn.Exec(ctx, "CHECKPOINT") // not every role may
	return nil
}

// databaseTotals returns each database's costs so far.
func (s *server) databaseTotals(ctx context.Context) ([]DatabaseCost, error) {
	if len(s.postgres) == 0 {
		total, err := sizeOf(ctx, s.openSQLite)
		return []DatabaseCost{total}, err
	}
	totals := make([]DatabaseCost, len(s.postgres))
	for i, p := range s.postgres {
		total, sizeErr := sizeOf(ctx, func(ctx context.Context) (*store.Store, error) { return store.OpenPostgres(ctx, p.url, "bench") })
		cpu, cpuErr := p.cpu()
		total.CPU = micros(cpu, 1)
		if err := errors.Join(sizeErr, cpuErr, p.conn.QueryRow(ctx, `SELECT (pg_current_wal_insert_lsn() - '0/0')::float8`).Scan(&total.WALBytes)); err != nil {
			return nil, err
		}
		totals[i] = total
	}
	return totals, nil
}

func sizeOf(ctx context.Context, open func(context.Context) (*store.Store, error)) (DatabaseCost, error) {
	db, err := open(ctx)
	if err != nil {
		return DatabaseCost{}, err
	}
	whole, tokens, err := db.Size(ctx)
	return DatabaseCost{StoredBytes: float64(whole), TokenBytes: float64(tokens)}, errors.Join(err, db.Close())
}

// databaseCosts returns what each of n check-ins has cost since some totals.
func (s *server) databaseCosts(ctx context.Context, before []DatabaseCost, n int) ([]DatabaseCost, error) {
	costs, err := s.databaseTotals(ctx)
	for i, after := range costs {
		b, n := before[i], float64(n)
		costs[i] = DatabaseCost{(after.CPU - b.CPU) / n, (after.WALBytes - b.WALBytes) / n, (after.StoredBytes - b.StoredBytes) / n, (after.TokenBytes - b.TokenBytes) / n}
	}
	return costs, err
}
