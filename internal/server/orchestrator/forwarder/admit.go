package forwarder

import (
	"io"
	"net/http"

	"connectrpc.com/connect/v2"

	"github.com/pawpaw-fa/pawpaw/internal/protocol/retry"
)

// DefaultInFlightBytes lets about 4,000 small requests be under way.
const DefaultInFlightBytes = 128 << 20

// requestCost stands for a request's goroutine, buffers and headers.
const requestCost = 32 << 10

var errBusy = connect.NewError(connect.CodeUnavailable, "the server is busy")

// Admit turns requests away while those under way fill InFlightBytes. A body is
// charged as it arrives, so that a slow sender holds only what it has sent.
func (f *Forwarder) Admit(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		body := &chargedBody{ReadCloser: r.Body, forwarder: f, header: w.Header()}
		defer func() { f.inFlight.Add(-body.charged) }()
		if !body.charge(requestCost) {
			// Connect and gRPC clients both read this status as UNAVAILABLE.
			http.Error(w, errBusy.Message(), http.StatusServiceUnavailable)
			return
		}
		r.Body = body
		next.ServeHTTP(w, r)
	})
}

type chargedBody struct {
	io.ReadCloser
	forwarder *Forwarder
	header    http.Header
	charged   int64
}

func (b *chargedBody) charge(n int) bool {
	if b.charged += int64(n); b.forwarder.inFlight.Add(int64(n)) <= b.forwarder.InFlightBytes {
		return true
	}
	b.forwarder.Metrics.Overloads.Inc()
	b.header.Set(retry.Header, retry.Seconds)
	return false
}

func (b *chargedBody) Read(p []byte) (int, error) {
	n, err := b.ReadCloser.Read(p)
	if n > 0 && !b.charge(n) {
		return 0, errBusy
	}
	return n, err
}
