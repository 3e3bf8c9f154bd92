package wire_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"reflect"
	"sync/atomic"
	"testing"
	"time"

	"connectrpc.com/connect/v2"
	"google.golang.org/protobuf/proto"

	"github.com/pawpaw-fa/pawpaw/internal/client/wire"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/bhttp"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/ohttp"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/retry"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
	devicev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/device/v1"
)

var (
	gatewayKey = pawtest.Must(ohttp.NewPrivateKey(bytes.Repeat([]byte{9}, 32)))
	batch      = &devicev1.UploadRequest{Reports: []*devicev1.Report{{Sealed: make([]byte, 20_000)}}}
	accepted   = pawtest.Must(proto.Marshal(&devicev1.UploadResponse{Receipts: []devicev1.Receipt{devicev1.Receipt_RECEIPT_ACCEPTED}}))
)

// A place counts its requests.
type place struct {
	url   string
	calls atomic.Int64
}

func newPlace(t *testing.T, handler func(w http.ResponseWriter, r *http.Request, body []byte)) *place {
	p := &place{}
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		p.calls.Add(1)
		if body, err := io.ReadAll(r.Body); err == nil {
			handler(w, r, body)
		}
	}))
	t.Cleanup(server.Close)
	p.url = server.URL
	return p
}

// accept answers as a server, or as a relay with its gateway.
func accept(w http.ResponseWriter, r *http.Request, body []byte) {
	if r.Header.Get("Content-Type") == ohttp.RequestType {
		w.Header().Set("Content-Type", ohttp.ResponseType)
		_, _ = w.Write(answer(body, http.StatusOK, "application/proto", accepted))
		return
	}
	w.Header().Set("Content-Type", "application/proto")
	_, _ = w.Write(accepted)
}

func answer(sealed []byte, status int, contentType string, content []byte) []byte {
	_, exchange, _ := gatewayKey.Open(sealed) // if that fails, so does the call
	message := bhttp.Message{Header: bhttp.Fields{{Name: "content-type", Value: contentType}}, Content: content}
	return pawtest.Must(exchange.Seal(bhttp.Response{Status: status, Message: message}.Encode()))
}

func relays(urls ...string) wire.Route {
	return wire.Route{Relays: urls, GatewayKey: gatewayKey.Public.String()}
}

func upload(ctx context.Context, route wire.Route) (traffic int64, _ error) {
	var count atomic.Int64
	conn := wire.Dial(route, wire.NewClient(wire.AnyCall), &count)
	defer conn.Close()
	_, err := conn.Upload(ctx, batch)
	return count.Load(), err
}

func TestACallMovesOnOnlyFromAPlaceThatIsNotThere(t *testing.T) {
	const hangsUp = 0
	for _, c := range []struct {
		status  int
		delay   string
		movesOn bool
	}{
		{hangsUp, "", true}, {200, "", true}, {302, "", true}, {404, "", true}, {502, "", true}, {503, "", true},
		{503, "1", false}, {429, "1", false}, {400, "", false}, {413, "", false}, {500, "", false},
	} {
		first := newPlace(t, func(w http.ResponseWriter, _ *http.Request, _ []byte) {
			if c.status == hangsUp {
				panic(http.ErrAbortHandler)
			}
			w.Header().Set(retry.Header, c.delay)
			http.Error(w, "<html>", c.status)
		})
		second := newPlace(t, accept)
		second.url += "/"
		for _, route := range []wire.Route{{Addresses: []string{first.url, second.url}}, relays(first.url, second.url)} {
			conn := wire.Dial(route, wire.NewClient(wire.AnyCall), new(atomic.Int64))
			for range 2 {
				if _, err := conn.Upload(t.Context(), batch); (err == nil) != c.movesOn {
					t.Errorf("after %+v, %s gives %v", c, route, err)
				}
			}
			conn.Close()
		}
		if first.calls.Load() != 4 || !c.movesOn && second.calls.Load() > 0 {
			t.Errorf("after %+v the places had %d and %d calls", c, first.calls.Load(), second.calls.Load())
		}
	}
}

func TestAPlaceThatDropsPacketsLeavesTimeForTheNext(t *testing.T) {
	pawtest.Slow(t)
	t.Parallel()
	second, client := newPlace(t, accept), wire.NewClient(wire.AnyCall)
	client.Transport.(*http.Transport).DialContext = func(ctx context.Context, network, address string) (net.Conn, error) {
		if "http://"+address != second.url {
			<-t.Context().Done()
			return nil, t.Context().Err()
		}
		return new(net.Dialer).DialContext(ctx, network, address)
	}
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	_, err := wire.Dial(wire.Route{Addresses: []string{"http://localhost", second.url}}, client, new(atomic.Int64)).Upload(ctx, batch)
	pawtest.OK(t, err)
}

