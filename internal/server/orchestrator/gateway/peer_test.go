package gateway_test

// These tests pair each of our ends with OpenPCC's Oblivious HTTP and Binary HTTP, which share no code with ours.

import (
	"bytes"
	"crypto/rand"
	"errors"
	"io"
	"net/http"
	"net/http/httptest"
	"sync/atomic"
	"testing"

	"github.com/cloudflare/circl/hpke"
	theirs "github.com/openpcc/bhttp"
	"github.com/openpcc/twoway"
	"google.golang.org/protobuf/proto"

	"github.com/pawpaw-fa/pawpaw/internal/client/wire"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/ohttp"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/report"
	"github.com/pawpaw-fa/pawpaw/internal/server/serve"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest/servertest"
	devicev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/device/v1"
)

var (
	suite                       = hpke.NewSuite(hpke.KEM_X25519_HKDF_SHA256, hpke.KDF_HKDF_SHA256, hpke.AEAD_AES128GCM)
	scheme                      = hpke.KEM_X25519_HKDF_SHA256.Scheme()
	requestLabel, responseLabel = []byte("message/bhttp request"), []byte("message/bhttp response")
)

func TestAnIndependentClientCallsOurServerThroughOurRelay(t *testing.T) {
	s, _ := servertest.StartRelayed(t, "CREATE TABLE t (n INTEGER)", serve.Options{})
	s.Submit("{name: q, query: {onDeviceQuery: SELECT 1 FROM t}, privacy: {centralDP: {epsilon: 1}}}")
	config := pawtest.Must(ohttp.ParseKey(s.Device.Relay.GatewayKey)).Config()
	sender := pawtest.Must(twoway.NewRequestSender(suite, config[0], pawtest.Must(scheme.UnmarshalBinaryPublicKey(config[3:35])), rand.Reader))
	body := pawtest.Must(proto.Marshal(&devicev1.ListRunsRequest{Suite: uint32(report.SuiteHybrid)}))
	// Their encoder gives a body of unknown length the indeterminate form.
	for known, content := range map[bool]io.Reader{true: bytes.NewReader(body), false: io.MultiReader(bytes.NewReader(body))} {
		inner := pawtest.Must(http.NewRequestWithContext(t.Context(), http.MethodPost, "https://fa.example"+devicev1.DeviceServiceListRunsProcedure, content))
		inner.Header.Set("Content-Type", "application/proto")
		message := pawtest.Must((&theirs.RequestEncoder{PadToMultipleOf: 256, MaxEncodedChunkLen: 2}).EncodeRequest(inner))
		if message.IsKnownLength() != known {
			t.Errorf("the request's length is known: %t", !known)
		}
		sealer := pawtest.Must(sender.NewRequestSealer(message, requestLabel))
		outer := pawtest.Must(http.NewRequestWithContext(t.Context(), http.MethodPost, s.Device.Relay.Address, sealer))
		outer.Header.Set("Content-Type", ohttp.RequestType)
		res, err := http.DefaultClient.Do(outer)
		pawtest.OK(t, err)
		answer, err := new(theirs.ResponseDecoder).DecodeResponse(t.Context(), pawtest.Must(sealer.NewResponseOpener(res.Body, responseLabel)))
		pawtest.OK(t, err)
		var list devicev1.ListRunsResponse
		pawtest.OK(t, proto.Unmarshal(pawtest.Must(io.ReadAll(answer.Body)), &list))
		if runs := list.GetRuns(); answer.StatusCode != http.StatusOK || len(runs) != 1 || runs[0].GetKeys()[0].GetSuite() != uint32(report.SuiteHybrid) {
			t.Errorf("got %s and %v", answer.Status, &list)
		}
		pawtest.OK(t, errors.Join(answer.Body.Close(), res.Body.Close()))
	}
}

func TestOurClientCallsAnIndependentGateway(t *testing.T) {
	receiver := pawtest.Must(twoway.NewRequestReceiver(suite, 1, pawtest.Must(scheme.UnmarshalBinaryPrivateKey(secret)), rand.Reader))
	batch := &devicev1.UploadRequest{Reports: []*devicev1.Report{{Sealed: bytes.Repeat([]byte("sealed"), 5000)}}}
	receipts := pawtest.Must(proto.Marshal(&devicev1.UploadResponse{Receipts: []devicev1.Receipt{devicev1.Receipt_RECEIPT_DUPLICATE}}))
	for _, encoder := range []*theirs.ResponseEncoder{theirs.NewKnownLengthResponseEncoder(), theirs.NewIndeterminateLengthResponseEncoder()} {
		encoder.PadToMultipleOf, encoder.MaxEncodedChunkLen = 256, 2
		peer := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			opener := pawtest.Must(receiver.NewRequestOpener(r.Body, requestLabel))
			inner := pawtest.Must(new(theirs.RequestDecoder).DecodeRequest(r.Context(), opener))
			var got devicev1.UploadRequest
			if err := proto.Unmarshal(pawtest.Must(io.ReadAll(inner.Body)), &got); err != nil || !proto.Equal(&got, batch) || inner.URL.Path != upload {
				t.Errorf("the gateway got %s and %v", inner.URL, err)
			}
			message := pawtest.Must(encoder.EncodeResponse(&http.Response{
				StatusCode: http.StatusOK, ProtoMajor: 1, ProtoMinor: 1, Header: http.Header{"Content-Type": {inner.Header.Get("Content-Type")}},
				ContentLength: int64(len(receipts)), Body: io.NopCloser(bytes.NewReader(receipts)),
			}))
			_, _ = io.Copy(w, pawtest.Must(opener.NewResponseSealer(message, responseLabel)))
		}))
		route := wire.Route{Relays: []string{peer.URL}, GatewayKey: key.Public.String()}
		if got, err := wire.Dial(route, peer.Client(), new(atomic.Int64)).Upload(t.Context(), batch); err != nil || got[0] != devicev1.Receipt_RECEIPT_DUPLICATE {
			t.Errorf("got %v and %v", got, err)
		}
		peer.Close()
	}
}
