// Package wire is a device's side of the protocol: it lists runs, gets tokens and
// uploads reports. The SDK and the virtual devices both speak through it.
package wire

import (
	"bytes"
	"context"
	"io"
	"net/http"
	"sync/atomic"

	"connectrpc.com/connect/v2"
	"connectrpc.com/connect/v2/connecthttp"
	"connectrpc.com/connect/v2/connectproto"

	"github.com/pawpaw-fa/pawpaw/internal/protocol/report"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/retry"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/rpc"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/runlist"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/token"
	devicev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/device/v1"
)

const (
	// MaxRuns bounds the work that one list can cause.
	MaxRuns = 1000
	// SmallResponse bounds every response but the list of runs.
	SmallResponse = 64 << 10
	// SpareTokens is how many more tokens a device gets than it needs. They let
	// most uploads happen long after it last said who it is.
	SpareTokens = 7
)

// A Conn is a way to the server that shares nothing with any other. Tokens must come
// by one that carries nothing else. It is safe for concurrent use.
type Conn struct {
	route   Route
	inner   *http.Client
	traffic *atomic.Int64
}

// Dial returns a way through client. It adds the bytes of every body to traffic, those of failed calls too.
func Dial(route Route, client *http.Client, traffic *atomic.Int64) *Conn {
	return &Conn{route, client, traffic}
}

// Close drops the connections that are kept open.
func (c *Conn) Close() { c.inner.CloseIdleConnections() }

// An exchange is the transport of one call.
type exchange struct {
	*Conn
	readLimit int
	status    atomic.Int32
}

func (e *exchange) client(bearer string, readLimit int) *connect.Client {
	metered := *e.inner
	metered.Transport, e.readLimit = e, readLimit
	// RoundTrip takes only the path from this address.
	return rpc.NewClient(&metered, "https://server", bearer, readLimit, connecthttp.WithCodecs(boundedCodec{connectproto.NewBinaryCodec()}))
}

func (e *exchange) RoundTrip(req *http.Request) (*http.Response, error) {
	defer req.Body.Close()
	body, err := io.ReadAll(req.Body)
	if err != nil {
		return nil, err
	}
	var res *http.Response
	if len(e.route.Relays) > 0 {
		res, err = e.relayed(req, body, e.readLimit)
	} else {
		res, err = e.direct(req, body)
	}
	if err == nil {
		e.status.Store(int32(res.StatusCode))
	}
	return res, err
}

// post sends one request, and counts both bodies.
func (c *Conn) post(ctx context.Context, url string, header http.Header, body []byte) (*http.Response, error) {
	req, err := http.NewRequestWithContext(ctx, http.MethodPost, url, bytes.NewReader(body))
	if err != nil {
		return nil, err
	}
	req.Header = header
	c.traffic.Add(int64(len(body)))
	res, err := c.inner.Transport.RoundTrip(req)
	if err == nil {
		res.Body = meteredBody{res.Body, c.traffic}
	}
	return res, err
}

type meteredBody struct {
	io.ReadCloser
	traffic *atomic.Int64
}

func (b meteredBody) Read(p []byte) (int, error) {
	n, err := b.ReadCloser.Read(p)
	b.traffic.Add(int64(n))
	return n, err
}

// List returns the first MaxRuns open runs, from a response of about limit bytes at most.
func (c *Conn) List(ctx context.Context, suite report.Suite, limit int64) (*devicev1.ListRunsResponse, error) {
	client := (&exchange{Conn: c}).client("", int(min(rpc.MaxRunListBytes, max(limit, SmallResponse))))
	list, err := devicev1.NewDeviceServiceClient(client).ListRuns(ctx, &devicev1.ListRunsRequest{Suite: uint32(suite)})
	if err != nil {
		return nil, err
	}
	// The bound keeps the arithmetic on a hostile server's time from overflowing.
	list.Now, list.Runs = min(max(list.GetNow(), 0), 1<<48), list.GetRuns()[:min(len(list.GetRuns()), MaxRuns)]
	return list, runlist.Unpack(list)
}

// Enrolment is who asks for tokens.
type Enrolment struct {
	Issuer       *token.Client
	Bearer       string
	Installation []byte
}

// Tokens gets one lot of a day's tokens: up to most, or up to least if the device's quota has no room for that.
func (c *Conn) Tokens(ctx context.Context, e Enrolment, day uint32, least, most int) ([]*devicev1.Token, error) {
	issuer := devicev1.NewIssuerServiceClient((&exchange{Conn: c}).client(e.Bearer, SmallResponse))
	least = min(least, token.MaxPerRequest)
	for n := min(most, token.MaxPerRequest); ; n = max(n/2, least) {
		tokens, err := e.Issuer.Fetch(day, n, func(req *devicev1.IssueTokensRequest) (*devicev1.IssueTokensResponse, error) {
			req.Installation = e.Installation
			return issuer.IssueTokens(ctx, req)
		})
		if n <= least || !retry.OverLimit(err) {
			return tokens, err
		}
	}
}
