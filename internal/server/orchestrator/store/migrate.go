package store

import (
	"context"
	"database/sql"
	"embed"
	"fmt"

	"github.com/pressly/goose/v3"

	"github.com/pawpaw-fa/pawpaw/internal/base/hint"
)

// A migration only adds, so that nodes of the release before can go on running during an upgrade.
//
//go:embed migrations/*.sql
var migrationFiles embed.FS

func migrate(ctx context.Context, db *sql.DB, d *dialect) error {
	files, err := migrationFiles.ReadDir("migrations")
	if err != nil {
		return err
	}
	var migrations []*goose.Migration
	for i, file := range files {
		migrations = append(migrations, goose.NewGoMigration(int64(i+1), &goose.GoFunc{RunTx: func(ctx context.Context, tx *sql.Tx) error {
			text, err := migrationFiles.ReadFile("migrations/" + file.Name())
			if err == nil {
				_, err = tx.ExecContext(ctx, d.migrations.Replace(string(text)))
			}
			return err
		}}, nil))
	}
	provider, err := goose.NewProvider(d.goose, db, nil, goose.WithGoMigrations(migrations...),
		goose.WithTableName("pawpaw_migrations"), goose.WithDisableGlobalRegistry(true))
	if err != nil {
		return err
	}
	current, newest, err := provider.GetVersions(ctx)
	if err != nil {
		return err
	}
	if current > newest {
		return hint.With(fmt.Errorf("the database has version %d, and this build knows up to %d", current, newest), "run the newer pawpaw that last opened it")
	}
	_, err = provider.Up(ctx)
	return err
}
