// Package rpc holds what Pawpaw's clients and servers share about HTTP.
package rpc

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/netip"
	"net/url"
	"strconv"
	"strings"
	"time"

	"connectrpc.com/connect/v2"
	"connectrpc.com/connect/v2/connecthttp"
)

// Limits on messages.
const (
	// MaxUploadBytes bounds one upload. It holds a few of the largest reports.
	MaxUploadBytes = 8 << 20
	// MaxUploadReports bounds the reports in one upload.
	MaxUploadReports = 1000
	// MaxRunListBytes bounds the list of runs that a device reads.
	MaxRunListBytes = 16 << 20
	// MaxResultBytes bounds a release or a result.
	MaxResultBytes = 2000 << 20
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
	transport := connecthttp.NewTransport(httpClient, strings.TrimRight(address, "/"),
		append(options, connecthttp.WithReadMaxBytes(readLimit), connecthttp.WithCompressors())...)
	return connect.NewClient(transport, func(next connect.ClientFunc) connect.ClientFunc {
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
	case u.Scheme == "http" && !IsLoopback(u.Hostname()):
		return fmt.Errorf("the server's address %q needs https, because it is not on this machine", address)
	}
	return nil
}

// IsLoopback reports whether a host name or address is this machine's loopback.
func IsLoopback(host string) bool {
	ip, err := netip.ParseAddr(host)
	return host == "localhost" || err == nil && ip.IsLoopback()
}

// Temporary reports whether a failed call is worth making again.
func Temporary(err error) bool {
	switch connect.CodeOf(err) {
	case connect.CodeUnauthenticated, connect.CodePermissionDenied, connect.CodeUnimplemented, connect.CodeNotFound,
		connect.CodeAlreadyExists, connect.CodeFailedPrecondition, connect.CodeResourceExhausted:
		return false
	case connect.CodeInvalidArgument:
		// The client gives this code itself to a response that was cut short.
		e, _ := errors.AsType[*connect.Error](err)
		return !e.IsRemote()
	default:
		return true
	}
}

const (
	// RetryAfter is the header in which a server asks for a delay.
	RetryAfter = "Retry-After"
	// RetrySeconds is the delay that it asks for.
	RetrySeconds = "1"
)

// AskToWait adds a retry delay to a call's response.
func AskToWait(ctx context.Context) {
	if info, ok := connect.CallInfoForServerContext(ctx); ok {
		info.ResponseHeader().Set(RetryAfter, RetrySeconds)
	}
}

// AskedDelay returns the delay that a call's response asked for, up to an hour, or zero.
func AskedDelay(info *connect.CallInfo) time.Duration {
	seconds, _ := strconv.Atoi(info.ResponseHeader().Get(RetryAfter)) // zero if there is none
	return time.Duration(min(max(seconds, 0), 3600)) * time.Second
}

// Unavailable answers a device when the database fails. The cause stays on the server.
func Unavailable(ctx context.Context, cause error) error {
	AskToWait(ctx)
	return connect.NewError(connect.CodeUnavailable, "the server's database is away or full").WithCause(cause)
}

// OverLimit reports whether a call was refused for its size or a quota.
func OverLimit(err error) bool {
	return err != nil && connect.CodeOf(err) == connect.CodeResourceExhausted
}
