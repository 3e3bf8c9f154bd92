package store

import (
	"bytes"
	"context"
	"database/sql"
	"errors"
	"strings"
	"time"

	"google.golang.org/protobuf/proto"

	clusterv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/cluster/v1"
	enclavev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/enclave/v1"
)

// An Inventory is what a restore can bring back or lose. Taking one migrates nothing,
// so that the release which made a backup can still be started on it.
type Inventory struct {
	Credentials []Credential
	Queries     []QueryState
	// Platforms are those of the nodes that have not left, and Pins are the held ones.
	Platforms []*enclavev1.DescribeResponse
	Pins      []Pin
	// IssuerKeys are the public keys of those after the first. Published is the setting, if there is one.
	IssuerKeys []string
	Published  []byte

	// issuer is the secret that a server makes when it first starts.
	issuer []byte
}

// Continues reports whether both are of one server.
func (i *Inventory) Continues(earlier *Inventory) bool { return bytes.Equal(i.issuer, earlier.issuer) }

// QueryState is how far a query has come.
type QueryState struct {
	Name      string
	Submitted time.Time
	// Live is set if it takes reports, or will again.
	Live, Cancelled bool
}

// Is reports whether two credentials have one secret.
func (c Credential) Is(other Credential) bool { return bytes.Equal(c.hash, other.hash) }

// A session is one connection, outside any Store, to a database of any version.
type session struct {
	*sql.Conn
	db *sql.DB
}

func newSession(ctx context.Context, db *sql.DB) (session, error) {
	conn, err := db.Conn(ctx)
	if err != nil {
		return session{}, errors.Join(err, db.Close())
	}
	return session{conn, db}, nil
}

// close undoes what has not been committed.
func (s session) close() {
	_, _ = s.ExecContext(context.Background(), `ROLLBACK`) // closing would do too, but later
	_ = errors.Join(s.Close(), s.db.Close())
}

func (s session) exec(ctx context.Context, statements ...string) error {
	for _, statement := range statements {
		if _, err := s.ExecContext(ctx, statement); err != nil {
			return err
		}
	}
	return nil
}

func list[T any](ctx context.Context, s session, scan func(*sql.Rows) (T, error), query string, args ...any) (items []T, err error) {
	rows, err := s.QueryContext(ctx, query, args...)
	if err != nil {
		return nil, err
	}
	defer rows.Close()
	for rows.Next() {
		item, err := scan(rows)
		if err != nil {
			return nil, err
		}
		items = append(items, item)
	}
	return items, rows.Err()
}

// The migrations that added what an inventory or a backup reads.
const settingsVersion, credentialsVersion, retentionVersion, databasesVersion = 2, 5, 6, 7

func (s session) version(ctx context.Context) (int, error) {
	return first(list(ctx, s, scanOne[int], `SELECT max(version_id) FROM pawpaw_migrations`))
}

// InventoryOfSQLite reads the database at path.
func InventoryOfSQLite(ctx context.Context, path string) (*Inventory, error) {
	db, err := openAsItIs(path)
	if err != nil {
		return nil, err
	}
	s, err := newSession(ctx, db)
	if err != nil {
		return nil, err
	}
	defer s.close()
	return s.inventory(ctx)
}

func (s session) inventory(ctx context.Context) (*Inventory, error) {
	version, err := s.version(ctx)
	if err != nil {
		return nil, err
	}
	inventory, times, present := &Inventory{}, `0, 0`, `TRUE`
	if version >= retentionVersion {
		present = `deleted_until = 0`
	}
	if version >= credentialsVersion {
		times = `expires, used`
		if inventory.Pins, err = list(ctx, s, scanPin, selectPins+`WHERE pinned`); err != nil {
			return nil, err
		}
	}
	if inventory.Credentials, err = list(ctx, s, scanCredential, `SELECT name, role, hash, created, `+times+` FROM pawpaw_credentials ORDER BY name`); err != nil {
		return nil, err
	}
	for i, c := range inventory.Credentials {
		inventory.Credentials[i].Name = strings.TrimPrefix(c.Name, enrolmentPrefix)
	}
	inventory.Queries, err = list(ctx, s, func(rows *sql.Rows) (q QueryState, err error) {
		var submitted int64
		err = rows.Scan(&q.Name, &submitted, &q.Live, &q.Cancelled)
		q.Submitted = fromMillis(submitted)
		return q, err
	}, `SELECT name, submitted,
			NOT stopped AND (repeats OR EXISTS (SELECT 1 FROM pawpaw_runs WHERE query = name AND state = 'collecting')),
			EXISTS (SELECT 1 FROM pawpaw_runs WHERE query = name AND (state = 'cancelled' OR intent = 'cancel'))
		FROM pawpaw_queries WHERE `+present+` ORDER BY name`)
	if err != nil {
		return nil, err
	}
	if inventory.issuer, err = first(list(ctx, s, scanOne[[]byte], `SELECT value FROM pawpaw_secrets WHERE name = 'issuer'`)); err != nil && !errors.Is(err, ErrNotFound) {
		return nil, err
	}
	if inventory.IssuerKeys, err = list(ctx, s, scanOne[string], `SELECT substr(name, 8) FROM pawpaw_secrets WHERE name LIKE 'issuer %' ORDER BY name`); err != nil {
		return nil, err
	}
	if version >= settingsVersion {
		if inventory.Published, err = first(list(ctx, s, scanOne[[]byte], `SELECT value FROM pawpaw_settings WHERE name = '`+string(Published)+`'`)); err != nil && !errors.Is(err, ErrNotFound) {
			return nil, err
		}
	}
	enclaves, err := list(ctx, s, scanOne[[]byte], `SELECT enclave FROM pawpaw_nodes`)
	for _, encoded := range enclaves {
		var state clusterv1.EnclaveState
		if proto.Unmarshal(encoded, &state) == nil && state.GetPlatform() != nil {
			inventory.Platforms = append(inventory.Platforms, state.GetPlatform())
		}
	}
	return inventory, err
}
