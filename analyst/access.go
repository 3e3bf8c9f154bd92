package analyst

import (
	"context"
	"errors"
	"strings"
	"time"

	"google.golang.org/protobuf/types/known/durationpb"

	"github.com/pawpaw-fa/pawpaw/internal/base/configfile"
	analystv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/analyst/v1"
)

// CreateToken returns the config of a new token, whose role is "viewer", "analyst"
// or "admin". The server cannot show the token again. It needs an admin.
// If this client's token expires, the new one ends no later.
func (c *Client) CreateToken(ctx context.Context, name, role string) (Config, error) {
	return c.createToken(ctx, &analystv1.CreateTokenRequest{Name: name, Role: role})
}

// CreateExpiringToken is CreateToken for a token that stops working after some time, as do its sessions in the console.
func (c *Client) CreateExpiringToken(ctx context.Context, name, role string, expiresIn time.Duration) (Config, error) {
	return c.createToken(ctx, &analystv1.CreateTokenRequest{Name: name, Role: role, ExpiresIn: durationpb.New(expiresIn)})
}

func (c *Client) createToken(ctx context.Context, req *analystv1.CreateTokenRequest) (Config, error) {
	res, err := call(ctx, c, shortCall, c.service.CreateToken, req)
	if err != nil {
		return Config{}, err
	}
	if req.GetExpiresIn() != nil && res.GetExpires() == nil {
		return Config{}, errors.Join(errors.New("the server is too old to let a token expire\nhint: upgrade every node first"), c.RevokeToken(ctx, req.GetName()))
	}
	return Config{Version: configfile.Version, Address: c.address, Token: res.GetSecret()}, nil
}

// Tokens lists the tokens by name. It needs an admin.
func (c *Client) Tokens(ctx context.Context) ([]*analystv1.Token, error) {
	res, err := call(ctx, c, shortCall, c.service.ListTokens, &analystv1.ListTokensRequest{})
	return res.GetTokens(), err
}

// RevokeToken ends a token and its sessions in the console. It needs another admin than that token's.
func (c *Client) RevokeToken(ctx context.Context, name string) error {
	_, err := call(ctx, c, shortCall, c.service.RevokeToken, &analystv1.RevokeTokenRequest{Name: name})
	return err
}

// AddEnrolment returns a new credential for an app's device.json. The server cannot show it again. It needs an admin.
func (c *Client) AddEnrolment(ctx context.Context, name string) (string, error) {
	res, err := call(ctx, c, shortCall, c.service.AddEnrolment, &analystv1.AddEnrolmentRequest{Name: name})
	return res.GetSecret(), err
}

// ReinstateEnrolment accepts again a credential that apps hold, after it was revoked or a restore lost it. It needs an admin.
func (c *Client) ReinstateEnrolment(ctx context.Context, name, credential string) error {
	if credential == "" {
		return errors.New("the credential to reinstate is empty")
	}
	_, err := call(ctx, c, shortCall, c.service.AddEnrolment, &analystv1.AddEnrolmentRequest{Name: name, Secret: credential})
	return err
}

// Enrolments lists the credentials with which devices get upload tokens, oldest first. It needs an admin.
func (c *Client) Enrolments(ctx context.Context) ([]*analystv1.Enrolment, error) {
	res, err := call(ctx, c, shortCall, c.service.ListEnrolments, &analystv1.ListEnrolmentsRequest{})
	return res.GetEnrolments(), err
}

// RevokeEnrolment gives no more upload tokens to the apps that hold a credential. It needs an admin.
func (c *Client) RevokeEnrolment(ctx context.Context, name string) error {
	_, err := call(ctx, c, shortCall, c.service.RevokeEnrolment, &analystv1.RevokeEnrolmentRequest{Name: name})
	return err
}

// AcceptIdentity gives up the apps that pin keys which the server no longer has, and returns what had changed. It needs an admin.
func (c *Client) AcceptIdentity(ctx context.Context) ([]string, error) {
	res, err := call(ctx, c, shortCall, c.service.AcceptIdentity, &analystv1.AcceptIdentityRequest{})
	if err != nil {
		return nil, err
	}
	return res.GetAccepted(), nil
}

// Audit returns up to 1,000 entries of the audit log, newest first. If before is
// not zero, they are those with a lower number. It needs an admin.
func (c *Client) Audit(ctx context.Context, before uint64) ([]*analystv1.AuditEntry, error) {
	res, err := call(ctx, c, shortCall, c.service.ListAudit, &analystv1.ListAuditRequest{Before: before})
	return res.GetEntries(), err
}

// ConsoleLink returns a link that signs in to the console as this client's token. It works once, within an hour.
func (c *Client) ConsoleLink(ctx context.Context) (string, error) {
	res, err := call(ctx, c, shortCall, c.service.CreateTicket, &analystv1.CreateTicketRequest{})
	if err != nil {
		return "", err
	}
	return strings.TrimRight(c.address, "/") + res.GetPath(), nil
}
