package collateral

import (
	"context"
	"crypto/tls"
	"fmt"
	"net/http"
	"net/url"
	"strings"

	"golang.org/x/sync/errgroup"

	"github.com/pawpaw-fa/pawpaw/internal/protocol/attest/sgx"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/rpc"
	attestv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/attest/v1"
)

const apiPath = "/sgx/certification/v4"

// pccs is a client of Intel's Provisioning Certificate Caching Service, version 4.
type pccs struct {
	base   string
	client *http.Client
}

// openPCCS allows plain HTTP to any host, because all that it fetches is signed and public.
// The address may end in #sha256=HEX, the fingerprint of the one certificate to accept.
func openPCCS(address string) (Source, error) {
	base, fragment, pinned := strings.Cut(address, "#")
	u, err := url.Parse(base)
	if err != nil || u.Host == "" || u.RawQuery != "" || u.Scheme != "https" && u.Scheme != "http" {
		// A password or a key would be before the last @, or after a ?.
		shown, _, _ := strings.Cut(address[strings.LastIndex(address, "@")+1:], "?")
		return nil, fmt.Errorf("the PCCS address at %q is not an http or https URL with a host and no query", shown)
	}
	check := certificateCheck{host: u.Hostname()}
	if pinned {
		if check.pin, err = parsePin(u.Scheme, fragment); err != nil {
			return nil, err
		}
	}
	client := rpc.NewHTTPClient(1)
	client.Transport.(*http.Transport).TLSClientConfig = &tls.Config{InsecureSkipVerify: true, VerifyConnection: check.verify} //nolint:gosec // verify does it
	return pccs{base: strings.TrimSuffix(strings.TrimRight(base, "/"), apiPath) + apiPath, client: client}.fetch, nil
}

func (p pccs) fetch(ctx context.Context, q *sgx.Quote) (*attestv1.Collateral, error) {
	defer p.client.CloseIdleConnections()
	var c attestv1.Collateral
	var g errgroup.Group
	g.Go(func() (err error) {
		c.TcbInfo, err = p.document(ctx, fmt.Sprintf("/tcb?fmspc=%X", q.FMSPC), "tcbInfo", "TCB-Info-Issuer-Chain")
		return err
	})
	g.Go(func() (err error) {
		c.QeIdentity, err = p.document(ctx, "/qe/identity", "enclaveIdentity", "SGX-Enclave-Identity-Issuer-Chain")
		return err
	})
	for path, into := range map[string]*[]byte{"/rootcacrl": &c.RootCrl, "/pckcrl?ca=" + q.AuthorityKind() + "&encoding=der": &c.PckCrl} {
		g.Go(func() error {
			body, _, err := p.get(ctx, path)
			*into = listDER(body)
			return err
		})
	}
	return &c, g.Wait()
}

func (p pccs) document(ctx context.Context, path, name, chainHeader string) (*attestv1.SignedDocument, error) {
	body, header, err := p.get(ctx, path)
	if err != nil {
		return nil, err
	}
	// Not QueryUnescape, which would turn base64's plus signs into spaces.
	chain, _ := url.PathUnescape(header.Get(chainHeader)) // a bad chain is refused below
	d, err := fromResponse(name, body, []byte(chain))
	if err != nil {
		return nil, fmt.Errorf("the PCCS's answer to %s: %w", path, err)
	}
	return d, nil
}

func (p pccs) get(ctx context.Context, path string) ([]byte, http.Header, error) {
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, p.base+path, nil)
	if err != nil {
		return nil, nil, err
	}
	res, err := p.client.Do(req)
	if err != nil {
		return nil, nil, err
	}
	defer res.Body.Close()
	if res.StatusCode != http.StatusOK {
		return nil, nil, fmt.Errorf("the PCCS answers %s with status %d", path, res.StatusCode)
	}
	body, err := readBounded("the PCCS's answer to "+path, res.Body)
	return body, res.Header, err
}
