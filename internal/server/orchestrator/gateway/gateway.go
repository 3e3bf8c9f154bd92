// Package gateway takes devices' calls as Oblivious HTTP (RFC 9458), from a relay that hides their addresses.
// It hands each to this node's own handler, and never makes a connection.
package gateway

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"github.com/pawpaw-fa/pawpaw/internal/protocol/bhttp"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/ohttp"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/retry"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/rpc"
	"github.com/pawpaw-fa/pawpaw/internal/server/limit"
	devicev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/device/v1"
)

var calls = []string{devicev1.DeviceServiceListRunsProcedure, devicev1.IssuerServiceIssueTokensProcedure, devicev1.DeviceServiceUploadProcedure}

// IsCall reports whether a path is that of one of the three calls that devices make.
func IsCall(path string) bool { return slices.Contains(calls, path) }

// A Gateway must be behind limit.Memory.Admit.
type Gateway struct {
	Key *ohttp.PrivateKey
	// Devices serves the three calls.
	Devices http.Handler
}

// ServeHTTP answers in the clear only what it cannot open.
func (g Gateway) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	switch {
	case r.Method == http.MethodGet:
		// This is for people who check a device.json. A device that asked could be given a key of its own.
		config := g.Key.Public.Config()
		limit.WriteBody(w, ohttp.KeysType, append(binary.BigEndian.AppendUint16(nil, uint16(len(config))), config...))
	case r.Method != http.MethodPost:
		w.Header().Set("Allow", "GET, POST")
		http.Error(w, "a gateway takes POST", http.StatusMethodNotAllowed)
	case r.Header.Get("Content-Type") != ohttp.RequestType:
		http.Error(w, "a gateway takes "+ohttp.RequestType, http.StatusUnsupportedMediaType)
	default:
		if sealed, ok := limit.ReadBody(w, r, rpc.MaxUploadBytes+ohttp.MaxOverhead); ok {
			g.exchange(w, r, sealed)
		}
	}
}

func (g Gateway) exchange(w http.ResponseWriter, r *http.Request, sealed []byte) {
	encoded, exchange, err := g.Key.Open(sealed)
	if err != nil {
		w.Header().Set("Content-Type", "application/problem+json")
		w.WriteHeader(http.StatusBadRequest)
		fmt.Fprintf(w, `{"type":"https://iana.org/assignments/http-problem-types#ohttp-key","title":%q}`, ohttp.ErrRequest)
		return
	}
	inner := &recorder{outer: r, header: http.Header{}}
	g.call(inner, r, encoded)
	if sealed, err = exchange.Seal(inner.response().Encode()); err != nil {
		http.Error(w, "the response cannot be sealed", http.StatusInternalServerError)
		return
	}
	limit.WriteBody(w, ohttp.ResponseType, sealed)
}

// call makes a request that has nothing of the outer one but its lifetime. The scheme and authority are not used.
func (g Gateway) call(w http.ResponseWriter, outer *http.Request, encoded []byte) {
	call, err := bhttp.ParseRequest(encoded)
	switch contentType := call.Header.Get("content-type"); {
	case err != nil:
		http.Error(w, err.Error(), http.StatusBadRequest)
	case !IsCall(call.Path):
		http.Error(w, "the gateway serves only the calls of devices", http.StatusNotFound)
	case call.Method != http.MethodPost:
		http.Error(w, "a call is a POST", http.StatusMethodNotAllowed)
	case call.Header.Get("expect") != "":
		http.Error(w, "a sealed request cannot wait for an interim response", http.StatusExpectationFailed)
	case contentType != "application/proto" && contentType != "application/json" || call.Header.Get("content-encoding") != "":
		http.Error(w, "a call is application/proto or application/json, and is not compressed", http.StatusUnsupportedMediaType)
	default:
		r := &http.Request{
			Method: call.Method, URL: &url.URL{Path: call.Path}, ProtoMajor: 1, ProtoMinor: 1,
			Header:        http.Header{"Content-Type": {contentType}, "Authorization": {call.Header.Get("authorization")}},
			ContentLength: int64(len(call.Content)), Body: io.NopCloser(bytes.NewReader(call.Content)),
		}
		g.Devices.ServeHTTP(w, r.WithContext(outer.Context()))
	}
}

// A recorder holds the response until it is sealed. Devices that call directly share one
// copy of the list of runs, but here each has its own, so the bytes are charged.
type recorder struct {
	outer  *http.Request
	header http.Header
	status int
	body   []byte
	full   bool
}

func (r *recorder) Header() http.Header { return r.header }

func (r *recorder) WriteHeader(status int) { r.status = cmp.Or(r.status, status) }

func (r *recorder) Write(p []byte) (int, error) {
	// What a request is charged at its start covers a small response, so that a receipt is never lost for want of room.
	if r.full = r.full || len(r.body)+len(p) > limit.RequestCost/2 && !limit.Charge(r.outer, len(p)); r.full {
		return 0, limit.ErrBusy
	}
	r.body = append(r.body, p...)
	return len(p), nil
}

func (r *recorder) response() bhttp.Response {
	if r.full {
		*r = recorder{header: http.Header{}}
		limit.Busy(r)
	}
	res := bhttp.Response{Status: cmp.Or(r.status, http.StatusOK), Message: bhttp.Message{Content: r.body}}
	for _, name := range []string{"Content-Type", retry.Header} {
		if value := r.header.Get(name); value != "" {
			res.Header = append(res.Header, bhttp.Field{Name: strings.ToLower(name), Value: value})
		}
	}
	return res
}
