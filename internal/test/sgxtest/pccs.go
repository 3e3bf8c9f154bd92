package sgxtest

import (
	"encoding/hex"
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/url"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	attestv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/attest/v1"
)

// A PCCS serves an authority's collateral on loopback, by version 4 of Intel's API. It stops with the test.
type PCCS struct {
	URL string
	// Down makes it answer 503.
	Down atomic.Bool
	// Requests counts the calls for TCB info.
	Requests atomic.Int64
}

// StartPCCS issues new collateral for every request, dated an hour back.
func (a *Authority) StartPCCS(t testing.TB, now func() time.Time) *PCCS {
	p, mux := &PCCS{}, http.NewServeMux()
	handle := func(path string, answer func(http.ResponseWriter, url.Values, *attestv1.Collateral)) {
		mux.HandleFunc("GET /sgx/certification/v4/"+path, func(w http.ResponseWriter, r *http.Request) {
			if path == "tcb" {
				p.Requests.Add(1)
			}
			if p.Down.Load() {
				w.WriteHeader(http.StatusServiceUnavailable)
				return
			}
			answer(w, r.URL.Query(), a.Collateral(now().Add(-time.Hour)))
		})
	}
	chain := func(k Key) string { return url.PathEscape(string(k.PEM()) + string(a.Root.PEM())) }
	document := func(w http.ResponseWriter, header, name string, d *attestv1.SignedDocument) {
		w.Header().Set(header, chain(a.TCBSigner))
		w.Header().Set("Content-Type", "application/json")
		fmt.Fprintf(w, `{%q:%s,"signature":"%x"}`, name, d.GetBody(), d.GetSignature())
	}
	handle("tcb", func(w http.ResponseWriter, query url.Values, c *attestv1.Collateral) {
		if !strings.EqualFold(query.Get("fmspc"), hex.EncodeToString(fmspc)) {
			w.WriteHeader(http.StatusNotFound)
			return
		}
		document(w, "TCB-Info-Issuer-Chain", "tcbInfo", c.GetTcbInfo())
	})
	handle("qe/identity", func(w http.ResponseWriter, _ url.Values, c *attestv1.Collateral) {
		document(w, "SGX-Enclave-Identity-Issuer-Chain", "enclaveIdentity", c.GetQeIdentity())
	})
	handle("pckcrl", func(w http.ResponseWriter, query url.Values, c *attestv1.Collateral) {
		if query.Get("ca") != "processor" || query.Get("encoding") != "der" {
			w.WriteHeader(http.StatusBadRequest)
			return
		}
		w.Header().Set("SGX-PCK-CRL-Issuer-Chain", chain(a.PCKAuthority))
		w.Header().Set("Content-Type", "application/pkix-crl")
		fmt.Fprintf(w, "%s", c.GetPckCrl())
	})
	handle("rootcacrl", func(w http.ResponseWriter, _ url.Values, c *attestv1.Collateral) {
		fmt.Fprintf(w, "%x", c.GetRootCrl())
	})
	server := httptest.NewServer(mux)
	t.Cleanup(server.Close)
	p.URL = server.URL
	return p
}
