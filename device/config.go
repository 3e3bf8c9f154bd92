package device

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"slices"
	"time"

	"github.com/pawpaw-fa/pawpaw/device/internal/store"
	"github.com/pawpaw-fa/pawpaw/internal/base/hint"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/schema"
)

const (
	// KeySize is the length of Config.Key.
	KeySize = store.KeySize
	// MaxRetention is the longest that any row is kept.
	MaxRetention = store.MaxRetention
	// DefaultMaxBytes is the default of Config.MaxBytes.
	DefaultMaxBytes = 16 << 20

	leastMaxBytes = 256 << 10
)

// Config needs its first four fields. The zero value of every other is a safe default.
type Config struct {
	// Dir holds the store. Keep it out of backups.
	Dir string
	// Key encrypts the store. It is KeySize random bytes, from the platform's key store.
	Key []byte
	// Schema is the app's CREATE TABLE statements. It may change between runs:
	// a new column is NULL in old rows, and one that is left out is hidden.
	Schema string
	// Server is from the device.json that ships with the app.
	Server Server

	// Login returns a JWT from the app's own sign-in, to use in place of the shared credential.
	Login func(context.Context) (string, error)
	// Attributes are matched against a query's eligibility, such as {"region": {"EU"}}. They are not sent.
	Attributes map[string][]string
	// Retention shortens the life of a table's rows from MaxRetention.
	Retention map[string]time.Duration
	// MaxBytes caps the stored rows, by deleting the oldest. The default is 16 MiB.
	MaxBytes   int64
	Guardrails Guardrails
	Schedule   Schedule

	// Transport returns a new way to the server, such as through a proxy. No two
	// that it returns may share a connection, or tokens can be traced to their device.
	Transport func() http.RoundTripper
	// Now replaces time.Now. It must be safe for concurrent use.
	Now func() time.Time
}

// settings is a Config that has been checked, with its defaults filled in.
type settings struct {
	Config
	tables []schema.Table
	// exposed is tables, less what the guardrails bar.
	exposed []schema.Table
	rows    store.RowsConfig
	// longestRetention is among the exposed tables.
	longestRetention time.Duration
	// after waits until Now has moved. It is nil if the app supplies the clock.
	after func(time.Duration) <-chan time.Time
	// terms are those that the app shipped with.
	terms terms
}

func (c Config) check() (s settings, err error) {
	switch {
	case c.Dir == "":
		return s, errors.New("the device needs a directory")
	case len(c.Key) != KeySize:
		return s, fmt.Errorf("the store's key has %d bytes, and needs %d", len(c.Key), KeySize)
	case c.MaxBytes != 0 && c.MaxBytes < leastMaxBytes:
		return s, fmt.Errorf("the store's size cap must be at least %d bytes", leastMaxBytes)
	}
	if c.Now == nil {
		c.Now, s.after = time.Now, time.After
	}
	if s.terms, err = shippedTerms(c.Server, c.Now); err != nil {
		return s, err
	}
	if s.tables, err = schema.Parse("schema", c.Schema); err != nil {
		return s, err
	}
	if c.Guardrails, err = c.Guardrails.check(); err != nil {
		return s, err
	}
	if s.exposed, err = expose(s.tables, c.Guardrails.Barred); err != nil {
		return s, err
	}
	if c.Schedule, err = c.Schedule.check(); err != nil {
		return s, err
	}
	c.Attributes = maps.Clone(c.Attributes)
	s.Config = c
	s.rows = store.RowsConfig{Retention: map[string]time.Duration{}, MaxBytes: cmp.Or(c.MaxBytes, DefaultMaxBytes), Now: c.Now}
	for _, table := range slices.Sorted(maps.Keys(c.Retention)) {
		switch d := c.Retention[table]; {
		case schema.Index(schema.Names(s.tables), table) < 0:
			return s, hint.With(fmt.Errorf("the retention names %q, which is not a table", table), hint.Nearest(table, schema.Names(s.tables)))
		case d <= 0 || d > MaxRetention:
			return s, fmt.Errorf("the retention of %q is %s, and must be above zero and at most 30 days", table, d)
		default:
			s.rows.Retention[schema.Fold(table)] = d
		}
	}
	for _, t := range s.exposed {
		s.longestRetention = max(s.longestRetention, cmp.Or(s.rows.Retention[schema.Fold(t.Name)], MaxRetention))
	}
	return s, nil
}
