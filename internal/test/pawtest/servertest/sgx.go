package servertest

import (
	"crypto/sha256"
	"encoding/hex"
	"net"
	"net/http"
	"sync/atomic"
	"testing"
	"time"

	"connectrpc.com/connect/v2/connecthttp"

	"github.com/pawpaw-fa/pawpaw/internal/enclave"
	"github.com/pawpaw-fa/pawpaw/internal/enclave/keeper"
	"github.com/pawpaw-fa/pawpaw/internal/server/serve"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
	"github.com/pawpaw-fa/pawpaw/internal/test/sgxtest"
	"github.com/pawpaw-fa/pawpaw/trust"
)

// SGX is a test authority and its PCCS, under which enclaves of several builds can run:
//
//	sgx := servertest.NewSGX(t, clock.Now)
//	v1, v2 := sgx.Build("v1"), sgx.Build("v2")
//	old := v1.Start()
//	s := servertest.Start(t, tables, sgx.Options(old))
//	s.Attach(old, v2.Start())
//	s.Client.UseBuild(ctx, v2.Measurement, false)
type SGX struct {
	Authority *sgxtest.Authority
	PCCS      *sgxtest.PCCS

	t   testing.TB
	now func() time.Time
}

// NewSGX starts the PCCS, which stops with the test.
func NewSGX(t testing.TB, now func() time.Time) *SGX {
	authority := sgxtest.NewAuthority()
	return &SGX{Authority: authority, PCCS: authority.StartPCCS(t, now), t: t, now: now}
}

// A Build is a program for the enclave, and the one keeper that all its enclaves share.
type Build struct {
	// Measurement is in hexadecimal.
	Measurement string
	Keeper      keeper.Keeper

	sgx  *SGX
	name string
}

// Build returns the build whose measurement is the hash of a name, with a keeper that has no keys yet.
func (s *SGX) Build(name string) *Build {
	measurement := sha256.Sum256([]byte(name))
	return &Build{Measurement: hex.EncodeToString(measurement[:]), Keeper: keeper.NewLocal(keeper.Memory{}), sgx: s, name: name}
}

// Policy returns the trust policy that accepts some builds.
func (s *SGX) Policy(builds ...*Build) trust.Policy {
	policy := s.Authority.Policy()
	policy.Measurements = nil
	for _, b := range builds {
		policy.Measurements = append(policy.Measurements, b.Measurement)
	}
	return trust.Policy{SGX: &policy}
}

// Options returns those of a server that has the clock, the collateral and some enclaves.
func (s *SGX) Options(enclaves ...*Enclave) serve.Options {
	o := serve.Options{Collateral: []string{s.PCCS.URL}, Now: s.now}
	attach(&o, enclaves)
	return o
}

// Attach restarts the server with other enclaves.
func (s *Server) Attach(enclaves ...*Enclave) {
	s.t.Helper()
	attach(&s.Options, enclaves)
	s.Restart()
}

func attach(o *serve.Options, enclaves []*Enclave) {
	o.Enclave, o.MoreEnclaves = "", nil
	for _, e := range enclaves {
		o.AddEnclave(e.Address)
	}
}

// An Enclave is a socket on loopback, and whichever enclave runs behind it.
type Enclave struct {
	Address string
	running atomic.Pointer[http.ServeMux]
}

// Start starts an enclave of the build, on a machine of its own. It stops with the test.
func (b *Build) Start() *Enclave {
	t, e := b.sgx.t, &Enclave{}
	e.Run(b)
	listener := pawtest.Must(new(net.ListenConfig).Listen(t.Context(), "tcp", "127.0.0.1:0"))
	server := &http.Server{ReadHeaderTimeout: time.Minute, Handler: e}
	go func() { _ = server.Serve(listener) }() // it ends with the test
	t.Cleanup(func() { _ = server.Close() })
	e.Address = listener.Addr().String()
	return e
}

func (e *Enclave) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	if mux := e.running.Load(); mux != nil {
		mux.ServeHTTP(w, r)
	} else {
		w.WriteHeader(http.StatusServiceUnavailable)
	}
}

// Stop makes the enclave stop answering. Its build's keeper keeps the keys.
func (e *Enclave) Stop() { e.running.Store(nil) }

// Run puts a new enclave of some build behind the socket.
func (e *Enclave) Run(b *Build) {
	machine, mux, measurement := b.sgx.Authority.NewMachine(), http.NewServeMux(), sha256.Sum256([]byte(b.name))
	copy(machine.Enclave.Measurement(), measurement[:])
	connecthttp.Mount(mux, enclave.New(machine.Platform(nil, b.sgx.now), b.Keeper).Server())
	e.running.Store(mux)
}
