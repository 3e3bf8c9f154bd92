package serve_test

import (
	"net/http"
	"testing"

	"github.com/pawpaw-fa/pawpaw/internal/server/orchestrator"
	"github.com/pawpaw-fa/pawpaw/internal/server/serve"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
)

func TestEveryPageIsBehindTheRateLimit(t *testing.T) {
	server := pawtest.Must(serve.Start(t.Context(), serve.Options{Dir: t.TempDir(), Tuning: orchestrator.Tuning{RequestRate: 1}}))
	defer func() { pawtest.OK(t, server.Close()) }()
	for _, path := range []string{"/", "/metrics", "/pawpaw.device.v1.DeviceService/Upload"} {
		pawtest.Eventually(t, path+" is refused", func() bool {
			request := pawtest.Must(http.NewRequestWithContext(t.Context(), http.MethodGet, "http://"+server.Addr.String()+path, nil))
			response, err := http.DefaultTransport.RoundTrip(request)
			pawtest.OK(t, err)
			defer response.Body.Close()
			return response.StatusCode == http.StatusTooManyRequests
		})
	}
}
