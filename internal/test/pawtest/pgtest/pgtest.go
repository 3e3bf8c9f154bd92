// Package pgtest gives tests a real PostgreSQL on loopback.
package pgtest

import (
	"context"
	"crypto/rand"
	"net/url"
	"os"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5"

	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
)

// Server returns the URL in PAWPAW_TEST_DATABASE, or that of a server which lasts as long as the test.
func Server(t testing.TB) string {
	if given := os.Getenv("PAWPAW_TEST_DATABASE"); given != "" {
		return given
	}
	return startOwn(t)
}

// Empty returns the URL of a new schema on a server. It is dropped after the test.
func Empty(t testing.TB, server string) string {
	name := "test_" + strings.ToLower(rand.Text())
	Exec(t, server, "CREATE SCHEMA "+name)
	t.Cleanup(func() { Exec(t, server, "DROP SCHEMA "+name+" CASCADE") })
	u := pawtest.Must(url.Parse(server))
	query := u.Query()
	query.Set("search_path", name)
	u.RawQuery = query.Encode()
	return u.String()
}

// Exec runs some statements.
func Exec(t testing.TB, database, sql string) {
	t.Helper()
	ctx := context.Background()
	conn, err := pgx.Connect(ctx, database)
	pawtest.OK(t, err)
	_, err = conn.Exec(ctx, sql)
	pawtest.OK(t, conn.Close(ctx))
	pawtest.OK(t, err)
}
