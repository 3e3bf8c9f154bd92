package js

import (
	"bytes"
	"cmp"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"testing/cryptotest"
	"unicode/utf8"

	"github.com/pawpaw-fa/pawpaw/device"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/rpc"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/token"
	"github.com/pawpaw-fa/pawpaw/internal/server/cors"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest/statementtest"
	"github.com/pawpaw-fa/pawpaw/trust"
)

type termsCase struct {
	Server device.Server
	Proof  []byte
	Now    int64
	Day    uint32
}

type termsAnswer struct {
	Refusal, Route, IssuerKey string
	Number                    uint64
	Lapsed                    bool
}

var (
	termsDigest  = strings.Repeat("ab", 32)
	termsGateway = "010020" + termsDigest + "000400010001"
)

func termsIssuer(n int) string {
	return pawtest.Must(token.NewIssuer(bytes.Repeat([]byte{byte(n)}, token.SeedSize))).PublicKey()
}

func termsServer(pins device.Publisher) device.Server {
	pins.Witnesses = slices.Clone(pins.Witnesses)
	return device.Server{Address: "https://old.example", IssuerKey: termsIssuer(0), Publisher: &pins, Trust: trust.Policy{
		Simulated: &trust.Simulated{Key: termsDigest, Measurements: []string{termsDigest}}, SGX: &trust.SGX{Measurements: []string{termsDigest}},
	}}
}

// termsTypo changes, adds or drops one character.
func termsTypo(r *rand.Rand, text string) string {
	i := r.IntN(len(text))
	return text[:i] + quotePick(r, "", "", "0", "1", "A", "f", "g", " ", "\n", "\r", "+", "=", "/", "-", ":", "é", "\u00a0") + text[i+r.IntN(2):]
}

// termsOnlyGo matches the refusals of an address that a browser would not call as it is written.
func termsOnlyGo(refusal string) bool {
	return strings.Contains(refusal, "is not a plain http") || strings.Contains(refusal, "must spell its host")
}

