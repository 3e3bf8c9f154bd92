package analyst

import (
	"context"

	analystv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/analyst/v1"
)

// PublishStatement has the server give devices a statement of the app's publisher. It needs an admin.
func (c *Client) PublishStatement(ctx context.Context, req *analystv1.PublishStatementRequest) (*analystv1.PublishStatementResponse, error) {
	return call(ctx, c, shortCall, c.service.PublishStatement, req)
}

// CreateIssuerKey returns a new issuer key, which the server uses from the day that a published statement names. It needs an admin.
func (c *Client) CreateIssuerKey(ctx context.Context) (string, error) {
	res, err := call(ctx, c, shortCall, c.service.CreateIssuerKey, &analystv1.CreateIssuerKeyRequest{})
	return res.GetKey(), err
}
