package wire

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"

	"github.com/pawpaw-fa/pawpaw/internal/protocol/bhttp"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/ohttp"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/retry"
)

// RelayedUploadBytes is the most that sealing adds to an upload.
const RelayedUploadBytes = 144

// relayed sends a call as Oblivious HTTP, and returns the response that was inside. It reads about readLimit bytes at most.
func (c *Conn) relayed(req *http.Request, body []byte, readLimit int) (*http.Response, error) {
	key, err := ohttp.ParseKey(c.route.GatewayKey)
	if err != nil {
		return nil, err
	}
	// No other field goes in, so nothing tells one device or SDK from another.
	call := bhttp.Request{Method: http.MethodPost, Scheme: "https", Path: req.URL.Path, Message: bhttp.Message{Content: body}}
	for _, name := range []string{"content-type", "authorization"} {
		if value := strings.TrimSpace(req.Header.Get(name)); value != "" {
			call.Header = append(call.Header, bhttp.Field{Name: name, Value: value})
		}
	}
	var exchange ohttp.Exchange
	res, err := first(req.Context(), c.route.Relays, func(ctx context.Context, relay string) (*http.Response, error) {
		// Sealed for each relay, so that two of them cannot match their requests.
		sealed, fresh, err := key.Seal(call.Encode())
		if exchange = fresh; err != nil {
			return nil, err
		}
		return c.post(ctx, relay, http.Header{"Content-Type": {ohttp.RequestType}, "Accept-Encoding": {"identity"}, "User-Agent": {""}}, sealed)
	})
	if err != nil {
		return nil, err
	}
	defer res.Body.Close()
	if res.StatusCode != http.StatusOK {
		return hearsay(req, res)
	}
	answer, err := open(exchange, res.Body, int64(readLimit)+ohttp.MaxOverhead)
	if err != nil {
		return nil, err
	}
	return response(req, answer.Status, answer.Header.Get("content-type"), answer.Header.Get(retry.Header), answer.Content), nil
}

func open(exchange ohttp.Exchange, body io.Reader, limit int64) (bhttp.Response, error) {
	sealed, err := io.ReadAll(io.LimitReader(body, limit+1))
	if err != nil {
		// The cause is only text, or Connect would take a body that the relay cut short for the end of a message.
		return bhttp.Response{}, errors.New("reading the relay's response: " + err.Error())
	}
	if int64(len(sealed)) > limit {
		return bhttp.Response{}, fmt.Errorf("the relay's response is larger than %d bytes", limit)
	}
	encoded, err := exchange.Open(sealed)
	if err != nil {
		return bhttp.Response{}, err
	}
	return bhttp.ParseResponse(encoded)
}

// hearsay stands for a response that was not sealed, and so may be the relay's invention. Whatever it says, the call
// has failed only for now: no report counts as refused, and no token as bad. A 413 still asks for a smaller batch.
func hearsay(req *http.Request, res *http.Response) (*http.Response, error) {
	status, message := http.StatusServiceUnavailable, fmt.Sprintf("the relay answered %d %s", res.StatusCode, http.StatusText(res.StatusCode))
	switch res.StatusCode {
	case http.StatusRequestEntityTooLarge:
		status = res.StatusCode
	case http.StatusBadRequest, http.StatusUnprocessableEntity:
		message += ", as it does if the gateway's key is not the server's"
	}
	failure, err := json.Marshal(map[string]string{"code": "unavailable", "message": message})
	return response(req, status, "application/json", res.Header.Get(retry.Header), failure), err
}

func response(req *http.Request, status int, contentType, delay string, body []byte) *http.Response {
	return &http.Response{
		Request: req, StatusCode: status, Status: fmt.Sprint(status, " ", http.StatusText(status)), ProtoMajor: 1, ProtoMinor: 1,
		Header:        http.Header{"Content-Type": {contentType}, retry.Header: {delay}},
		ContentLength: int64(len(body)), Body: io.NopCloser(bytes.NewReader(body)),
	}
}
