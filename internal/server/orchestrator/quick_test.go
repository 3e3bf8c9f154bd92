package orchestrator_test

import (
	"bytes"
	"io"
	"net/http"
	"testing"

	"google.golang.org/protobuf/proto"

	"github.com/pawpaw-fa/pawpaw/internal/protocol/rpc"
	"github.com/pawpaw-fa/pawpaw/internal/server/serve"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
	devicev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/device/v1"
)

// A request that states its length takes the quick way, and one in chunks goes to the Connect handler.
func TestTheQuickWayAnswersAsConnectDoes(t *testing.T) {
	t.Parallel()
	w := start(t, serve.Options{})
	task := w.open(counts)
	counted := w.report(task, "a")
	w.want(accepted, counted)
	encode := func(m proto.Message) []byte { return pawtest.Must(proto.Marshal(m)) }
	const list, upload = devicev1.DeviceServiceListRunsProcedure, devicev1.DeviceServiceUploadProcedure
	for name, c := range map[string]struct {
		path   string
		body   []byte
		status int
	}{
		"a list":           {list, nil, http.StatusOK},
		"a hybrid list":    {list, encode(&devicev1.ListRunsRequest{Suite: 2}), http.StatusOK},
		"an unknown suite": {list, encode(&devicev1.ListRunsRequest{Suite: 257}), http.StatusBadRequest},
		"a broken list":    {list, []byte{8}, http.StatusBadRequest},
		"an upload":        {upload, encode(w.batch(counted, counted, &devicev1.Report{})), http.StatusOK},
		"no token":         {upload, nil, http.StatusUnauthorized},
		"a broken upload":  {upload, []byte{10, 5}, http.StatusBadRequest},
		"too many reports": {upload, bytes.Repeat([]byte{10, 0}, rpc.MaxUploadReports+1), http.StatusTooManyRequests},
	} {
		post := func(chunked bool) string {
			req := pawtest.Must(http.NewRequestWithContext(t.Context(), http.MethodPost, w.Device.Address+c.path, bytes.NewReader(c.body)))
			if req.Header.Set("Content-Type", "application/proto"); chunked {
				req.Body, req.ContentLength, req.TransferEncoding = io.NopCloser(bytes.NewReader(c.body)), -1, []string{"chunked"}
			}
			res, err := rpc.NewHTTPClient(-1).Do(req)
			pawtest.OK(t, err)
			defer res.Body.Close()
			body := pawtest.Must(io.ReadAll(res.Body))
			if res.StatusCode != c.status {
				t.Errorf("%s: got %s: %s", name, res.Status, body)
			} else if c.path == list && c.status == http.StatusOK {
				var runs devicev1.ListRunsResponse
				if pawtest.OK(t, proto.Unmarshal(body, &runs)); len(runs.GetRuns()) != 1 || runs.GetNow() == 0 {
					t.Errorf("%s: got %v", name, &runs)
				}
				runs.Now = 0
				body = encode(&runs)
			}
			return res.Header.Get("Content-Type") + " " + res.Header.Get("Retry-After") + " " + string(body)
		}
		if quick, general := post(false), post(true); quick != general {
			t.Errorf("%s: got %q, and from Connect %q", name, quick, general)
		}
	}
}
