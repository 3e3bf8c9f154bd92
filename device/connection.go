package device

import (
	"context"
	"errors"
	"io"
	"net/http"
	"sync/atomic"

	"connectrpc.com/connect/v2"
	"connectrpc.com/connect/v2/connecthttp"
	"connectrpc.com/connect/v2/connectproto"
	"google.golang.org/protobuf/encoding/protowire"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"

	"github.com/pawpaw-fa/pawpaw/internal/protocol/rpc"
	recipev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/recipe/v1"
)

const (
	// smallResponse bounds every response but the list of runs.
	smallResponse = 64 << 10
	// maxParts bounds the fields in a response, and in the plans that one check-in
	// answers. A field of two bytes can take a hundred in memory.
	maxParts = 200_000
)

// A connection is a way to the server that shares nothing with any other.
type connection struct {
	address string
	inner   *http.Client
	traffic *atomic.Int64
}

func (c *checkIn) connect() *connection {
	client := rpc.NewHTTPClient(1)
	if c.config.Transport != nil {
		client.Transport = c.config.Transport()
	}
	return &connection{address: c.config.Server.Address, inner: client, traffic: &c.traffic}
}

func (c *connection) close() { c.inner.CloseIdleConnections() }

func (c *connection) client(bearer string, readLimit int) *connect.Client {
	metered := *c.inner
	metered.Transport = c
	return rpc.NewClient(&metered, c.address, bearer, readLimit, connecthttp.WithCodecs(boundedCodec{connectproto.NewBinaryCodec()}))
}

// RoundTrip counts the bodies against the quota, those of failed calls too.
func (c *connection) RoundTrip(req *http.Request) (*http.Response, error) {
	c.traffic.Add(max(req.ContentLength, 0))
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

// boundedCodec refuses a message of more than maxParts before decoding it.
type boundedCodec struct{ connect.Codec }

func (boundedCodec) UnmarshalRead(_ context.Context, src io.Reader, into any) error {
	encoded, err := io.ReadAll(src)
	if err != nil {
		return err
	}
	m, ok := into.(proto.Message)
	if !ok || countParts(encoded, m.ProtoReflect().Descriptor(), maxParts) > maxParts {
		return errors.New("the response has too many parts")
	}
	return proto.Unmarshal(encoded, m)
}

// countParts counts an encoded message's fields at every depth, and stops once
// past limit. It leaves malformed bytes for the decoder to refuse.
func countParts(encoded []byte, message protoreflect.MessageDescriptor, limit int) (parts int) {
	for len(encoded) > 0 && parts <= limit {
		number, kind, tag := protowire.ConsumeTag(encoded)
		if tag < 0 {
			break
		}
		size := protowire.ConsumeFieldValue(number, kind, encoded[tag:])
		if size < 0 {
			break
		}
		parts++
		if field := message.Fields().ByNumber(number); field != nil && kind == protowire.BytesType {
			inner := field.Message()
			if field.FullName() == "pawpaw.plan.v1.Plan.recipe" {
				inner = new(recipev1.Recipe).ProtoReflect().Descriptor()
			}
			if content, _ := protowire.ConsumeBytes(encoded[tag:]); inner != nil {
				parts += countParts(content, inner, limit-parts)
			}
		}
		encoded = encoded[tag+size:]
	}
	return parts
}
