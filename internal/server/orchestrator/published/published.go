// Package published is the publisher's statement as the server holds it. The server gives it to
// every device, and takes from it which issuer key to use on which day. It cannot make one.
package published

import (
	"bytes"
	"context"
	"encoding/hex"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"

	"google.golang.org/protobuf/proto"

	"github.com/pawpaw-fa/pawpaw/internal/protocol/statement"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/token"
	"github.com/pawpaw-fa/pawpaw/internal/server/orchestrator/store"
	analystv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/analyst/v1"
	enclavev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/enclave/v1"
)

// A Board keeps the store's statement in memory, so that a device's call costs no query. It is safe for concurrent use.
type Board struct {
	store *store.Store
	// first is the key that a server starts with, and uses until a statement says otherwise.
	first *token.Issuer

	loading sync.Mutex
	current atomic.Pointer[State]
}

// A State is never changed once it is made.
type State struct {
	// Statement is nil, and Proof empty, if none has been published.
	Statement *statement.Statement
	Proof     []byte

	generation uint64
	stored     []byte
	publisher  string
	first      *token.Issuer
	// issuers are by public key.
	issuers map[string]*token.Issuer
}

// New makes the first issuer key, if the store has none.
func New(ctx context.Context, s *store.Store) (*Board, error) {
	seed, err := s.Secret(ctx, store.FirstIssuer)
	if err != nil {
		return nil, err
	}
	first, err := token.NewIssuer(seed)
	return &Board{store: s, first: first}, err
}

// Current shows another node's publication as soon as the list of runs would.
func (b *Board) Current(ctx context.Context) (*State, error) {
	generation, err := b.store.Generation(ctx)
	if err != nil {
		return nil, err
	}
	if s := b.current.Load(); s != nil && s.generation == generation {
		return s, nil
	}
	b.loading.Lock()
	defer b.loading.Unlock()
	old := b.current.Load()
	if old != nil && old.generation == generation {
		return old, nil
	}
	stored, err := b.store.Setting(ctx, store.Published)
	if err != nil {
		return nil, err
	}
	var s State
	if old != nil && bytes.Equal(old.stored, stored) {
		s = *old
	} else if s, err = b.open(ctx, stored); err != nil {
		return nil, err
	}
	s.generation = generation
	b.current.Store(&s)
	return &s, nil
}

func (b *Board) open(ctx context.Context, stored []byte) (State, error) {
	s := State{stored: stored, first: b.first, issuers: map[string]*token.Issuer{}}
	if stored == nil {
		return s, nil
	}
	p, said, err := parse(stored)
	if err != nil {
		return s, fmt.Errorf("the published statement cannot be read: %w", err)
	}
	s.Statement, s.Proof, s.publisher = &said, p.GetProof(), p.GetPublisherKey()
	seeds, err := b.store.IssuerSeeds(ctx)
	for _, seed := range seeds {
		issuer, err := token.NewIssuer(seed)
		if err != nil {
			return s, err
		}
		s.issuers[issuer.PublicKey()] = issuer
	}
	return s, err
}

func parse(stored []byte) (*analystv1.PublishStatementRequest, statement.Statement, error) {
	var p analystv1.PublishStatementRequest
	if err := proto.Unmarshal(stored, &p); err != nil {
		return nil, statement.Statement{}, err
	}
	said, err := verify(&p)
	return &p, said, err
}

// NumberIn returns the number of the statement that a database has, or zero.
func NumberIn(inventory *store.Inventory) uint64 {
	_, said, _ := parse(inventory.Published)
	return said.Number
}

func verify(p *analystv1.PublishStatementRequest) (statement.Statement, error) {
	verifier, err := statement.NewVerifier(p.GetPublisherKey(), p.GetLogKey(), p.GetWitnesses(), int(p.GetQuorum()))
	if err != nil {
		return statement.Statement{}, err
	}
	return verifier.Verify(p.GetProof())
}

// Period returns what holds on a day, even after the statement has expired. With no statement it has only the first issuer key.
func (s *State) Period(day uint32) statement.Period {
	if s.Statement == nil {
		return statement.Period{IssuerKey: s.first.PublicKey()}
	}
	period, _ := s.Statement.On(day)
	return period
}

// Issuer returns the key of a day's tokens. It is nil for a day before the statement was published, if the server never had that key.
func (s *State) Issuer(day uint32) *token.Issuer {
	if s.Statement == nil {
		return s.first
	}
	return s.issuers[s.Period(day).IssuerKey]
}

// Endorses reports whether there is a statement, and it lists an enclave.
func (s *State) Endorses(d *enclavev1.DescribeResponse) bool {
	said := s.Statement
	return said != nil && said.Platform == d.GetPlatform() && said.SimulatedKey == hex.EncodeToString(d.GetSimulatedKey()) &&
		slices.Contains(said.Measurements, hex.EncodeToString(d.GetMeasurement()))
}
