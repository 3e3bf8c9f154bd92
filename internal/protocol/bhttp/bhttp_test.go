package bhttp_test

import (
	"bytes"
	"encoding/hex"
	"reflect"
	"strings"
	"testing"

	"github.com/pawpaw-fa/pawpaw/internal/protocol/bhttp"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
)

func unhex(text string) []byte {
	return pawtest.Must(hex.DecodeString(strings.Join(strings.Fields(text), "")))
}

func fields(pairs ...string) (all bhttp.Fields) {
	for i := 0; i < len(pairs); i += 2 {
		all = append(all, bhttp.Field{Name: pairs[i], Value: pairs[i+1]})
	}
	return all
}

// The four examples of RFC 9292, section 5.
var (
	knownRequest = unhex(`
		00034745 54056874 74707300 0a2f6865 6c6c6f2e 74787440 6c0a7573 65722d61 67656e74 34637572 6c2f372e 31362e33
		206c6962 6375726c 2f372e31 362e3320 4f70656e 53534c2f 302e392e 376c207a 6c69622f 312e322e 3304686f 73740f77
		77772e65 78616d70 6c652e63 6f6d0f61 63636570 742d6c61 6e677561 67650665 6e2c206d 690000`)
	paddedRequest = unhex(`
		02034745 54056874 74707300 0a2f6865 6c6c6f2e 7478740a 75736572 2d616765 6e743463 75726c2f 372e3136 2e33206c
		69626375 726c2f37 2e31362e 33204f70 656e5353 4c2f302e 392e376c 207a6c69 622f312e 322e3304 686f7374 0f777777
		2e657861 6d706c65 2e636f6d 0f616363 6570742d 6c616e67 75616765 06656e2c 206d6900 00000000 00000000 00000000`)
	interimResponse = unhex(`
		03406607 72756e6e 696e670a 22736c65 65702031 35220040 67046c69 6e6b233c 2f737479 6c652e63 73733e3b 2072656c
		3d707265 6c6f6164 3b206173 3d737479 6c65046c 696e6b24 3c2f7363 72697074 2e6a733e 3b207265 6c3d7072 656c6f61
		643b2061 733d7363 72697074 0040c804 64617465 1d4d6f6e 2c203237 204a756c 20323030 39203132 3a32383a 35332047
		4d540673 65727665 72064170 61636865 0d6c6173 742d6d6f 64696669 65641d57 65642c20 3232204a 756c2032 30303920
		31393a31 353a3536 20474d54 04657461 67142233 34616133 38372d64 2d313536 38656230 30220d61 63636570 742d7261
		6e676573 05627974 65730e63 6f6e7465 6e742d6c 656e6774 68023531 04766172 790f4163 63657074 2d456e63 6f64696e
		670c636f 6e74656e 742d7479 70650a74 6578742f 706c6169 6e003348 656c6c6f 20576f72 6c642120 4d792063 6f6e7465
		6e742069 6e636c75 64657320 61207472 61696c69 6e672043 524c462e 0d0a0000`)
	trailedResponse = unhex(`
		0140c800 1d546869 7320636f 6e74656e 7420636f 6e746169 6e732043 524c462e 0d0a0d07 74726169 6c657204 74657874`)
)

func TestTheRequestsOfTheRFC(t *testing.T) {
	want := bhttp.Request{Method: "GET", Scheme: "https", Path: "/hello.txt"}
	want.Header = fields("user-agent", "curl/7.16.3 libcurl/7.16.3 OpenSSL/0.9.7l zlib/1.2.3", "host", "www.example.com", "accept-language", "en, mi")
	for padding, example := range map[int][]byte{0: knownRequest, 10: paddedRequest} {
		want.Indeterminate = padding > 0
		if got := append(want.Encode(), make([]byte, padding)...); !bytes.Equal(got, example) {
			t.Errorf("encoded %x, want %x", got, example)
		}
		// The padding, the empty content and the empty trailer may go. So may the whole header, but no part of it.
		const afterPath = 23
		for n := range len(example) + 1 {
			got, err := bhttp.ParseRequest(example[:n])
			switch {
			case n >= len(example)-padding-2:
				if err != nil || !reflect.DeepEqual(got, want) {
					t.Errorf("%d bytes give %+v and %v", n, got, err)
				}
			case (err == nil) != (n == afterPath):
				t.Errorf("%d bytes give the error %v", n, err)
			}
		}
	}
}

