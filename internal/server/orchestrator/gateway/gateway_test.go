package gateway_test

import (
	"bytes"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/pawpaw-fa/pawpaw/internal/protocol/bhttp"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/ohttp"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/rpc"
	"github.com/pawpaw-fa/pawpaw/internal/server/limit"
	"github.com/pawpaw-fa/pawpaw/internal/server/orchestrator/gateway"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
	analystv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/analyst/v1"
	devicev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/device/v1"
)

var (
	secret = bytes.Repeat([]byte{9}, 32)
	key    = pawtest.Must(ohttp.NewPrivateKey(secret))
)

func newGateway(memory int64, devices http.HandlerFunc) http.Handler {
	return (&limit.Memory{Bytes: memory, Refused: func() {}}).Admit(gateway.Gateway{Key: key, Devices: devices})
}

func send(t *testing.T, g http.Handler, method, contentType string, body []byte) *httptest.ResponseRecorder {
	req, res := httptest.NewRequestWithContext(t.Context(), method, ohttp.GatewayPath, bytes.NewReader(body)), httptest.NewRecorder()
	req.Header.Set("Content-Type", contentType)
	req.Header.Set("Authorization", "the relay's")
	g.ServeHTTP(res, req)
	return res
}

// call wants a sealed response, which shows the relay nothing but its length.
func call(t *testing.T, g http.Handler, encoded []byte) bhttp.Response {
	t.Helper()
	sealed, exchange, err := key.Public.Seal(encoded)
	pawtest.OK(t, err)
	res := send(t, g, http.MethodPost, ohttp.RequestType, sealed)
	if res.Code != http.StatusOK || len(res.Header()) != 2 || res.Header().Get("Content-Type") != ohttp.ResponseType {
		t.Fatalf("the relay got %d %v", res.Code, res.Header())
	}
	return pawtest.Must(bhttp.ParseResponse(pawtest.Must(exchange.Open(res.Body.Bytes()))))
}

func request(method, path string, fields ...bhttp.Field) []byte {
	header := append(fields, bhttp.Field{Name: "content-type", Value: "application/proto"})
	return bhttp.Request{Method: method, Scheme: "https", Authority: "elsewhere.invalid", Path: path, Message: bhttp.Message{Header: header, Content: []byte("content")}}.Encode()
}

const upload = devicev1.DeviceServiceUploadProcedure

func TestOnlyTheThreeCallsAreServed(t *testing.T) {
	g := newGateway(1<<20, func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Set-Cookie", "a=b")
		w.WriteHeader(http.StatusAccepted)
		fmt.Fprintf(w, "%s%s%v %s", r.RemoteAddr, r.Host, r.Header, pawtest.Must(io.ReadAll(r.Body)))
	})
	for _, path := range []string{upload, devicev1.DeviceServiceListRunsProcedure, devicev1.IssuerServiceIssueTokensProcedure} {
		res := call(t, g, request("POST", path, bhttp.Field{Name: "cookie", Value: "a=b"}))
		if res.Status != http.StatusAccepted || len(res.Header) > 0 || string(res.Content) != "map[Authorization:[] Content-Type:[application/proto]] content" {
			t.Errorf("%s gets %d %v %s", path, res.Status, res.Header, res.Content)
		}
	}
	for want, requests := range map[int][][]byte{
		400: {nil, []byte("POST / HTTP/1.1")},
		404: {
			request("POST", analystv1.AnalystServiceSubmitQueryProcedure), request("GET", "/metrics"), request("GET", "/"), request("POST", ohttp.GatewayPath),
			request("POST", upload+"/../../metrics"), request("POST", upload+"?a=b"), request("POST", "http://elsewhere.invalid"+upload),
		},
		405: {request("GET", upload), request("CONNECT", upload)},
		415: {request("POST", upload, bhttp.Field{Name: "content-type", Value: "application/grpc"}), request("POST", upload, bhttp.Field{Name: "content-encoding", Value: "gzip"})},
		417: {request("POST", upload, bhttp.Field{Name: "expect", Value: "100-continue"})},
	} {
		for _, r := range requests {
			if res := call(t, g, r); res.Status != want {
				t.Errorf("%q gets %d, want %d", r, res.Status, want)
			}
		}
	}
}

func TestWhatCannotBeOpenedIsAnsweredInTheClear(t *testing.T) {
	g := newGateway(1<<20, func(http.ResponseWriter, *http.Request) { t.Error("a call was served") })
	stranger, _, err := pawtest.Must(ohttp.NewPrivateKey(make([]byte, 32))).Public.Seal(request("POST", upload))
	pawtest.OK(t, err)
	for _, c := range []struct {
		method, contentType string
		body                []byte
		status              int
		says                string
	}{
		{"GET", "", nil, 200, "\x00\x29" + string(key.Public.Config())},
		{"PUT", ohttp.RequestType, nil, 405, "POST"},
		{"POST", "application/proto", nil, 415, ohttp.RequestType},
		{"POST", ohttp.RequestType, stranger, 400, "#ohttp-key"},
		{"POST", ohttp.RequestType, make([]byte, 1<<20), 503, "busy"},
		{"POST", ohttp.RequestType, make([]byte, rpc.MaxUploadBytes+ohttp.MaxOverhead+1), 413, "too large"},
	} {
		if res := send(t, g, c.method, c.contentType, c.body); res.Code != c.status || !strings.Contains(res.Body.String(), c.says) {
			t.Errorf("got %d %q, want %d %q", res.Code, res.Body, c.status, c.says)
		}
	}
}

func TestAResponseTakesRoomUntilItIsSent(t *testing.T) {
	size := 0
	g := newGateway(1<<20, func(w http.ResponseWriter, _ *http.Request) { _, _ = w.Write(make([]byte, size)) })
	for _, size = range []int{900 << 10, 1 << 20, 900 << 10} {
		res := call(t, g, request("POST", upload))
		if busy := res.Status == http.StatusServiceUnavailable && res.Header.Get("retry-after") == "1"; busy != (size == 1<<20) || !busy && len(res.Content) != size {
			t.Errorf("a response of %d bytes comes as %d with %d", size, res.Status, len(res.Content))
		}
	}
}
