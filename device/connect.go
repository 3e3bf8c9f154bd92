package device

import (
	"context"
	"fmt"
	"net/http"
	"reflect"

	"github.com/pawpaw-fa/pawpaw/internal/client/wire"
	devicev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/device/v1"
)

// listOn asks for the list on the uploads' connection, or on one of its own.
func (c *checkIn) listOn(ctx context.Context, shared bool) (*devicev1.ListRunsResponse, error) {
	if err := c.mayContinue(); err != nil {
		return nil, err
	}
	var conn *wire.Conn
	if shared {
		conn = c.shared()
	} else {
		conn = c.connect(c.listUse())
		defer conn.Close()
	}
	res, err := conn.List(ctx, c.terms.verifier.Suite(), c.bytesLeft())
	if err != nil {
		return nil, fmt.Errorf("listing the queries at %s: %w", c.terms.route(), err)
	}
	return res, nil
}

// shared returns the connection for uploads, which follows the route when a statement or a new day changes that.
func (c *checkIn) shared() *wire.Conn {
	if route := c.terms.route(); c.anonymous == nil || !reflect.DeepEqual(route, c.anonymousRoute) {
		c.hangUp()
		c.anonymous, c.anonymousRoute = c.connect(wire.AnyCall), route
	}
	return c.anonymous
}

func (c *checkIn) hangUp() {
	if c.anonymous != nil {
		c.anonymous.Close()
	}
}

func (c *checkIn) connect(use wire.Use) *wire.Conn {
	return wire.Dial(c.terms.route(), c.client(use), &c.traffic)
}

func (c *checkIn) client(use wire.Use) *http.Client {
	client := wire.NewClient(use)
	if c.config.Transport != nil {
		client.Transport = c.config.Transport()
	}
	return client
}
