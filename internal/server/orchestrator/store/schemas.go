package store

import (
	"context"
	"strings"

	"github.com/pawpaw-fa/pawpaw/internal/recipe/schema"
)

// PutTables registers on-device tables, and replaces those of the same names.
func (s *Store) PutTables(ctx context.Context, tables []schema.Table) error {
	return s.write(ctx, func(t *txn) error {
		for _, table := range tables {
			const put = `INSERT INTO pawpaw_schemas (folded_name, definition) VALUES (?1, ?2)
				ON CONFLICT (folded_name) DO UPDATE SET definition = excluded.definition`
			if err := t.exec(put, schema.Fold(table.Name), schema.SQL(table)); err != nil {
				return err
			}
		}
		return nil
	})
}

// Schema returns the CREATE TABLE statements of all registered tables.
func (s *Store) Schema(ctx context.Context) (string, error) {
	definitions, err := all(ctx, s, scanOne[string], `SELECT definition FROM pawpaw_schemas ORDER BY folded_name`)
	return strings.Join(definitions, ""), err
}
