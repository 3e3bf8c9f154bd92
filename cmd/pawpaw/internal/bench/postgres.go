package bench

import (
	"context"
	"crypto/rand"
	"errors"
	"net/url"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/pawpaw-fa/pawpaw/internal/base/hint"
)

// postgres is a schema of the run's own, so that nothing in the database is touched.
type postgres struct {
	conn   *pgx.Conn
	schema string
	// url is for the server.
	url string
}

func openPostgres(ctx context.Context, database string) (*postgres, error) {
	u, err := url.Parse(database)
	if err != nil || !strings.HasPrefix(u.Scheme, "postgres") {
		return nil, errors.New("--database and --journal-database must be postgres:// URLs")
	}
	ctx, cancel := context.WithTimeout(ctx, 10*time.Second)
	defer cancel()
	conn, err := pgx.Connect(ctx, database)
	if err != nil {
		return nil, hint.With(err, "check that PostgreSQL is running, and that the database exists")
	}
	p := &postgres{conn: conn, schema: "pawpaw_bench_" + strings.ToLower(rand.Text())}
	if _, err := conn.Exec(ctx, "CREATE SCHEMA "+p.schema); err != nil {
		return nil, errors.Join(err, conn.Close(ctx))
	}
	query := u.Query()
	query.Set("search_path", p.schema)
	u.RawQuery = query.Encode()
	p.url = u.String()
	return p, nil
}

func (p *postgres) close() error {
	ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
	defer cancel()
	_, err := p.conn.Exec(ctx, "DROP SCHEMA "+p.schema+" CASCADE")
	return errors.Join(err, p.conn.Close(ctx))
}
