// Package retry is how servers ask for a call to be made again, and how clients tell whether to. The enclave needs neither.
package retry

import (
	"context"
	"errors"
	"strconv"
	"time"

	"connectrpc.com/connect/v2"
)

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
	// Header is where a server asks for a delay.
	Header = "Retry-After"
	// Seconds is the delay that it asks for.
	Seconds = "1"
)

// AskToWait adds a retry delay to a call's response.
func AskToWait(ctx context.Context) {
	if info, ok := connect.CallInfoForServerContext(ctx); ok {
		info.ResponseHeader().Set(Header, Seconds)
	}
}

// AskedDelay returns the delay that a call's response asked for, up to an hour, or zero.
func AskedDelay(info *connect.CallInfo) time.Duration {
	seconds, _ := strconv.Atoi(info.ResponseHeader().Get(Header)) // zero if there is none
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
