package forwarder

import (
	"bytes"
	"io"
	"net/http"
	"slices"
	"strconv"

	"connectrpc.com/connect/v2"
	"connectrpc.com/connect/v2/connecthttp"
	"google.golang.org/protobuf/proto"

	"github.com/pawpaw-fa/pawpaw/internal/protocol/retry"
	"github.com/pawpaw-fa/pawpaw/internal/server/limit"
	devicev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/device/v1"
)

const (
	binaryType = "application/proto"
	// maxQuickBytes is within what limit.Memory has charged before a body arrives.
	maxQuickBytes = limit.RequestCost / 2
)

var failures = connecthttp.NewErrorWriter()

// Quick answers a list or a small upload, as the SDK sends them, without the general machinery of a Connect
// handler. It leaves to next every other form of call, and any request that it cannot read.
func (f *Forwarder) Quick(next http.Handler) http.Handler {
	calls := map[string]func(http.ResponseWriter, *http.Request, []byte) (answered bool){
		devicev1.DeviceServiceListRunsProcedure: f.quickList,
		devicev1.DeviceServiceUploadProcedure:   f.quickUpload,
	}
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		call, small := calls[r.URL.Path], r.ContentLength >= 0 && r.ContentLength <= maxQuickBytes
		if call != nil && small && r.Method == http.MethodPost && r.Header.Get("Content-Type") == binaryType && r.Header.Get("Content-Encoding") == "" {
			body := make([]byte, r.ContentLength)
			if _, err := io.ReadFull(r.Body, body); err != nil {
				fail(w, r, connect.NewError(connect.CodeUnavailable, "the request did not arrive whole, or the server is busy"))
				return
			} else if call(w, r, body) {
				return
			}
			r.Body = io.NopCloser(bytes.NewReader(body))
		}
		next.ServeHTTP(w, r)
	})
}

func (f *Forwarder) quickList(w http.ResponseWriter, r *http.Request, body []byte) (answered bool) {
	var req devicev1.ListRunsRequest
	err := proto.Unmarshal(body, &req)
	suite, known := suiteOf(&req)
	if err != nil || !known {
		return false
	}
	if list, now, err := f.packed(r.Context()); err != nil {
		fail(w, r, retry.Unavailable(r.Context(), err))
	} else {
		answer(w, r, &devicev1.ListRunsResponse{Now: now.UnixMilli()}, list.encoded[suite])
	}
	return true
}

func (f *Forwarder) quickUpload(w http.ResponseWriter, r *http.Request, body []byte) (answered bool) {
	var req devicev1.UploadRequest
	if proto.Unmarshal(body, &req) != nil {
		return false
	}
	res, err := f.Upload(r.Context(), &req)
	if err != nil {
		fail(w, r, err)
		return true
	}
	if slices.Contains(res.GetReceipts(), devicev1.Receipt_RECEIPT_RETRY) {
		w.Header().Set(retry.Header, retry.Seconds)
	}
	answer(w, r, res, nil)
	return true
}

// answer sends a message and more of its fields, which are encoded already.
func answer(w http.ResponseWriter, r *http.Request, message proto.Message, more []byte) {
	encoded, err := proto.Marshal(message)
	if err != nil {
		fail(w, r, err)
		return
	}
	w.Header().Set("Content-Type", binaryType)
	w.Header().Set("Content-Length", strconv.Itoa(len(encoded)+len(more)))
	// A write fails only if the device has gone.
	_, _ = w.Write(encoded)
	_, _ = w.Write(more)
}

func fail(w http.ResponseWriter, r *http.Request, err error) {
	if connect.CodeOf(err) == connect.CodeUnavailable {
		w.Header().Set(retry.Header, retry.Seconds)
	}
	_ = failures.Write(w, r, err) // as in answer
}
