package store

import (
	"cmp"
	"context"
	"crypto/rand"
	"database/sql"
	"errors"
	"fmt"
	"os"
	"strings"
	"time"

	"google.golang.org/protobuf/proto"

	clusterv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/cluster/v1"
)

// Node is one process of the server.
type Node struct {
	// ID is from NewNodeID.
	ID    string
	Roles []string
	// Address is where forwarders reach its aggregator.
	Address string
	Enclave *clusterv1.EnclaveState
	// Serving is set for an aggregator whose enclave works. Nodes also asks that it has every journal database.
	Serving bool
	// The rest is set by Nodes. Current is set if its enclave is of the current build, or none is current yet.
	Alive, Leading, Current bool
	// Older is set if it is of a release that would give any run to any aggregator.
	Older bool
}

const randomLength = 8

// NewNodeID returns an id that no other process has had, for a node that listens at a port of this machine.
func NewNodeID(port string) string {
	host, _ := os.Hostname() // any name will do
	return fmt.Sprintf("%.40s-%.5s-%s", cmp.Or(host, "node"), cmp.Or(port, "0"), strings.ToLower(rand.Text()[:randomLength]))
}

// ExtraNodeID returns the id under which a node's second or later enclave, counted from 1, has its lease.
func ExtraNodeID(node string, enclave int) string {
	end := max(0, len(node)-randomLength)
	return fmt.Sprintf("%senclave%d-%s", node[:end], enclave, node[end:])
}

// Heartbeat renews a node's lease, and if it is Serving, its lease on shards too.
// It forgets an earlier node at the same machine and port, once that one's lease has run out.
func (s *Store) Heartbeat(ctx context.Context, n Node, lease time.Duration) error {
	enclave, err := proto.Marshal(n.Enclave)
	if err != nil {
		return err
	}
	return s.write(ctx, func(t *txn) error {
		if end := len(n.ID) - randomLength; end > 0 {
			err := t.exec(`DELETE FROM pawpaw_nodes WHERE alive_until < :now AND id <> ?1 AND substr(id, 1, length(id) - ?2) = ?3`, n.ID, randomLength, n.ID[:end])
			if err != nil {
				return err
			}
		}
		return t.exec(`INSERT INTO pawpaw_nodes AS n (id, roles, address, enclave, alive_until, serves_until, databases, knows_builds)
			VALUES (?1, ?2, ?3, ?4, :now + ?5, CASE WHEN ?6 THEN :now + ?5 ELSE 0 END, ?7, TRUE)
			ON CONFLICT (id) DO UPDATE SET enclave = excluded.enclave, alive_until = excluded.alive_until,
				serves_until = CASE WHEN ?6 THEN excluded.serves_until ELSE n.serves_until END`,
			n.ID, strings.Join(n.Roles, ","), n.Address, enclave, lease.Milliseconds(), n.Serving, len(s.journals))
	})
}

// Nodes returns the nodes that have not left, by id.
func (s *Store) Nodes(ctx context.Context) ([]Node, error) {
	// No join: PostgreSQL takes a table that it has not analysed to have a thousand rows, and would compile so costly a query at each call.
	return all(ctx, s, func(rows *sql.Rows) (Node, error) {
		n := Node{Enclave: &clusterv1.EnclaveState{}}
		var roles string
		var enclave []byte
		var current Build
		err := rows.Scan(&n.ID, &roles, &n.Address, &enclave, &n.Alive, &n.Serving, &n.Leading, &n.Older, &current)
		err = errors.Join(err, proto.Unmarshal(enclave, n.Enclave))
		n.Roles, n.Current = strings.Split(roles, ","), current == "" || current == n.Build()
		return n, err
	}, `SELECT id, roles, address, enclave, alive_until > :now, serves_until > :now AND (databases >= `+usedDatabases+` OR `+usedDatabases+` = 0),
			(SELECT holder = id AND expires > :now FROM pawpaw_coordinator), NOT knows_builds, (SELECT build FROM pawpaw_current_build)
		FROM pawpaw_nodes ORDER BY id`)
}

// Leave gives up a node's leases, so that its work moves at once.
func (s *Store) Leave(ctx context.Context, node string) error {
	return s.write(ctx, func(t *txn) error {
		return errors.Join(
			t.exec(`DELETE FROM pawpaw_nodes WHERE id = ?1`, node),
			t.exec(`UPDATE pawpaw_coordinator SET expires = 0 WHERE holder = ?1`, node))
	})
}

// ForgetNodes removes the nodes whose leases ran out longer ago than age.
func (s *Store) ForgetNodes(ctx context.Context, age time.Duration) error {
	return s.write(ctx, func(t *txn) error {
		return t.exec(`DELETE FROM pawpaw_nodes WHERE alive_until < :now - ?1`, age.Milliseconds())
	})
}

// A Term is one coordinator's time as leader. Zero is none.
type Term int64

// Lead takes or renews the coordinator's lease. It returns zero if another node has it.
func (s *Store) Lead(ctx context.Context, node string, lease time.Duration) (term Term, err error) {
	err = s.write(ctx, func(t *txn) error {
		err := t.row(`UPDATE pawpaw_coordinator SET term = CASE WHEN holder = ?1 THEN term ELSE term + 1 END, holder = ?1, expires = :now + ?2
			WHERE holder = ?1 OR expires <= :now RETURNING term`, node, lease.Milliseconds()).Scan(&term)
		if errors.Is(err, sql.ErrNoRows) {
			term, err = 0, nil
		}
		return err
	})
	return term, err
}
