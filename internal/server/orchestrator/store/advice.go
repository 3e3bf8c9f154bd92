package store

import (
	"crypto/tls"
	"database/sql/driver"
	"errors"
	"io"
	"net"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/pawpaw-fa/pawpaw/internal/base/hint"
)

// PostgreSQL's codes for errors.
const (
	readOnly         = "25006"
	noPrivilege      = "42501"
	deadlock         = "40P01"
	undefinedTable   = "42P01"
	diskFull         = "53100"
	lockNotAvailable = "55P03"
	poolerFailed     = "08P01" // PgBouncer has this one code for everything
)

const (
	adviceLogin    = "check the user and password in the URL, and the server's pg_hba.conf"
	adviceDatabase = "check the name in the URL, or make it with CREATE DATABASE name OWNER role"
	adviceStandby  = "only a primary will do: promote a standby, or list every host in the URL, as in postgres://user@db1,db2/pawpaw"
)

// remedies are by code, or for PgBouncer by a part of the message. None of these passes by itself.
var remedies = map[string]string{
	"28000": adviceLogin, "28P01": adviceLogin, "authentication failed": adviceLogin, "no such user": adviceLogin,
	"3D000": adviceDatabase, "no such database": adviceDatabase,
	"3F000":                            "the role has no schema that it may use: run CREATE SCHEMA AUTHORIZATION role, and check any search_path in the URL",
	noPrivilege:                        "the role must own its tables and be able to create more: run ALTER DATABASE name OWNER TO role, or GRANT CREATE ON SCHEMA public TO role",
	diskFull:                           "make room on PostgreSQL's disk",
	"not allowed in statement pooling": "set the pooler's pool_mode to transaction or session",
	"unsupported startup parameter":    "a pooler passes few of a URL's parameters on: set this one with ALTER ROLE role SET name = value",
}

// ErrAway is in an error that may pass by itself: PostgreSQL is down, starting, busy or a standby.
var ErrAway = errors.New("the database is away")

type awayError struct{ error }

func (e awayError) Unwrap() []error { return []error{e.error, ErrAway} }

func codeOf(err error) string {
	if refusal, ok := errors.AsType[*pgconn.PgError](err); ok {
		return refusal.Code
	}
	return ""
}

// advise adds to an error of PostgreSQL's what to do about it.
func advise(err error) error {
	if err == nil {
		return nil
	}
	code := codeOf(err)
	for sign, remedy := range remedies {
		if sign == code || code == poolerFailed && strings.Contains(err.Error(), sign) {
			return hint.With(err, remedy)
		}
	}
	_, untrusted := errors.AsType[*tls.CertificateVerificationError](err)
	_, network := errors.AsType[net.Error](err)
	switch is := func(target error) bool { return errors.Is(err, target) }; {
	case code == readOnly || is(pgconn.ErrReadOnlyConnection):
		return awayError{hint.With(err, adviceStandby)}
	case code == "53300":
		return awayError{hint.With(err, "each node opens up to 10 connections: raise max_connections, or use a pooler")}
	case untrusted:
		return hint.With(err, "name the server's authority with sslrootcert=FILE in the URL, and use a host name that its certificate has")
	case network || strings.HasPrefix(code, "08") || strings.HasPrefix(code, "57P") || code == "25P03" ||
		slices.ContainsFunc([]error{io.EOF, io.ErrUnexpectedEOF, driver.ErrBadConn, pgconn.ErrConnClosed}, is):
		return awayError{err}
	}
	return err
}
