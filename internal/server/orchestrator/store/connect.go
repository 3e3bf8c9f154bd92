package store

import (
	"context"
	"database/sql/driver"
	"errors"
	"fmt"
	"strconv"
	"sync/atomic"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/stdlib"

	"github.com/pawpaw-fa/pawpaw/internal/base/hint"
)

// settings returns the statement that prepares a session, or only the transaction under way. A node that is paused
// in a transaction must not keep its locks. An acknowledgement promises that the report is on disk, and stronger settings stay.
func settings(local bool) string {
	return fmt.Sprintf(`SELECT set_config('idle_in_transaction_session_timeout', '4000', %t),
		CASE WHEN current_setting('synchronous_commit') = 'off' THEN set_config('synchronous_commit', 'on', %[1]t) END`, local)
}

// A connector makes connections to a primary, never to a standby.
//
// A pooler may give each transaction another session, and does not say whether it will. So behind
// one, nothing is kept in the session: neither a setting nor a prepared statement.
type connector struct {
	config *pgx.ConnConfig
	pooled atomic.Bool
}

func newConnector(url, node string) (*connector, error) {
	config, err := pgx.ParseConfig(url)
	if err != nil {
		// The library's message could repeat a password.
		return nil, hint.With(errors.New("the database's URL cannot be read"), "write it like postgres://user@host:5432/pawpaw")
	}
	// Hosts are tried in turn, and dead ones must leave time for the last.
	hosts := map[string]bool{fmt.Sprint(config.Host, ":", config.Port): true}
	for _, f := range config.Fallbacks {
		hosts[fmt.Sprint(f.Host, ":", f.Port)] = true
	}
	config.ConnectTimeout = postgres.silence / time.Duration(len(hosts))
	config.RuntimeParams["application_name"] = applicationName(node)
	config.ValidateConnect = pgconn.ValidateConnectTargetSessionAttrsReadWrite
	keeps := config.OnPgError
	config.OnPgError = func(conn *pgconn.PgConn, err *pgconn.PgError) bool { return err.Code != readOnly && keeps(conn, err) }
	return &connector{config: config}, nil
}

func applicationName(node string) string { return "pawpaw " + node }

func (c *connector) String() string {
	return fmt.Sprintf("the database %s at %s", c.config.Database, c.config.Host)
}

func (c *connector) Driver() driver.Driver { return stdlib.GetDefaultDriver() }

func (c *connector) Connect(ctx context.Context) (driver.Conn, error) {
	config, pooled := *c.config, c.pooled.Load()
	if pooled && config.DefaultQueryExecMode == pgx.QueryExecModeCacheStatement {
		config.DefaultQueryExecMode = pgx.QueryExecModeCacheDescribe
	}
	opened, err := stdlib.GetConnector(config).Connect(ctx)
	if err != nil {
		return nil, err
	}
	conn := opened.(*stdlib.Conn) //nolint:forcetypeassert // the library's only kind
	if pooled {
		return pooledConn{conn}, nil
	}
	// A pooler greets its client with a process id of its own making.
	session := conn.Conn().PgConn()
	results, err := session.Exec(ctx, `SELECT pg_backend_pid()`).ReadAll()
	if err == nil && string(results[0].Rows[0][0]) != strconv.FormatUint(uint64(session.PID()), 10) {
		c.pooled.Store(true)
		_ = conn.Close() // it is replaced
		return c.Connect(ctx)
	}
	if err == nil {
		err = session.Exec(ctx, settings(false)).Close()
	}
	if err != nil {
		return nil, errors.Join(err, conn.Close())
	}
	return conn, nil
}

// A pooledConn makes its settings as each transaction begins, in the same round trip.
type pooledConn struct{ *stdlib.Conn }

func (c pooledConn) BeginTx(ctx context.Context, _ driver.TxOptions) (driver.Tx, error) {
	if c.Conn.Conn().IsClosed() {
		return nil, driver.ErrBadConn
	}
	tx, err := c.Conn.Conn().BeginTx(ctx, pgx.TxOptions{BeginQuery: "BEGIN; " + settings(true)})
	return pooledTx{ctx, tx}, err
}

type pooledTx struct {
	ctx context.Context
	tx  pgx.Tx
}

func (t pooledTx) Commit() error   { return t.tx.Commit(t.ctx) }
func (t pooledTx) Rollback() error { return t.tx.Rollback(t.ctx) }
