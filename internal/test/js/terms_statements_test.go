package js

import (
	"cmp"
	"encoding/base64"
	"encoding/hex"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"testing/cryptotest"
	"testing/synctest"
	"time"

	"github.com/transparency-dev/formats/log"
	"github.com/transparency-dev/formats/proof"
	"golang.org/x/mod/sumdb/note"
	"golang.org/x/mod/sumdb/tlog"

	"github.com/pawpaw-fa/pawpaw/device"
	"github.com/pawpaw-fa/pawpaw/internal/client/wire"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/statement"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/token"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest/statementtest"
)

func termsStatement(r *rand.Rand) statement.Statement {
	s := statement.Statement{
		Number: quotePick[uint64](r, 1, 20, 1<<53-1), Issued: quoteDay, Expires: quoteDay.Add(quotePick(r, 36*time.Hour, 9*24*time.Hour, statement.MaxLife)),
		Platform: quotePick(r, "simulated", "simulated", "sgx", "sgx", "sgx-test"), Measurements: slices.Repeat([]string{termsDigest}, 1+r.IntN(2)), Reason: quotePick(r, "", "a café 🙂"),
	}
	if s.Platform == "simulated" {
		s.SimulatedKey = termsDigest
	}
	for i := range 1 + r.IntN(3) {
		p := statement.Period{From: token.Day(quoteDay) - 1 + 2*uint32(i), IssuerKey: termsIssuer(1 + i), Addresses: []string{fmt.Sprintf("https://%d.example", i), "http://localhost"}[:1+r.IntN(2)]}
		if r.IntN(3) == 0 {
			p.Relays, p.GatewayKey = []string{fmt.Sprintf("https://relay%d.example", i)}, termsGateway
		}
		s.Periods = append(s.Periods, p)
	}
	return s
}

// termsMiswritten returns a statement's text with one change that may be a mistake.
func termsMiswritten(r *rand.Rand, s statement.Statement) string {
	lines := slices.Collect(strings.Lines(s.Text()))
	i, j, p := r.IntN(len(lines)), r.IntN(len(lines)), &s.Periods[0]
	switch r.IntN(6) {
	case 0:
		return strings.Join(slices.Delete(lines, i, i+1), "")
	case 1:
		return strings.Join(slices.Insert(lines, quotePick(r, i, j, len(lines)), quotePick(r, lines[i], lines[i], "\n")), "")
	case 2, 3:
		lines[i] = termsTypo(r, strings.TrimSuffix(lines[i], "\n")) + "\n"
		return strings.ToValidUTF8(strings.Join(lines, ""), "?")
	}
	quotePick(r,
		func() { s.Number = quotePick[uint64](r, 0, 1<<53) },
		func() { s.Expires = s.Issued.Add(quotePick(r, 0, time.Second, statement.MaxLife+time.Second)) },
		func() { s.Reason = quotePick(r, " a", "a ", "a\u00a0b", "a\u202eb", "\ufffd", "a\u2028b", "e\u0301") },
		func() { s.Measurements = slices.Repeat([]string{termsDigest}, quotePick(r, 90, 110)) },
		func() { s.SimulatedKey = quotePick(r, "", termsDigest) },
		func() { p.From += uint32(1 + r.IntN(2)) },
		func() { p.Addresses = slices.Repeat([]string{"https://a.example"}, 4+r.IntN(2)) },
		func() {
			p.Addresses = []string{quotePick(r, "http://a.example", "https://a.example/@", "https://bücher.example")}
		},
		func() {
			p.Relays, p.GatewayKey = []string{"https://relay.example"}, quotePick(r, "", "00", strings.ToUpper(termsGateway))
		},
		func() { p.Relays, p.GatewayKey = nil, termsGateway },
	)()
	return s.Text()
}

// termsProve proves a text at any place in a log of any size, and may get one thing wrong.
func termsProve(r *rand.Rand, p *statementtest.Parties, text string, fault int) []byte {
	strangers, size := statementtest.New(), 1+r.Int64N(20)
	index, signed := r.Int64N(size), p.Sign(text)
	switch fault {
	case 1:
		signed = strangers.Sign(text)
	case 2:
		signed = pawtest.Must(note.Sign(&note.Note{Text: text}, strangers.Publisher, p.Publisher))
	}
	var stored []tlog.Hash
	reader := tlog.HashReaderFunc(func(at []int64) (hashes []tlog.Hash, _ error) {
		for _, i := range at {
			hashes = append(hashes, stored[i])
		}
		return hashes, nil
	})
	for i := range size {
		entry := hex.AppendEncode(nil, []byte{byte(i)})
		if i == index {
			entry = signed
		}
		stored = append(stored, pawtest.Must(tlog.StoredHashes(i, entry, reader))...)
	}
	root, proved := pawtest.Must(tlog.TreeHash(size, reader)), proof.TLogProof{Index: uint64(index), ExtraData: signed}
	for _, hash := range pawtest.Must(tlog.ProveRecord(size, index, reader)) {
		proved.Hashes = append(proved.Hashes, hash)
	}
	head, signers, more := log.Checkpoint{Origin: p.Log.Name(), Size: uint64(size), Hash: root[:]}, slices.Concat([]note.Signer{p.Log}, p.Witnesses), ""
	switch fault {
	case 3:
		proved.Index = quotePick(r, r.Uint64N(24), 1<<53+proved.Index)
	case 4:
		head.Size = quotePick(r, r.Uint64N(24), head.Size+1, 1<<62)
	case 5:
		proved.Hashes = quotePick(r, append(proved.Hashes, root), proved.Hashes[:len(proved.Hashes)/2])
	case 6:
		head.Origin = "another.example"
	case 7:
		signers = quotePick(r, signers[1:], signers[:2], signers[:3], append(signers[:2:2], strangers.Witnesses...), append(signers[:2:2], signers[1]))
	case 8:
		signers = append(signers, slices.Repeat([]note.Signer{strangers.Log}, 96+r.IntN(2))...)
	case 9:
		more = quotePick(r, "an extension\n", "\nafter a gap\n", "a\tb\n", "\xff\n", strings.Repeat("x", 64<<10)+"\n")
	}
	proved.Checkpoint = pawtest.Must(note.Sign(&note.Note{Text: string(head.Marshal()) + more}, signers...))
	out := string(proved.Marshal())
	switch fault {
	case 10:
		out = quotePick(r, strings.ReplaceAll(out, "\n", "\r\n"), strings.TrimSuffix(out, "\n"), out+"\n", out+"\r", "\ufeff"+out, strings.ReplaceAll(out, "=", ""))
	case 11, 12, 13:
		i := quotePick(r, 0, len(out)-len(proved.Checkpoint)-50)
		out = out[:i] + termsTypo(r, out[i:])
	case 14:
		out = strings.Replace(out, base64.StdEncoding.EncodeToString(signed), base64.StdEncoding.EncodeToString([]byte(termsTypo(r, string(signed)))), 1)
	}
	return []byte(out)
}