func TestTermsThatAnAppShipsWith(t *testing.T) {
	sdk(t)
	cryptotest.SetGlobalRandom(t, 1)
	r, pins := rand.New(rand.NewPCG(4, 4)), statementtest.New().Pins
	var cases []termsCase
	add := func(change func(*device.Server)) {
		s := termsServer(pins)
		change(&s)
		cases = append(cases, termsCase{Server: s})
	}
	// Go takes these, but a browser would refuse them, or call another host or path.
	onlyGo := []string{"https://u:p@a.example", "https://0x7f.1", "https://127.1", "https://1.2.3.04", "https://a.example:65536", `https://a.example/a\b`, "https://a.example/a b", "https://a.1"}
	for _, address := range slices.Concat(onlyGo, []string{
		"https://a.example", "HTTPS://A.example:8443/a/b/?c=%#d", "https://a.example.", "https://a_b.example:", "https://bücher.example", "https://[2001:DB8:0::1]", "https://10.0.0.1",
		"http://localhost:1", "http://127.9.9.9", "http://[::1]:80", "http://[0::1]", "http://[::ffff:127.0.0.1]", "http://LOCALHOST", "http://localhost.", "http://ｌocalhost", "http://a.localhost",
		"http://127.1", "http://2130706433", "http://0177.0.0.1", "http://127.0.0.1.example", "http://localhost@a.example", `http://localhost\@a.example`, "http://local%68ost", "http://[::]", "http://10.0.0.1",
		"", "a.example", "https:a.example", "https:/a.example", "https:///a.example", "https://", " https://a.example", "https://a.example\n", "https://a.exa\tmple", "https://a.example:x",
		"https://a.example/%", "https://a.example/#%zz", "ftp://a.example", "https://[::1", "https://[1.2.3.4]", "httpſ://a.example", "https://OLD.example.:8/statement",
	}) {
		add(func(s *device.Server) { s.Address = address })
		add(func(s *device.Server) { s.Relay = &device.Relay{Address: address, GatewayKey: termsGateway} })
		add(func(s *device.Server) {
			s.Publisher.Mirror, s.Relay = address, &device.Relay{Address: "https://relay.example", GatewayKey: termsGateway}
		})
	}
	for _, key := range []string{"", "010021" + termsGateway[6:], termsGateway + "00", termsGateway[:70] + "00080001000300010001", termsGateway[:70] + "00080000000100010000"} {
		add(func(s *device.Server) { s.Relay = &device.Relay{Address: "https://relay.example", GatewayKey: key} })
	}
	for range 40 {
		add(func(s *device.Server) {
			s.Relay = &device.Relay{Address: "https://relay.example", GatewayKey: termsTypo(r, termsGateway)}
		})
		add(func(s *device.Server) { s.IssuerKey = termsTypo(r, s.IssuerKey) })
		add(func(s *device.Server) {
			p := &s.Trust
			p.SGX.TestRoot, p.SGX.TCBStatuses = termsDigest, []string{"OutOfDate"}
			text := quotePick(r, &p.Simulated.Key, &p.Simulated.Measurements[0], &p.SGX.Measurements[0], &p.SGX.TestRoot, &p.SGX.TCBStatuses[0])
			*text = quotePick(r, termsTypo(r, *text), termsTypo(r, *text), "", strings.ToUpper(*text))
		})
		add(func(s *device.Server) {
			s.Publisher.Witnesses, s.Publisher.Quorum = pins.Witnesses[:r.IntN(4)], r.IntN(5)-1
		})
		for range 4 {
			add(func(s *device.Server) {
				key := quotePick(r, &s.Publisher.Key, &s.Publisher.Log, &s.Publisher.Witnesses[1])
				*key = quotePick(r, termsTypo(r, *key), termsTypo(r, *key), quotePick(r, pins.Key, pins.Log, pins.Witnesses[0]))
			})
		}
	}
	add(func(s *device.Server) { s.Trust.SGX.Measurements = []string{} })
	add(func(s *device.Server) { s.Trust, s.Publisher = trust.Policy{}, nil })

	// Open reads the schema after the terms, and so stops before it makes a store.
	open := func(s device.Server) string {
		_, err := device.Open(t.Context(), device.Config{Dir: "unused", Key: make([]byte, device.KeySize), Schema: "not SQL", Server: s})
		return err.Error()
	}
	passed, taken := open(termsServer(pins)), 0
	for i, got := range ask[termsAnswer](t, "terms", cases) {
		s := cases[i].Server
		want, relay := open(s), cmp.Or(s.Relay, &device.Relay{}).Address
		if slices.ContainsFunc(onlyGo, func(a string) bool {
			return a == s.Address || a == relay || s.Publisher != nil && a == s.Publisher.Mirror
		}) {
			if want != passed || !termsOnlyGo(got.Refusal) {
				t.Errorf("%+v: TypeScript says %q, and Go %q", s, got.Refusal, want)
			}
		} else if (want == passed) != (got.Refusal == "") {
			t.Errorf("%+v with %+v and %+v: TypeScript says %q, and Go %q", s, s.Relay, s.Publisher, got.Refusal, want)
		} else if want == passed {
			taken++
		}
	}
	if taken < len(cases)/10 || taken > len(cases)/2 {
		t.Errorf("%d of %d cases were taken", taken, len(cases))
	}
}

// The publishing commands must know every address for which browsers would refuse a statement.
func TestThePublisherKnowsWhichAddressesAPageRefuses(t *testing.T) {
	sdk(t)
	r := rand.New(rand.NewPCG(5, 5))
	var cases []termsCase
	for len(cases) < 600 {
		address := quotePick(r, "https://a.example", "https://10.0.0.1:6553", "http://127.0.0.1/a?b#c", "https://[2001:db8::1]:1", "https://xn--bcher-kva.example", "https://bücher.example", "https://0x7f.a")
		for range 1 + r.IntN(2) {
			i := len("http://") + r.IntN(len(address)-len("http://"))
			address = address[:i] + quotePick(r, "", "0", "9", "X", ".", "-", "_", ":", "/", "?", "#", "@", " ", `\`, "$", "~", "%", "%41", "<", "[", "é") + address[i+r.IntN(2):]
		}
		if rpc.CheckAddress(address) == nil && utf8.ValidString(address) {
			s := termsServer(device.Publisher{})
			s.Address, s.Publisher = address, nil
			cases = append(cases, termsCase{Server: s})
		}
	}
	refused := 0
	for i, got := range ask[termsAnswer](t, "terms", cases) {
		address := cases[i].Server.Address
		// Go may be stricter where no resolver would find the host, or where browsers differ on broken Punycode.
		doubtful := strings.Contains(address, "..") || strings.Contains(address, "//.") || strings.Contains(address, "xn--") && !strings.Contains(address, "//xn--bcher-kva.")
		if err := cors.CheckAddress(address); got.Refusal != "" && err == nil || got.Refusal == "" && err != nil && !doubtful {
			t.Errorf("%q: TypeScript says %q, and Go %v", address, got.Refusal, err)
		} else if got.Refusal != "" {
			refused++
		}
	}
	if refused < len(cases)/10 || refused > len(cases)*9/10 {
		t.Errorf("%d of %d addresses were refused", refused, len(cases))
	}
}
