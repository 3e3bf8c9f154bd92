package wire

import (
	"crypto/tls"
	"net/http"

	"github.com/pawpaw-fa/pawpaw/internal/protocol/rpc"
)

// A Use is what a connection will carry.
type Use bool

const (
	// AnyCall is for tokens and uploads, and for a list that shares their connection.
	AnyCall Use = false
	// OneList is for the list of runs and nothing else.
	OneList Use = true
)

// NewClient returns a client with a connection of its own. It keeps no TLS session, which would link one connection to the next.
func NewClient(use Use) *http.Client {
	client := rpc.NewHTTPClient(1)
	transport := client.Transport.(*http.Transport)
	// A device makes one call at a time, and few. Setting up HTTP/2 would cost the server more than the calls do.
	transport.Protocols = new(http.Protocols)
	transport.Protocols.SetHTTP1(true)
	transport.TLSClientConfig = &tls.Config{MinVersion: tls.VersionTLS12}
	if use == OneList {
		// Anyone may ask for the list, so a recording of it holds nothing for a quantum computer to find.
		transport.TLSClientConfig.CurvePreferences = []tls.CurveID{tls.X25519, tls.CurveP256, tls.CurveP384, tls.CurveP521}
		transport.DisableKeepAlives = true
	}
	return client
}
