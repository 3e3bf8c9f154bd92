package api

import (
	"cmp"
	"context"
	"fmt"
	"strings"

	"github.com/pawpaw-fa/pawpaw/internal/base/hint"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/schema"
	"github.com/pawpaw-fa/pawpaw/internal/server/orchestrator/store"
	analystv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/analyst/v1"
)

// ApplySchema implements the protocol.
func (s *Service) ApplySchema(ctx context.Context, req *analystv1.ApplySchemaRequest) (*analystv1.ApplySchemaResponse, error) {
	if err := Require(ctx, store.RoleAnalyst); err != nil {
		return nil, err
	}
	file := cmp.Or(req.GetFile().GetName(), "schema")
	tables, err := schema.Parse(file, string(req.GetFile().GetContent()))
	if err != nil {
		return nil, invalid(err)
	}
	if len(tables) == 0 {
		return nil, invalid(hint.At(file, 0, "the schema has no table", "write one CREATE TABLE statement for each table on the devices"))
	}
	registered, err := s.tables(ctx)
	if err != nil {
		return nil, err
	}
	size, count := len(schema.SQL(tables...)), len(tables)
	for _, t := range registered {
		if schema.Index(schema.Names(tables), t.Name) < 0 {
			size, count = size+len(schema.SQL(t)), count+1
		}
	}
	if size > schema.MaxBytes || count > schema.MaxTables {
		return nil, invalid(fmt.Errorf("the registered tables would be more than %d, or take more than %d bytes in all", schema.MaxTables, schema.MaxBytes))
	}
	ctx = s.audited(ctx, "register tables", strings.Join(schema.Names(tables), ", "), "")
	return &analystv1.ApplySchemaResponse{Tables: describeTables(tables)}, s.Store.PutTables(ctx, tables)
}

// ListTables implements the protocol.
func (s *Service) ListTables(ctx context.Context, _ *analystv1.ListTablesRequest) (*analystv1.ListTablesResponse, error) {
	tables, err := s.tables(ctx)
	return &analystv1.ListTablesResponse{Tables: describeTables(tables)}, err
}

func (s *Service) tables(ctx context.Context) ([]schema.Table, error) {
	sql, err := s.Store.Schema(ctx)
	if err != nil {
		return nil, err
	}
	return schema.Parse("the registered schema", sql)
}

func describeTables(tables []schema.Table) []*analystv1.Table {
	described := make([]*analystv1.Table, len(tables))
	for i, t := range tables {
		described[i] = &analystv1.Table{Name: t.Name}
		for _, c := range t.Columns {
			described[i].Columns = append(described[i].Columns, &analystv1.Column{Name: c.Name, Type: string(c.Type)})
		}
	}
	return described
}
