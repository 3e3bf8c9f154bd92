package sandbox

import "context"

// TablesOf compiles sql and returns the names of the tables that it reads. It reads no rows.
func (s *Sandbox) TablesOf(ctx context.Context, sql string) (names []string, err error) {
	err = s.withDatabase(s.share(0), sql, func() error {
		stmt, err := s.prepare(ctx, sql)
		if err != nil {
			return err
		}
		for _, t := range stmt.tables {
			names = append(names, t.Name)
		}
		return nil
	})
	return names, err
}
