package analyst

import (
	"context"
	"strings"

	"github.com/pawpaw-fa/pawpaw/internal/base/configfile"
	analystv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/analyst/v1"
)

// CreateToken returns the config of a new token, whose role is "viewer", "analyst"
// or "admin". The server cannot show the token again. It needs an admin.
func (c *Client) CreateToken(ctx context.Context, name, role string) (Config, error) {
	res, err := call(ctx, c, shortCall, c.service.CreateToken, &analystv1.CreateTokenRequest{Name: name, Role: role})
	if err != nil {
		return Config{}, err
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
