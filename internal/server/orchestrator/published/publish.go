package published

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/pawpaw-fa/pawpaw/internal/base/hint"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/statement"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/token"
	"github.com/pawpaw-fa/pawpaw/internal/server/orchestrator/store"
	analystv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/analyst/v1"
)

// ErrRefused is wrapped by the error for a statement that the server will not publish.
var ErrRefused = errors.New("nothing was published")

func refuse(err error, advice string) error {
	return hint.With(fmt.Errorf("%w: %w", ErrRefused, err), advice)
}

// A Change is a statement that may take the place of the published one.
type Change struct {
	*State
	old *State
}

// Prepare checks a statement as a device would, and that the server can live up to it.
func (b *Board) Prepare(ctx context.Context, req *analystv1.PublishStatementRequest, gatewayKey string, now time.Time) (Change, error) {
	said, err := verify(req)
	if err != nil {
		return Change{}, refuse(err, "give the proof that `pawpaw statement log` wrote, and the device.json of the app that it is for")
	}
	stored, err := b.store.Setting(ctx, store.Published)
	if err != nil {
		return Change{}, err
	}
	old, err := b.open(ctx, stored)
	if err != nil {
		return Change{}, err
	}
	const signAgain = "sign and log a new one"
	switch was := old.Statement; {
	case !now.Before(said.Expires):
		return Change{}, refuse(fmt.Errorf("statement %d expired at %s", said.Number, said.Expires.Format(time.RFC3339)), signAgain)
	case said.Periods[0].From > token.Day(now):
		return Change{}, refuse(fmt.Errorf("statement %d starts on %s", said.Number, statement.Date(said.Periods[0].From)), "check the clocks of the server and of the machine that signed it")
	case said.Number < req.GetMinNumber():
		return Change{}, refuse(fmt.Errorf("the app takes no statement before number %d, and this is %d", req.GetMinNumber(), said.Number), signAgain)
	case was == nil || old.publisher != req.GetPublisherKey() && req.GetNewPublisher():
	case old.publisher != req.GetPublisherKey():
		return Change{}, refuse(fmt.Errorf("the server has a statement of another publisher, %s", old.publisher), "check --app, or give up that publisher's apps with --new-publisher")
	case said.Number < was.Number:
		return Change{}, refuse(fmt.Errorf("statement %d is older than the server's, which is %d", said.Number, was.Number), "use the log's current proof")
	case said.Number == was.Number && said.Text() != was.Text():
		return Change{}, refuse(fmt.Errorf("the server has another statement with the number %d", said.Number), "run `pawpaw statement monitor` with --server, since the log may be split")
	}
	if stored, err = proto.Marshal(req); err != nil {
		return Change{}, err
	}
	next, err := b.open(ctx, stored)
	if err != nil {
		return Change{}, err
	}
	for _, day := range next.turns(now) {
		switch p := next.Period(day); {
		case next.Issuer(day) == nil:
			return Change{}, refuse(fmt.Errorf("statement %d names the issuer key %.12s for %s, and this server does not have it", said.Number, p.IssuerKey, statement.Date(day)),
				"name a key from `pawpaw statement issuer-key`; if the old key is lost, sign with --server and this server's device.json, and --abrupt")
		case p.GatewayKey != "" && p.GatewayKey != gatewayKey:
			return Change{}, refuse(fmt.Errorf("statement %d names a gateway key for %s that is not this server's", said.Number, statement.Date(day)),
				"sign with --gateway-key "+gatewayKey+", and with --abrupt if the old key is lost")
		}
	}
	return Change{&next, &old}, nil
}

// turns returns today, and the first day of each later period.
func (s *State) turns(now time.Time) []uint32 {
	days := []uint32{token.Day(now)}
	for _, p := range s.Statement.Periods {
		if p.From > days[0] && p.From <= token.Day(s.Statement.Expires) {
			days = append(days, p.From)
		}
	}
	return days
}

// CutOff tells of the apps that pin today's issuer key and no publisher, if the change ends that key.
func (c Change) CutOff(now time.Time) string {
	key := c.old.Period(token.Day(now)).IssuerKey
	for _, day := range c.turns(now) {
		if c.Period(day).IssuerKey != key {
			return fmt.Sprintf("from %s, apps that pin the issuer key %.12s and no publisher get no tokens, and stop answering", statement.Date(day), key)
		}
	}
	return ""
}

// Publish returns once every node gives devices the new statement.
func (b *Board) Publish(ctx context.Context, c Change) error {
	err := b.store.ReplacePublication(ctx, c.old.stored, c.stored)
	if errors.Is(err, store.ErrPublishedMeanwhile) {
		return refuse(err, "try again")
	}
	b.store.Settle()
	return err
}

// NewIssuerKey returns a key's seed, for Store.AddIssuerSeed, and its public key.
func NewIssuerKey() (seed []byte, public string, err error) {
	seed = make([]byte, token.SeedSize)
	rand.Read(seed)
	issuer, err := token.NewIssuer(seed)
	if err != nil {
		return nil, "", err
	}
	return seed, issuer.PublicKey(), nil
}
