package limit

import (
	"errors"
	"io"
	"net/http"
	"strconv"
	"sync/atomic"
	"time"

	"connectrpc.com/connect/v2"

	"github.com/pawpaw-fa/pawpaw/internal/protocol/retry"
)

// DefaultInFlightBytes lets about 4,000 small requests be under way.
const DefaultInFlightBytes = 128 << 20

// RequestCost stands for a request's goroutine, buffers and headers.
const RequestCost = 32 << 10

// ErrBusy is what reading a body gives once the memory is used up.
var ErrBusy = connect.NewError(connect.CodeUnavailable, "the server is busy")

// Memory bounds what the requests under way may hold.
type Memory struct {
	Bytes int64
	// Refused is called for each request that is turned away.
	Refused func()

	used atomic.Int64
}

// Admit turns requests away while those under way fill Bytes. A body is
// charged as it arrives, so that a slow sender holds only what it has sent.
func (m *Memory) Admit(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		body := &chargedBody{ReadCloser: r.Body, memory: m, header: w.Header()}
		defer func() { m.used.Add(-body.charged) }()
		if !body.charge(RequestCost) {
			Busy(w)
			return
		}
		r.Body = body
		next.ServeHTTP(w, r)
	})
}

// Busy asks a client to try again. Connect and gRPC clients both read its status as UNAVAILABLE.
func Busy(w http.ResponseWriter) {
	w.Header().Set(retry.Header, retry.Seconds)
	http.Error(w, ErrBusy.Message(), http.StatusServiceUnavailable)
}

// Charge adds n bytes to what a request holds until it ends, and reports whether they fit. Admit must have let it in.
func Charge(r *http.Request, n int) bool {
	body, admitted := r.Body.(*chargedBody)
	return admitted && body.charge(n)
}

// ReadBody returns a body of at most limit bytes. Otherwise it answers the request, and returns false.
func ReadBody(w http.ResponseWriter, r *http.Request, limit int64) (body []byte, ok bool) {
	var err error
	if r.ContentLength <= limit {
		body, err = io.ReadAll(io.LimitReader(r.Body, limit+1))
	}
	switch {
	case r.ContentLength > limit || int64(len(body)) > limit:
		http.Error(w, "the request is too large", http.StatusRequestEntityTooLarge)
	case errors.Is(err, ErrBusy):
		Busy(w)
	case err != nil:
		http.Error(w, "the request did not arrive whole", http.StatusRequestTimeout)
	default:
		return body, true
	}
	return nil, false
}

// WriteBody answers with bytes that are charged to the request, and so gives a slow reader only as long as a slow sender.
func WriteBody(w http.ResponseWriter, contentType string, body []byte) {
	w.Header().Set("Content-Type", contentType)
	w.Header().Set("Content-Length", strconv.Itoa(len(body)))
	// Each fails only if the client has gone. The server clears the deadline for the connection's next request.
	_ = http.NewResponseController(w).SetWriteDeadline(time.Now().Add(2 * time.Minute))
	_, _ = w.Write(body)
}

type chargedBody struct {
	io.ReadCloser
	memory  *Memory
	header  http.Header
	charged int64
}

func (b *chargedBody) charge(n int) bool {
	if b.charged += int64(n); b.memory.used.Add(int64(n)) <= b.memory.Bytes {
		return true
	}
	b.memory.Refused()
	return false
}

func (b *chargedBody) Read(p []byte) (int, error) {
	n, err := b.ReadCloser.Read(p)
	if n > 0 && !b.charge(n) {
		b.header.Set(retry.Header, retry.Seconds)
		return 0, ErrBusy
	}
	return n, err
}