// termsInGo puts together what package device does, which keeps its terms to itself.
func termsInGo(c termsCase) (termsAnswer, error) {
	pins, now := c.Server.Publisher, time.UnixMilli(c.Now)
	s, err := pawtest.Must(statement.NewVerifier(pins.Key, pins.Log, pins.Witnesses, pins.Quorum)).Verify(c.Proof)
	if err != nil {
		return termsAnswer{}, err
	}
	route := func(p statement.Period) wire.Route {
		if relay := c.Server.Relay; relay != nil && len(p.Relays) == 0 {
			p.Relays, p.GatewayKey = []string{relay.Address}, relay.GatewayKey
		}
		return wire.Route{Addresses: p.Addresses, Relays: p.Relays, GatewayKey: p.GatewayKey}
	}
	_, err = s.Policy(c.Server.Trust)
	for _, p := range s.Periods {
		err = cmp.Or(err, route(p).Check())
	}
	today, _ := s.On(token.Day(now))
	answer := termsAnswer{Number: s.Number, Route: route(today).String(), Lapsed: !now.Before(s.Expires) || !c.Server.Trust.SGX.NotBefore.Before(s.Expires)}
	if p, covered := s.On(c.Day); covered {
		answer.IssuerKey = p.IssuerKey
	}
	return answer, err
}

func termsStatementCases() (cases []termsCase) {
	r, parties := rand.New(rand.NewPCG(5, 5)), statementtest.New()
	for i := range 420 {
		s := termsStatement(r)
		c := termsCase{Server: termsServer(parties.Pins), Now: quoteDay.Add(time.Duration(r.IntN(24)-6)*12*time.Hour).UnixMilli() - r.Int64N(2), Day: token.Day(quoteDay) - 2 + r.Uint32N(8)}
		if r.IntN(4) == 0 {
			c.Server.Relay, c.Server.Trust.SGX.NotBefore = &device.Relay{Address: "https://shipped.example", GatewayKey: termsGateway}, quoteDay.Add(36*time.Hour)
		}
		if i%2 == 0 {
			c.Proof = termsProve(r, parties, s.Text(), i/2%16)
		} else {
			c.Proof = termsProve(r, parties, termsMiswritten(r, s), 0)
		}
		// Checking signatures takes most of the time, and only the later faults touch the witnesses'.
		if pins := c.Server.Publisher; i%2 == 1 || i/2%16 < 7 {
			pins.Witnesses, pins.Quorum = pins.Witnesses[:1], 1
		}
		cases = append(cases, c)
	}
	return cases
}

func TestTermsUnderAStatement(t *testing.T) {
	sdk(t)
	cryptotest.SetGlobalRandom(t, 1)
	var cases []termsCase
	// A witness signs the time, so only a fake clock makes each typo hit the same bytes in every run.
	synctest.Test(t, func(*testing.T) { cases = termsStatementCases() })
	var said strings.Builder
	for i, got := range ask[termsAnswer](t, "terms", cases) {
		want, err := termsInGo(cases[i])
		fmt.Fprintf(&said, "%v %+v\n", err, want)
		if err != nil && got.Refusal == "" || err == nil && got != want && !termsOnlyGo(got.Refusal) {
			t.Errorf("TypeScript says %+v, and Go %+v and %v, of:\n%.3000s", got, want, err, cases[i].Proof)
		}
	}
	for _, part := range []string{
		"Lapsed:true", "IssuerKey: Number:20", "Route:https://2.example", "Route:the relay https://shipped", "Route:the relay https://relay", "has no proof", "not signed by", "false signature", "too few",
		"is not in the log", "did not ship with", "366 days", "its number", "its reason", "has over", "out of order", "needs https", "gateway's key",
	} {
		if !strings.Contains(said.String(), part) {
			t.Errorf("no case gave %q", part)
		}
	}
}
