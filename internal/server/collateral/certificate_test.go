package collateral

import (
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"log/slog"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/pawpaw-fa/pawpaw/internal/protocol/attest/sgx"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
	"github.com/pawpaw-fa/pawpaw/internal/test/sgxtest"
)

func TestAPCCSWithItsStockCertificate(t *testing.T) {
	dir := t.TempDir()
	openssl := func(args string) string {
		cmd := exec.CommandContext(t.Context(), pawtest.Daemon(t, "openssl"), strings.Fields(args)...)
		cmd.Dir = dir
		return strings.TrimSpace(string(pawtest.Must(cmd.Output())))
	}
	// As a PCCS's installer does, it signs a bare request with the request's own key.
	openssl("req -new -newkey rsa:2048 -nodes -keyout private.pem -subj /CN=localhost -out csr.pem")
	openssl("x509 -req -days 365 -in csr.pem -signkey private.pem -out file.crt")
	_, printed, _ := strings.Cut(openssl("x509 -in file.crt -noout -fingerprint -sha256"), "=")
	stock := pawtest.Must(tls.LoadX509KeyPair(filepath.Join(dir, "file.crt"), filepath.Join(dir, "private.pem")))

	authority := sgxtest.NewAuthority()
	server := httptest.NewUnstartedServer(httputil.NewSingleHostReverseProxy(pawtest.Must(url.Parse(authority.StartPCCS(t, time.Now).URL))))
	server.TLS, server.Config.ErrorLog = &tls.Config{Certificates: []tls.Certificate{stock}}, slog.NewLogLogger(slog.DiscardHandler, slog.LevelError)
	server.StartTLS()
	defer server.Close()
	quote := pawtest.Must(sgx.Parse(authority.NewMachine().Quote(nil)))
	fetch := func(address string) error {
		source, err := Open(address)
		if err == nil {
			_, err = source(t.Context(), quote)
		}
		return err
	}
	pin := fmt.Sprintf("#sha256=%x", sha256.Sum256(stock.Leaf.Raw))
	pawtest.WantError(t, fetch(server.URL), "add "+pin)
	pawtest.OK(t, fetch(server.URL+pin))
	pawtest.OK(t, fetch(server.URL+apiPath+"/#sha256="+printed))
	pawtest.WantError(t, fetch(server.URL+"#sha256="+strings.Repeat("0", 64)), "not the pinned one")
	for _, bad := range []string{server.URL + "#", server.URL + pin[:20], strings.Replace(server.URL, "https", "http", 1) + pin} {
		pawtest.WantError(t, fetch(bad), "#sha256=FINGERPRINT")
	}

	// Among the roots it needs no name. One that has names, or that a root only issued, must name the host.
	named := httptest.NewTLSServer(nil)
	defer named.Close()
	roots := x509.NewCertPool()
	for _, root := range []*x509.Certificate{stock.Leaf, named.Certificate(), authority.Root.Certificate} {
		roots.AddCert(root)
	}
	verify := func(host string, leaf *x509.Certificate) error {
		return certificateCheck{host: host, roots: roots}.verify(tls.ConnectionState{PeerCertificates: []*x509.Certificate{leaf}})
	}
	pawtest.OK(t, verify("pccs", stock.Leaf))
	pawtest.OK(t, verify("127.0.0.1", named.Certificate()))
	pawtest.WantError(t, verify("pccs", named.Certificate()), "not pccs")
	pawtest.WantError(t, verify("pccs", authority.TCBSigner.Certificate), "pccs")
}
