package endpoint_test

import (
	"log/slog"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/pawpaw-fa/pawpaw/internal/protocol/endpoint"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
)

func TestAPanicIsLoggedByItsPlaceAlone(t *testing.T) {
	var log strings.Builder
	server := httptest.NewUnstartedServer(nil)
	server.Config = endpoint.NewServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) { panic("a device's key") }), slog.New(slog.NewTextHandler(&log, nil)))
	server.Start()
	if res, err := server.Client().Do(pawtest.Must(http.NewRequestWithContext(t.Context(), http.MethodGet, server.URL, nil))); err == nil {
		t.Errorf("got an answer: %v", res.Body.Close())
	}
	server.Close()
	if text := log.String(); !strings.Contains(text, "socket_test.go:") || strings.Contains(text, "key") || strings.Contains(text, "127.0.0.1") {
		t.Errorf("the log is %q", text)
	}
}