func TestARouteWithRelaysNeverUsesItsAddresses(t *testing.T) {
	server, gone := newPlace(t, accept), newPlace(t, func(w http.ResponseWriter, r *http.Request, _ []byte) { http.NotFound(w, r) })
	for _, key := range []string{gatewayKey.Public.String(), "", "bad"} {
		if _, err := upload(t.Context(), wire.Route{Addresses: []string{server.url}, Relays: []string{gone.url, gone.url}, GatewayKey: key}); err == nil || server.calls.Load() > 0 {
			t.Errorf("with the key %q, got %v after %d direct calls", key, err, server.calls.Load())
		}
	}
}

func TestARelayedCallHasNothingOfItsOwn(t *testing.T) {
	type seen struct {
		header http.Header
		sealed []byte
		answer int
	}
	calls := make(chan seen, 2)
	relay := newPlace(t, func(w http.ResponseWriter, r *http.Request, body []byte) {
		sealed := answer(body, http.StatusOK, "application/proto", accepted)
		calls <- seen{r.Header, body, len(sealed)}
		_, _ = w.Write(sealed)
	})
	content := pawtest.Must(proto.Marshal(batch))
	want := bhttp.Request{Method: "POST", Scheme: "https", Path: devicev1.DeviceServiceUploadProcedure}
	want.Header, want.Content = bhttp.Fields{{Name: "content-type", Value: "application/proto"}}, content
	keys := map[string]bool{}
	for range cap(calls) {
		ctx, cancel := context.WithTimeout(t.Context(), time.Hour)
		traffic, err := upload(ctx, relays(relay.url))
		cancel()
		pawtest.OK(t, err)
		call := <-calls
		if inner, _, err := gatewayKey.Open(call.sealed); err != nil || !bytes.Equal(inner, want.Encode()) {
			t.Errorf("the gateway got %.200q and %v", inner, err)
		}
		outer := http.Header{"Content-Type": {ohttp.RequestType}, "Accept-Encoding": {"identity"}, "Content-Length": {fmt.Sprint(len(content) + wire.RelayedUploadBytes)}}
		if !reflect.DeepEqual(call.header, outer) || traffic != int64(len(call.sealed)+call.answer) {
			t.Errorf("the relay got %v, and %d bytes were counted", call.header, traffic)
		}
		keys[string(call.sealed[:39])] = true
	}
	if len(keys) != cap(calls) {
		t.Error("two calls have one ephemeral key")
	}
}

func TestOnlyASealedRefusalIsBelieved(t *testing.T) {
	const refusal = `{"code": "unauthenticated"}`
	for _, status := range []int{200, 204, 400, 401, 403, 404, 413, 422, 429, 500} {
		forger := newPlace(t, func(w http.ResponseWriter, _ *http.Request, _ []byte) {
			w.Header().Set("Content-Type", "application/json")
			w.Header().Set(retry.Header, "2")
			w.WriteHeader(status)
			fmt.Fprint(w, refusal)
		})
		ctx, info := connect.NewClientContext(t.Context())
		_, err := upload(ctx, relays(forger.url))
		if err == nil || errors.Is(err, wire.ErrToken) || errors.Is(err, wire.ErrRefused) || errors.Is(err, wire.ErrTooLarge) != (status == 413) || !retry.Temporary(err) {
			t.Errorf("a forged %d gives %v", status, err)
		}
		if status == 429 && retry.AskedDelay(info) != 2*time.Second {
			t.Errorf("the delay is %s", retry.AskedDelay(info))
		}
	}
	honest := newPlace(t, func(w http.ResponseWriter, _ *http.Request, body []byte) {
		_, _ = w.Write(answer(body, http.StatusUnauthorized, "application/json", []byte(refusal)))
	})
	if _, err := upload(t.Context(), relays(honest.url)); !errors.Is(err, wire.ErrToken) {
		t.Errorf("a sealed refusal gives %v", err)
	}
}

func TestARelaysResponseIsReadOnlyUpToTheLimit(t *testing.T) {
	flood := newPlace(t, func(w http.ResponseWriter, _ *http.Request, _ []byte) { _, _ = w.Write(make([]byte, 1<<20)) })
	traffic, err := upload(t.Context(), relays(flood.url))
	pawtest.WantError(t, err, "larger than")
	if sent := int64(proto.Size(batch) + wire.RelayedUploadBytes); traffic != sent+wire.SmallResponse+ohttp.MaxOverhead+1 || errors.Is(err, wire.ErrTooLarge) {
		t.Errorf("%d bytes were counted, with the error %v", traffic, err)
	}
}
