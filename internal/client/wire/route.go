package wire

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/http/httptrace"
	"net/url"
	"strings"
	"time"

	"github.com/pawpaw-fa/pawpaw/internal/base/hint"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/endpoint"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/ohttp"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/retry"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/rpc"
)

// A Route is where calls go. If it has Relays, they carry every call, and Addresses is never used.
type Route struct {
	Addresses, Relays []string
	// GatewayKey is what relayed calls are sealed to: a key configuration of RFC 9458, in hexadecimal.
	GatewayKey string
}

// Check reports what is wrong with a route.
func (r Route) Check() error {
	if len(r.places()) == 0 {
		return errors.New("there is no address of a server or of a relay")
	}
	for _, address := range r.Addresses {
		if err := rpc.CheckAddress(address); err != nil {
			return err
		}
	}
	for _, address := range r.Relays {
		if rpc.CheckAddress(address) != nil {
			return fmt.Errorf("the relay's address %q is not an https URL, or an http one on loopback", address)
		}
	}
	if len(r.Relays) > 0 {
		_, err := ohttp.ParseKey(r.GatewayKey)
		return hint.With(err, "copy `relay` from the device.json that `pawpaw serve --relay` writes")
	}
	return nil
}

func (r Route) places() []string {
	if len(r.Relays) > 0 {
		return r.Relays
	}
	return r.Addresses
}

// String names the places that calls go to, for an error.
func (r Route) String() string {
	if len(r.Relays) > 0 {
		return "the relay " + strings.Join(r.Relays, " or ")
	}
	return strings.Join(r.Addresses, " or ")
}

// SameHost reports whether two addresses name one host, at any port. On loopback, each port stands for a host.
func SameHost(a, b string) bool {
	host := func(address string) string {
		u, err := url.Parse(address)
		if err != nil {
			return ""
		} else if endpoint.IsLoopback(u.Hostname()) {
			return u.Host
		}
		return strings.ToLower(strings.TrimSuffix(u.Hostname(), "."))
	}
	return host(a) != "" && host(a) == host(b)
}

// first makes an attempt at each place in turn, until one is there. Nothing is remembered for the next call:
// a server that could steer one device to a second place could link its request for tokens to its upload.
func first(ctx context.Context, places []string, attempt func(ctx context.Context, place string) (*http.Response, error)) (*http.Response, error) {
	if len(places) == 1 {
		return attempt(ctx, places[0])
	}
	failures := []string{"no place answers"}
	for i, place := range places {
		hurried := ctx
		if i < len(places)-1 {
			hurried = hurry(ctx)
		}
		res, err := attempt(hurried, place)
		switch {
		case err == nil && !absent(res):
			return res, nil
		case err == nil:
			err = errors.Join(errors.New(res.Status), res.Body.Close())
		case ctx.Err() != nil:
			return nil, err
		}
		failures = append(failures, fmt.Sprintf("%s: %v", place, err))
	}
	return nil, errors.New(strings.Join(failures, "; "))
}

// hurry returns a context that ends if no connection is made in a quarter of the time that is left,
// so that a place that drops every packet leaves time for the next. Otherwise it ends with the call's own.
func hurry(ctx context.Context) context.Context {
	patience := 5 * time.Second
	if deadline, ok := ctx.Deadline(); ok {
		patience = min(patience, time.Until(deadline)/4)
	}
	ctx, cancel := context.WithCancelCause(ctx)
	// The timer starts with the search for a connection, because an app's own transport may report neither event.
	timer := time.AfterFunc(time.Hour, func() { cancel(errors.New("no connection was made in time")) })
	timer.Stop()
	return httptrace.WithClientTrace(ctx, &httptrace.ClientTrace{
		GetConn: func(string) { timer.Reset(patience) },
		GotConn: func(httptrace.GotConnInfo) { timer.Stop() },
	})
}

// absent reports whether a response plainly comes from something else than a server or a relay that works.
func absent(res *http.Response) bool {
	switch res.StatusCode {
	case http.StatusOK:
		return strings.HasPrefix(res.Header.Get("Content-Type"), "text/") // such as the page of a parked domain
	case http.StatusNotFound, http.StatusMethodNotAllowed, http.StatusGone, http.StatusMisdirectedRequest,
		http.StatusNotImplemented, http.StatusBadGateway, http.StatusGatewayTimeout:
		return true
	case http.StatusServiceUnavailable:
		return res.Header.Get(retry.Header) == ""
	}
	return res.StatusCode/100 == 3
}

// direct sends a call, whose URL has only its procedure, to the server itself.
func (c *Conn) direct(req *http.Request, body []byte) (*http.Response, error) {
	// The calls of one check-in share a deadline. To the millisecond, it would link an upload to the request for tokens.
	header := req.Header.Clone()
	header.Del("Connect-Timeout-Ms")
	return first(req.Context(), c.route.Addresses, func(ctx context.Context, address string) (*http.Response, error) {
		target, err := url.JoinPath(address, req.URL.Path)
		if err != nil {
			return nil, err
		}
		return c.post(ctx, target, header, body)
	})
}
