package wire_test

import (
	"crypto/tls"
	"net/http"
	"net/http/httptest"
	"testing"

	"github.com/pawpaw-fa/pawpaw/internal/client/wire"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
)

func TestOnlyAListGoesWithoutMLKEMAndNoSessionIsResumed(t *testing.T) {
	server := httptest.NewUnstartedServer(http.NotFoundHandler())
	server.EnableHTTP2, server.TLS = true, &tls.Config{NextProtos: []string{"h2", "http/1.1"}}
	server.StartTLS()
	defer server.Close()
	for use, want := range map[wire.Use]tls.CurveID{wire.AnyCall: tls.X25519MLKEM768, wire.OneList: tls.X25519} {
		client := wire.NewClient(use)
		client.Transport.(*http.Transport).TLSClientConfig.RootCAs = server.Client().Transport.(*http.Transport).TLSClientConfig.RootCAs
		for range 2 {
			res, err := client.Do(pawtest.Must(http.NewRequestWithContext(t.Context(), http.MethodHead, server.URL, nil)))
			pawtest.OK(t, err)
			pawtest.OK(t, res.Body.Close())
			if res.TLS.CurveID != want || res.TLS.DidResume || res.ProtoMajor != 1 {
				t.Errorf("got %s over %v, resumed: %v; want a new session of %v", res.Proto, res.TLS.CurveID, res.TLS.DidResume, want)
			}
			client.CloseIdleConnections()
		}
	}
}
