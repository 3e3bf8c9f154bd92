package bench

import (
	"context"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/pawpaw-fa/pawpaw/analyst"
	"github.com/pawpaw-fa/pawpaw/device"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/endpoint"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/rpc"
	"github.com/pawpaw-fa/pawpaw/internal/server/serve"
	analystv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/analyst/v1"
)

// A server is the processes under test.
type server struct {
	dir       string
	processes []*process
	// postgres has the main database, and then the journal databases. It is empty for SQLite.
	postgres []*postgres
	tls      *tls.Config

	// relay has the connections that a relay would keep open.
	http, relay *http.Client
	token       string
	analyst     analystv1.AnalystServiceClient
	device      device.Server
}

type process struct {
	*exec.Cmd
	exited chan struct{}
}

// startServer returns a server that must be stopped, even with an error.
func startServer(ctx context.Context, o Options, dir string, withTLS bool) (s *server, err error) {
	s = &server{dir: dir}
	// Nothing calls this relay. Naming one puts the gateway's key in device.json.
	args := []string{"serve", "--dir", ".", "--listen", "127.0.0.1:0", "--relay", "https://relay.invalid"}
	if err := s.prepareDatabases(ctx, o); err != nil {
		return s, err
	}
	if withTLS {
		if s.tls, err = writeCertificate(filepath.Join(dir, "tls.pem")); err != nil {
			return s, err
		}
		args = append(args, "--tls-cert", "tls.pem", "--tls-key", "tls.pem")
	}
	if o.EnclaveProgram != "" {
		if err := s.start(o.EnclaveProgram, "--dir", serve.EnclaveDir, "--listen", "unix:enclave.sock"); err != nil {
			return s, err
		}
		args = append(args, "--enclave", "unix:enclave.sock")
	}
	if err := s.start(o.Program, args...); err != nil {
		return s, err
	}
	config, err := s.awaitConfig(ctx)
	if err != nil {
		return s, err
	}
	s.http, s.token = s.newClient(o.Connections), config.Token
	s.relay = s.newRelayClient(o.Connections)
	s.analyst = analystv1.NewAnalystServiceClient(rpc.NewClient(s.http, config.Address, config.Token, endpoint.MaxResultBytes))
	s.device, err = device.LoadServer(filepath.Join(dir, serve.DeviceFile))
	return s, err
}

func (s *server) newClient(idle int) *http.Client {
	return &http.Client{Transport: &http.Transport{TLSClientConfig: s.tls, MaxIdleConnsPerHost: idle, DisableCompression: true}}
}

func (s *server) logPath() string { return filepath.Join(s.dir, "log") }

func (s *server) start(program string, args ...string) error {
	path, err := exec.LookPath(program)
	if err != nil {
		return err
	}
	if path, err = filepath.Abs(path); err != nil {
		return err
	}
	log, err := os.OpenFile(s.logPath(), os.O_CREATE|os.O_APPEND|os.O_WRONLY, 0o600)
	if err != nil {
		return err
	}
	defer log.Close()
	p := &process{exec.CommandContext(context.Background(), path, args...), make(chan struct{})}
	p.Dir, p.Stderr, p.Env, p.SysProcAttr = s.dir, log, os.Environ(), diesWithParent()
	main, journals := s.urls()
	p.Env = append(p.Env, "PAWPAW_DATABASE="+main, "PAWPAW_JOURNAL_DATABASES="+strings.Join(journals, " "))
	if err := p.Start(); err != nil {
		return err
	}
	go func() { _ = p.Wait(); close(p.exited) }() // its log says why it ended
	s.processes = append(s.processes, p)
	return nil
}

func (s *server) awaitConfig(ctx context.Context) (analyst.Config, error) {
	for timeout := time.After(time.Minute); ; {
		if config, err := analyst.LoadConfig(filepath.Join(s.dir, serve.AnalystFile)); err == nil {
			return config, nil
		}
		select {
		case <-time.After(10 * time.Millisecond):
			continue
		case <-ctx.Done():
			return analyst.Config{}, ctx.Err()
		case <-timeout:
		case <-s.processes[len(s.processes)-1].exited:
		}
		log, err := os.ReadFile(s.logPath())
		return analyst.Config{}, errors.Join(fmt.Errorf("the server did not start:\n%s", log), err)
	}
}

func (s *server) stop() (err error) {
	if s.http != nil {
		s.http.CloseIdleConnections()
		s.relay.CloseIdleConnections()
	}
	for _, p := range slices.Backward(s.processes) {
		_ = p.Process.Kill() // it may have exited, and its state is about to be deleted
		<-p.exited
	}
	for _, p := range s.postgres {
		err = errors.Join(err, p.close())
	}
	return err
}

// writeCertificate writes a P-256 certificate for loopback with its key, and returns settings that trust it.
func writeCertificate(path string) (*tls.Config, error) {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return nil, err
	}
	template := &x509.Certificate{IPAddresses: []net.IP{net.IPv4(127, 0, 0, 1)}, NotAfter: time.Now().AddDate(1, 0, 0)}
	certificate, certErr := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
	private, keyErr := x509.MarshalPKCS8PrivateKey(key)
	text := slices.Concat(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: certificate}), pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: private}))
	roots := x509.NewCertPool()
	roots.AppendCertsFromPEM(text)
	return &tls.Config{RootCAs: roots, MinVersion: tls.VersionTLS13}, errors.Join(certErr, keyErr, os.WriteFile(path, text, 0o600))
}
