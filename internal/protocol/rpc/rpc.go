// Package rpc holds what Pawpaw's clients and servers share about HTTP.
package rpc

import (
	"context"
	"fmt"
	"net"
	"net/http"
	"net/url"
	"strings"
	"time"

	"connectrpc.com/connect/v2"
	"connectrpc.com/connect/v2/connecthttp"

	"github.com/pawpaw-fa/pawpaw/internal/protocol/endpoint"
)

// Limits on messages.
const (
	// MaxUploadBytes bounds one upload. It holds a few of the largest reports.
	MaxUploadBytes = 8 << 20
	// MaxUploadReports bounds the reports in one upload.
	MaxUploadReports = 1000
	// MaxRunListBytes bounds the list of runs that a device reads.
	MaxRunListBytes = 16 << 20
)

// NewHTTPClient returns a client with its own connections, of which it keeps up to idle open.
func NewHTTPClient(idle int) *http.Client {
	return &http.Client{
		Transport: &http.Transport{
			Proxy:               http.ProxyFromEnvironment,
			DialContext:         (&net.Dialer{Timeout: 10 * time.Second}).DialContext,
			TLSHandshakeTimeout: 10 * time.Second,
			IdleConnTimeout:     30 * time.Second,
			MaxIdleConnsPerHost: idle,
			ForceAttemptHTTP2:   true,
		},
		// A redirect could carry a credential to another host.
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
	}
}

// NewClient returns a client of the server at address. If token is not empty, every call carries it.
func NewClient(httpClient *http.Client, address, token string, readLimit int, options ...connecthttp.Option) *connect.Client {
	return connect.NewClient(endpoint.NewTransport(httpClient, address, readLimit, options...), func(next connect.ClientFunc) connect.ClientFunc {
		return func(ctx context.Context, spec connect.Spec) (connect.ClientStream, error) {
			if token != "" {
				var info *connect.CallInfo
				ctx, info = connect.NewClientContext(ctx)
				info.RequestHeader().Set("Authorization", "Bearer "+token)
			}
			return next(ctx, spec)
		}
	})
}

// BearerToken returns the token that a call carries, or "".
func BearerToken(ctx context.Context) string {
	info, ok := connect.CallInfoForServerContext(ctx)
	if !ok {
		return ""
	}
	scheme, token, _ := strings.Cut(info.RequestHeader().Get("Authorization"), " ")
	if !strings.EqualFold(scheme, "Bearer") {
		return ""
	}
	return token
}

// CheckAddress accepts an https URL, or an http one on loopback.
func CheckAddress(address string) error {
	u, err := url.Parse(address)
	switch {
	case err != nil || u.Host == "" || u.Scheme != "http" && u.Scheme != "https":
		return fmt.Errorf("the server's address %q is not an http or https URL", address)
	case u.Scheme == "http" && !endpoint.IsLoopback(u.Hostname()):
		return fmt.Errorf("the server's address %q needs https, because it is not on this machine", address)
	}
	return nil
}
