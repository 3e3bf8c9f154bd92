//go:build unix

package main

import (
	"crypto/ed25519"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/go-jose/go-jose/v4"
	"github.com/go-jose/go-jose/v4/jwt"

	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
)

// A site is a directory of files that a server reads, and the server's process.
type site struct {
	*testing.T
	dir, address, metrics string
	roots                 *x509.CertPool
}

func (s site) put(name string, content []byte) {
	pawtest.OK(s, os.WriteFile(filepath.Join(s.dir, name), content, 0o600))
}

// renew writes a certificate, and a JWT key. It returns a JWT that the key signed.
func (s site) renew(expires time.Time) string {
	public, private, _ := ed25519.GenerateKey(nil)
	c := &x509.Certificate{IPAddresses: []net.IP{net.IPv4(127, 0, 0, 1)}, NotBefore: time.Now().Add(-time.Hour), NotAfter: expires}
	der := pawtest.Must(x509.CreateCertificate(rand.Reader, c, c, public, private))
	s.roots.AddCert(pawtest.Must(x509.ParseCertificate(der)))
	s.put("key.pem", pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: pawtest.Must(x509.MarshalPKCS8PrivateKey(private))}))
	s.put("cert.pem", pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: der}))
	s.put("jwt.pem", pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: der}))
	claims := jwt.Claims{Issuer: "i", Audience: jwt.Audience{"a"}, Subject: "u", Expiry: jwt.NewNumericDate(expires)}
	return pawtest.Must(jwt.Signed(pawtest.Must(jose.NewSigner(jose.SigningKey{Algorithm: jose.EdDSA, Key: private}, nil))).Claims(claims).Serialize())
}

// has reports whether the server now serves a certificate, and accepts a JWT.
func (s site) has(expires time.Time, login string) bool {
	req := pawtest.Must(http.NewRequestWithContext(s.Context(), "POST", "https://"+s.address+"/pawpaw.device.v1.IssuerService/IssueTokens", strings.NewReader("{}")))
	req.Header = http.Header{"Authorization": {"Bearer " + login}, "Content-Type": {"application/json"}}
	res, err := (&http.Transport{TLSClientConfig: &tls.Config{RootCAs: s.roots}, DisableKeepAlives: true}).RoundTrip(req)
	if err != nil {
		return false
	}
	defer res.Body.Close()
	return res.TLS.PeerCertificates[0].NotAfter.Equal(expires) && res.StatusCode == http.StatusBadRequest // it asks for no tokens
}

func (s site) awaitMetric(line string) {
	pawtest.Eventually(s, "the metrics have "+line, func() bool {
		res, err := http.DefaultClient.Do(pawtest.Must(http.NewRequestWithContext(s.Context(), "GET", "http://"+s.metrics+"/metrics", nil)))
		pawtest.OK(s, err)
		defer res.Body.Close()
		return strings.Contains(string(pawtest.Must(io.ReadAll(res.Body))), "\n"+line+"\n")
	})
}

func (s site) start(program string, args ...string) *exec.Cmd {
	cmd := exec.CommandContext(s.Context(), program, args...)
	log := pawtest.Must(os.Create(filepath.Join(s.dir, "log")))
	defer log.Close()
	cmd.Dir, cmd.Stderr = s.dir, log
	pawtest.OK(s, cmd.Start())
	s.awaitLog("msg=listening")
	return cmd
}

func (s site) awaitLog(text string) {
	pawtest.Eventually(s, "the log has "+text, func() bool {
		return strings.Contains(string(pawtest.Must(os.ReadFile(filepath.Join(s.dir, "log")))), text)
	})
}

func TestAServerRenewsByItselfAndOnSIGHUP(t *testing.T) {
	t.Parallel()
	s := site{t, t.TempDir(), pawtest.FreeAddress(), pawtest.FreeAddress(), x509.NewCertPool()}
	first, second := time.Now().Add(1000*time.Hour).Truncate(time.Second), time.Now().Add(2000*time.Hour).Truncate(time.Second)
	old := s.renew(first)
	s.put("app.json", []byte(`{"version": 1}`))
	server := s.start("pawpaw", "serve", "--dir", "server", "--listen", s.address, "--metrics-listen", s.metrics, "--app-settings", "app.json",
		"--tls-cert", "cert.pem", "--tls-key", "key.pem", "--jwt-keys", "jwt.pem", "--jwt-issuer", "i", "--jwt-audience", "a")

	s.put("cert.pem", []byte("-----BEGIN CERT"))
	s.put("jwt.pem", nil)
	s.put("app.json", []byte("{"))
	pawtest.OK(t, server.Process.Signal(syscall.SIGHUP))
	for _, flag := range []string{"--tls-cert", "--jwt-keys", "--app-settings"} {
		s.awaitLog(`stays in use" flag=` + flag)
	}
	s.awaitMetric(`pawpaw_problem{kind="reload"} 1`)
	if !s.has(first, old) {
		t.Error("a bad file replaced a good one")
	}

	next := s.renew(second)
	pawtest.Eventually(t, "the new files are in use", func() bool { return s.has(second, next) })
	if s.has(second, old) {
		t.Error("the old JWT key still works")
	}
	s.awaitMetric(fmt.Sprint("pawpaw_tls_certificate_expiry_timestamp_seconds ", float64(second.Unix())))
	s.put("app.json", []byte(`{"version": 1, "guardrails": {"dayEpsilon": 4}}`))
	pawtest.OK(t, server.Process.Signal(syscall.SIGHUP))
	s.awaitLog("reloaded on SIGHUP")
	s.awaitMetric(`pawpaw_problem{kind="reload"} 0`)
	pawtest.OK(t, server.Process.Signal(syscall.SIGTERM))
	pawtest.OK(t, server.Wait())
}

func TestSIGHUPDoesNotEndAnEnclave(t *testing.T) {
	pawtest.Slow(t)
	t.Parallel()
	s := site{T: t, dir: t.TempDir()}
	pawtest.OK(t, pawtest.Build(s.dir, "pawpaw-enclave"))
	enclave := s.start(filepath.Join(s.dir, "pawpaw-enclave"), "--dir", "enclave")
	pawtest.OK(t, enclave.Process.Signal(syscall.SIGHUP))
	pawtest.OK(t, enclave.Process.Signal(syscall.SIGTERM))
	pawtest.OK(t, enclave.Wait())
}