func TestTheResponsesOfTheRFC(t *testing.T) {
	for example, want := range map[string]bhttp.Response{
		string(interimResponse): {
			Interim: []bhttp.Interim{
				{Status: 102, Header: fields("running", `"sleep 15"`)},
				{Status: 103, Header: fields("link", "</style.css>; rel=preload; as=style", "link", "</script.js>; rel=preload; as=script")},
			},
			Status: 200,
			Message: bhttp.Message{
				Indeterminate: true, Content: []byte("Hello World! My content includes a trailing CRLF.\r\n"),
				Header: fields("date", "Mon, 27 Jul 2009 12:28:53 GMT", "server", "Apache", "last-modified", "Wed, 22 Jul 2009 19:15:56 GMT",
					"etag", `"34aa387-d-1568eb00"`, "accept-ranges", "bytes", "content-length", "51", "vary", "Accept-Encoding", "content-type", "text/plain"),
			},
		},
		string(trailedResponse): {Status: 200, Message: bhttp.Message{Content: []byte("This content contains CRLF.\r\n"), Trailer: fields("trailer", "text")}},
	} {
		if got := want.Encode(); string(got) != example {
			t.Errorf("encoded %x, want %x", got, example)
		}
		if got, err := bhttp.ParseResponse([]byte(example)); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("got %+v and %v, want %+v", got, err, want)
		}
	}
}

func TestChunksAreJoinedAndNumbersMayBeLong(t *testing.T) {
	encoded := unhex("4003 c0000000000000c8 00 0161 80000002 6263 00")
	before := bytes.Clone(encoded)
	if got, err := bhttp.ParseResponse(encoded); err != nil || got.Status != 200 || string(got.Content) != "abc" || !bytes.Equal(encoded, before) {
		t.Errorf("got %+v and %v from %x", got, err, encoded)
	}
}

func TestInvalidMessagesAreRefused(t *testing.T) {
	with := func(pairs ...string) []byte {
		return bhttp.Response{Status: 200, Message: bhttp.Message{Header: fields(pairs...)}}.Encode()
	}
	for want, messages := range map[string][][]byte{
		"framing":         {knownRequest, unhex("05 40c8")},
		"cut short":       {nil, unhex("01 4064 00"), unhex("01 40c8 00 ffffffffffffffff"), unhex("03 40c8 00 0161"), unhex("01 40c8 02 0161 0162")},
		"status":          {unhex("01 4063"), unhex("01 4258")},
		"padding":         {unhex("01 40c8 000000 0001")},
		"name":            {with(":status", "200"), with("a b", "c"), with("", "c"), with("é", "c")},
		"value":           {with("a", "b\r\nc: d"), with("a", "\x00"), with("a", " b"), with("a", "b\t")},
		"too many fields": {with(strings.Fields(strings.Repeat("a b ", 101))...), unhex("01" + strings.Repeat("4064 00", 101) + "40c8")},
		"too large":       {with("a", strings.Repeat("b", bhttp.MaxHeadBytes))},
	} {
		for _, message := range messages {
			_, err := bhttp.ParseResponse(message)
			pawtest.WantError(t, err, want)
		}
	}
	for want, r := range map[string]bhttp.Request{"method": {Method: "G T"}, "target": {Method: "GET", Path: "/\r\n"}} {
		_, err := bhttp.ParseRequest(r.Encode())
		pawtest.WantError(t, err, want)
	}
}

// Whatever parses encodes to bytes that parse to the same, padded or not, and are no more but for its three empty parts.
func FuzzParse(f *testing.F) {
	for _, seed := range [][]byte{knownRequest, paddedRequest, interimResponse, trailedResponse, unhex("0340c8000161016200")} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, encoded []byte) {
		roundTrip(t, encoded, bhttp.ParseRequest)
		roundTrip(t, encoded, bhttp.ParseResponse)
	})
}

func roundTrip[M interface{ Encode() []byte }](t *testing.T, encoded []byte, parse func([]byte) (M, error)) {
	message, err := parse(encoded)
	if err != nil {
		return
	}
	again := message.Encode()
	if got, err := parse(append(again, 0, 0)); err != nil || !reflect.DeepEqual(got, message) || len(again) > len(encoded)+3 {
		t.Errorf("%x gives %+v, whose %x gives %+v and %v", encoded, message, again, got, err)
	}
}
