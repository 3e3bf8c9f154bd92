//go:build !linux

package pgtest

import (
	"testing"

	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
)

func startOwn(t testing.TB) string {
	pawtest.Missing(t, "the URL of a PostgreSQL in PAWPAW_TEST_DATABASE")
	return ""
}
