// Package relay passes Oblivious HTTP (RFC 9458) from devices to one gateway. It sees who
// calls but not what they say, and the gateway sees the reverse. It keeps and logs no address.
package relay

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"net/url"
	"strings"
	"sync/atomic"
	"time"

	"github.com/pawpaw-fa/pawpaw/internal/base/hint"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/ohttp"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/retry"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/rpc"
	"github.com/pawpaw-fa/pawpaw/internal/server/cors"
	"github.com/pawpaw-fa/pawpaw/internal/server/limit"
)

const (
	// DefaultRequestRate is for one address in a second. A mobile carrier puts many devices behind one.
	DefaultRequestRate = 1000
	// DefaultMaxRequestBytes lets through the largest upload that a server takes.
	DefaultMaxRequestBytes = rpc.MaxUploadBytes + ohttp.MaxOverhead

	maxResponseBytes = rpc.MaxRunListBytes + ohttp.MaxOverhead
	gatewayPatience  = time.Minute
	idleConnections  = 256
)

// Config needs Gateway. Each limit has a default.
type Config struct {
	// Gateway is the server's address, with or without the gateway's path.
	Gateway string
	// AllowOrigins are the origins of web pages that may call, such as https://app.example.com, or "*" for all.
	AllowOrigins []string
	// BehindProxy says that X-Forwarded-For names the sender.
	BehindProxy                    bool
	RequestRate                    uint32
	MaxRequestBytes, InFlightBytes int64
}

// A Relay is an http.Handler.
type Relay struct {
	http.Handler
	gateway         string
	maxRequestBytes int64
	// client is for all devices, so that a connection to the gateway stands for none of them.
	client *http.Client
	log    *slog.Logger
	// warned is the minute of the last warning.
	warned atomic.Int64
}

// New returns a relay that takes a POST at any path, and answers GET /healthz.
func New(c Config, log *slog.Logger) (*Relay, error) {
	if err := rpc.CheckAddress(c.Gateway); err != nil {
		return nil, hint.With(err, "--gateway is the address of the Pawpaw server, such as https://fa.example.com")
	}
	gateway, err := url.JoinPath(strings.TrimSuffix(c.Gateway, ohttp.GatewayPath), ohttp.GatewayPath)
	if err != nil {
		return nil, err
	}
	pages, err := cors.New(c.AllowOrigins, log)
	if err != nil {
		return nil, err
	}
	r := &Relay{gateway: gateway, maxRequestBytes: cmp.Or(c.MaxRequestBytes, DefaultMaxRequestBytes), client: rpc.NewHTTPClient(idleConnections), log: log}
	r.client.Transport.(*http.Transport).DisableCompression = true
	r.client.Transport.(*http.Transport).MaxResponseHeaderBytes = limit.RequestCost
	memory := &limit.Memory{Bytes: cmp.Or(c.InFlightBytes, limit.DefaultInFlightBytes), Refused: func() { r.warn("requests are turned away: they fill --max-in-flight") }}
	mux := http.NewServeMux()
	mux.HandleFunc("GET /healthz", func(w http.ResponseWriter, _ *http.Request) { fmt.Fprintln(w, "ok") })
	// The limit exempts the paths of health checks, so no request is passed on from them.
	mux.Handle("POST /healthz", http.NotFoundHandler())
	mux.Handle("POST /readyz", http.NotFoundHandler())
	mux.Handle("POST /", memory.Admit(http.HandlerFunc(r.pass)))
	limited := limit.Rate(mux, cmp.Or(c.RequestRate, DefaultRequestRate), c.BehindProxy, func() { r.warn("requests are turned away: an address is over --max-request-rate") })
	r.Handler = pages.Handler(limited, func(path string) bool { return path != "/healthz" && path != "/readyz" })
	return r, nil
}

// Close drops the connections to the gateway.
func (r *Relay) Close() error {
	r.client.CloseIdleConnections()
	return nil
}

// warn logs once a minute at most, so that the log is no record of requests.
func (r *Relay) warn(message string) {
	if minute := time.Now().Unix() / 60; r.warned.Swap(minute) != minute {
		r.log.Warn(message)
	}
}

// pass holds each body whole before it sends it on. So the gateway cannot time a device's link, and a slow device holds no connection to it.
func (r *Relay) pass(w http.ResponseWriter, req *http.Request) {
	if req.Header.Get("Content-Type") != ohttp.RequestType {
		http.Error(w, "a relay takes "+ohttp.RequestType, http.StatusUnsupportedMediaType)
		return
	}
	sealed, ok := limit.ReadBody(w, req, r.maxRequestBytes)
	if !ok {
		return
	}
	answer, err := r.ask(sealed, func(n int) bool { return limit.Charge(req, n) }) //nolint:contextcheck // see ask
	// Nothing of the gateway's own goes back but a sealed body, since a header or a rare status could mark the device.
	switch {
	case err == nil:
		limit.WriteBody(w, ohttp.ResponseType, answer)
	case errors.Is(err, limit.ErrBusy):
		limit.Busy(w)
	case errors.Is(err, errTooLarge):
		http.Error(w, err.Error(), http.StatusRequestEntityTooLarge)
	case errors.Is(err, ohttp.ErrRequest):
		http.Error(w, err.Error(), http.StatusBadRequest)
	default:
		r.warn("the gateway fails: " + err.Error())
		http.Error(w, "the gateway does not answer", http.StatusBadGateway)
	}
}

var errTooLarge = errors.New("the request is too large for the gateway")

// ask goes on if the device hangs up, which would otherwise tell the gateway when the device's time ran out.
func (r *Relay) ask(sealed []byte, charge func(n int) bool) ([]byte, error) {
	ctx, cancel := context.WithTimeout(context.Background(), gatewayPatience)
	defer cancel()
	req, err := http.NewRequestWithContext(ctx, http.MethodPost, r.gateway, bytes.NewReader(sealed))
	if err != nil {
		return nil, err
	}
	req.Header = http.Header{"Content-Type": {ohttp.RequestType}, "User-Agent": {""}}
	res, err := r.client.Do(req)
	if err != nil {
		return nil, err
	}
	defer res.Body.Close()
	switch status := res.StatusCode; {
	case status == http.StatusOK && res.Header.Get("Content-Type") == ohttp.ResponseType:
		return readCharged(res.Body, charge)
	case status == http.StatusTooManyRequests || status == http.StatusServiceUnavailable && res.Header.Get(retry.Header) != "":
		return nil, limit.ErrBusy
	case status == http.StatusRequestEntityTooLarge:
		return nil, errTooLarge
	case status == http.StatusBadRequest || status == http.StatusUnprocessableEntity:
		return nil, ohttp.ErrRequest
	}
	return nil, fmt.Errorf("%s answered %d, and not with %s", r.gateway, res.StatusCode, ohttp.ResponseType)
}

// readCharged reads the first part for free, as the gateway writes it, so that a receipt is never lost for want of room.
func readCharged(body io.Reader, charge func(n int) bool) ([]byte, error) {
	const part = limit.RequestCost / 2
	var all bytes.Buffer
	for {
		switch n, err := all.ReadFrom(io.LimitReader(body, part)); {
		case all.Len() > maxResponseBytes:
			return nil, errors.New("its response is too large")
		case err != nil || n < part:
			return all.Bytes(), err
		case !charge(part):
			return nil, limit.ErrBusy
		}
	}
}
