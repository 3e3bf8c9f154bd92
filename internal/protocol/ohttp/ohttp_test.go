package ohttp_test

import (
	"bytes"
	"crypto/rand"
	"encoding/hex"
	"errors"
	"strings"
	"testing"

	"github.com/pawpaw-fa/pawpaw/internal/protocol/bhttp"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/ohttp"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
)

func unhex(text string) []byte { return pawtest.Must(hex.DecodeString(text)) }

// The example of RFC 9458, appendix A.
const (
	point  = "31e1f05a740102115220e9af918f738674aec95f54db6e04eb705aae8e798155"
	config = "010020" + point + "00080001000100010003"
)

var (
	gateway        = pawtest.Must(ohttp.NewPrivateKey(unhex("3c168975674b2fa8e465970b79c8dcf09f1c741626480bd4c6162fc5b6a98e1a")))
	request        = unhex("00034745540568747470730b6578616d706c652e636f6d012f")
	sealedRequest  = unhex("010020000100014b28f881333e7c164ffc499ad9796f877f4e1051ee6d31bad19dec96c208b4726374e469135906992e1268c594d2a10c695d858c40a026e7965e7d86b83dd440b2c0185204b4d63525")
	response       = unhex("0140c8")
	sealedResponse = unhex("c789e7151fcba46158ca84b04464910d86f9013e404feea014e7be4a441f234f857fbd")
)

// crypto/hpke takes no ephemeral key, so the example's request can be opened, but not made again.
func TestTheExampleOfTheRFC(t *testing.T) {
	original := rand.Reader
	rand.Reader = bytes.NewReader(sealedResponse) // which starts with its nonce
	defer func() { rand.Reader = original }()
	want := func(what string, got []byte, err error, want []byte) {
		t.Helper()
		if err != nil || !bytes.Equal(got, want) {
			t.Fatalf("%s is %x with the error %v, want %x", what, got, err, want)
		}
	}
	key := pawtest.Must(ohttp.ParseKey(config))
	want("the key", key.Config(), nil, gateway.Public.Config())
	got, exchange, err := gateway.Open(sealedRequest)
	want("the request", got, err, request)
	got, err = exchange.Seal(response)
	want("the sealed response", got, err, sealedResponse)
	got, err = exchange.Open(sealedResponse)
	want("the response", got, err, response)

	call, answer := pawtest.Must(bhttp.ParseRequest(request)), pawtest.Must(bhttp.ParseResponse(response))
	if call.Method != "GET" || call.Scheme+"://"+call.Authority+call.Path != "https://example.com/" || answer.Status != 200 {
		t.Errorf("the messages are %+v and %+v", call, answer)
	}
}

func TestAResponseOpensOnlyWholeAndForItsOwnRequest(t *testing.T) {
	sealed, client, err := gateway.Public.Seal(request)
	pawtest.OK(t, err)
	other, otherClient, err := gateway.Public.Seal(request)
	pawtest.OK(t, err)
	_, server, err := gateway.Open(sealed)
	pawtest.OK(t, err)
	answer := pawtest.Must(server.Seal(response))
	if bytes.Equal(sealed[:39], other[:39]) || bytes.Equal(answer, pawtest.Must(server.Seal(response))) {
		t.Error("a key was used twice")
	}
	if _, err := otherClient.Open(answer); !errors.Is(err, ohttp.ErrResponse) {
		t.Errorf("another request's client got %v", err)
	}
	for i := range answer {
		flipped := bytes.Clone(answer)
		flipped[i] ^= 1
		for _, damaged := range [][]byte{flipped, answer[:i]} {
			if _, err := client.Open(damaged); !errors.Is(err, ohttp.ErrResponse) {
				t.Errorf("%x gives %v", damaged, err)
			}
		}
	}
}

func TestBadKeysAreRefused(t *testing.T) {
	for text, want := range map[string]string{
		"":                                "not a key configuration",
		"zz" + config[2:]:                 "not a key configuration",
		"010010" + point + "000400010001": "not of X25519",
		config + "00":                     "wrong length",
		"010020" + point + "00020001":     "wrong length",
		"010020" + point + "000400010003": "does not offer",
	} {
		_, err := ohttp.ParseKey(text)
		pawtest.WantError(t, err, want)
	}
}

func FuzzParseKey(f *testing.F) {
	f.Add(unhex(config))
	f.Fuzz(func(t *testing.T, config []byte) {
		if key, err := ohttp.ParseKey(hex.EncodeToString(config)); err == nil {
			again, err := ohttp.ParseKey(strings.ToUpper(key.String()))
			if err != nil || again.String() != key.String() || !bytes.HasPrefix(key.Config(), config[:35]) {
				t.Errorf("%x gives %s, which gives %v", config, key, err)
			}
		}
	})
}

// Only the example's own bytes open, and anything can be sealed.
func FuzzOpen(f *testing.F) {
	_, exchange, err := gateway.Open(sealedRequest)
	pawtest.OK(f, err)
	for _, seed := range [][]byte{sealedRequest, sealedResponse, sealedRequest[:20], append(sealedRequest[:7:7], make([]byte, 60)...)} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, input []byte) {
		if _, _, err := gateway.Open(input); (err == nil) != bytes.Equal(input, sealedRequest) {
			t.Errorf("as a request, %x gives %v", input, err)
		}
		if _, err := exchange.Open(input); (err == nil) != bytes.Equal(input, sealedResponse) {
			t.Errorf("as a response, %x gives %v", input, err)
		}
		if got, err := exchange.Open(pawtest.Must(exchange.Seal(input))); err != nil || !bytes.Equal(got, input) {
			t.Errorf("%x comes back as %x and %v", input, got, err)
		}
	})
}
