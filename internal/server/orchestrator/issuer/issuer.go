// Package issuer gives blinded tokens to enrolled devices. It is the only part
// of the server that learns who a device is, and it never sees a report.
package issuer

import (
	"context"
	"crypto/hmac"
	"crypto/sha256"
	"fmt"
	"time"

	"connectrpc.com/connect/v2"

	"github.com/pawpaw-fa/pawpaw/internal/protocol/retry"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/rpc"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/token"
	"github.com/pawpaw-fa/pawpaw/internal/server/orchestrator/published"
	"github.com/pawpaw-fa/pawpaw/internal/server/orchestrator/store"
	devicev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/device/v1"
)

// DefaultQuota is how many tokens a device may have in a day.
const DefaultQuota = 64

// midnightGrace lets a request that was made just before midnight through.
const midnightGrace = 10 * time.Minute

// Config says who may have tokens, and how many.
type Config struct {
	// Login, if set, takes the place of the shared enrolment credential.
	Login *Login
	Quota int
}

// Issuer serves pawpaw.device.v1.IssuerService.
type Issuer struct {
	config     Config
	store      *store.Store
	keys       *published.Board
	now        func() time.Time
	subjectKey []byte
}

// New returns the issuer whose keys are on a board.
func New(ctx context.Context, s *store.Store, keys *published.Board, now func() time.Time, config Config) (*Issuer, error) {
	subjectKey, err := s.Secret(ctx, "subjects")
	return &Issuer{config: config, store: s, keys: keys, now: now, subjectKey: subjectKey}, err
}

// IssueTokens implements the protocol.
func (i *Issuer) IssueTokens(ctx context.Context, req *devicev1.IssueTokensRequest) (*devicev1.IssueTokensResponse, error) {
	subject, err := i.authenticate(ctx, req)
	if err != nil {
		return nil, err
	}
	now, n := i.now(), len(req.GetBlinded())
	state, err := i.keys.Current(ctx)
	if err != nil {
		return nil, retry.Unavailable(ctx, err)
	}
	key := state.Issuer(req.GetDay())
	if day := req.GetDay(); key == nil || day != token.Day(now) && day != token.Day(now.Add(-midnightGrace)) {
		return nil, connect.NewError(connect.CodeOutOfRange, "tokens are issued for today only")
	}
	if n == 0 || n > token.MaxPerRequest {
		return nil, connect.Errorf(connect.CodeInvalidArgument, "a request is for 1 to %d tokens", token.MaxPerRequest)
	}
	// The stored name differs from day to day, and is not the subject itself.
	mac := hmac.New(sha256.New, i.subjectKey)
	mac.Write(fmt.Appendf(nil, "%d %s", req.GetDay(), subject))
	switch taken, err := i.store.TakeQuota(ctx, req.GetDay(), mac.Sum(nil)[:16], n, i.config.Quota); {
	case err != nil:
		return nil, retry.Unavailable(ctx, err)
	case !taken:
		return nil, connect.Errorf(connect.CodeResourceExhausted, "that would pass the quota of %d tokens a day", i.config.Quota)
	}
	res, err := key.Issue(req)
	if err != nil {
		return nil, connect.NewError(connect.CodeInvalidArgument, err.Error())
	}
	return res, nil
}

// authenticate returns whose quota a request draws on.
func (i *Issuer) authenticate(ctx context.Context, req *devicev1.IssueTokensRequest) (subject string, err error) {
	bearer := rpc.BearerToken(ctx)
	if i.config.Login != nil {
		return i.config.Login.subject(ctx, bearer, i.now())
	}
	switch enrols, err := i.store.Enrols(ctx, bearer, i.now()); {
	case err != nil:
		return "", retry.Unavailable(ctx, err)
	case !enrols:
		return "", connect.NewError(connect.CodeUnauthenticated, "the enrolment credential is not this server's, or has been revoked")
	}
	return string(req.GetInstallation()), nil
}
