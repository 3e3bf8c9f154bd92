//go:build ego

package main

import (
	"crypto/sha256"
	"errors"
	"flag"
	"fmt"
	"strings"
	"time"

	"connectrpc.com/connect/v2"
	ego "github.com/edgelesssys/ego/enclave"

	"github.com/pawpaw-fa/pawpaw/internal/enclave"
	"github.com/pawpaw-fa/pawpaw/internal/enclave/keeper"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/attest"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/attest/sgx"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/endpoint"
	enclavev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/enclave/v1"
	"github.com/pawpaw-fa/pawpaw/trust"
)

// peers says which machines may hold a run's secret. The host supplies the clock and
// the collateral, so the two floors are all that stops it from going back to a time
// when a broken machine passed. Raise them with each release and each TCB recovery.
var peers = trust.SGX{MinEvaluation: 20, NotBefore: time.Date(2026, time.December, 1, 0, 0, 0, 0, time.UTC)}

const (
	platformName = sgx.Name
	listenUsage  = "for an aggregator, HOST:PORT on loopback (default 127.0.0.1:7424); for a keeper, HOST:PORT"
	usage        = `
This build is for Intel SGX. It has not run on hardware.

One machine, with the keeper in the enclave's memory, so that a restart ends open queries:
  deploy/sgx/run pawpaw-enclave &
  pawpaw serve --dir server --enclave 127.0.0.1:7424 --collateral https://pccs:8081

A cluster, with ` + "`pawpaw attest relay`" + ` beside each keeper and each enclave:
  deploy/sgx/run pawpaw-enclave --role keeper --keepers a:7430,b:7430,c:7430 --listen :7430
  deploy/sgx/run pawpaw-enclave --keepers a:7430,b:7430,c:7430 --listen 127.0.0.1:7424
`
)

type platformFlags struct{ relay string }

func (p *platformFlags) add(flags *flag.FlagSet) {
	flags.StringVar(&p.relay, "relay", "127.0.0.1:7425", "with --keepers, the `HOST:PORT` on loopback of the relay that supplies collateral")
}

func (o options) checkPlatform() error {
	if strings.HasPrefix(o.listen, "unix:") || strings.HasPrefix(o.relay, "unix:") {
		return errors.New("an SGX enclave sees none of the host's files, so write each address as HOST:PORT")
	}
	return nil
}

func (options) defaultListen() string { return "127.0.0.1:7424" }

func (o options) openPlatform() (attest.Platform, error) {
	// A local report never passes through the host.
	self, err := ego.GetSelfReport()
	switch {
	case err != nil:
		return nil, fmt.Errorf("this build starts only inside an SGX enclave, by `ego run`: %w", err)
	case self.Debug:
		return nil, sgx.ErrDebug
	}
	platform := &sgx.Platform{Measurement: [sha256.Size]byte(self.UniqueID), Peers: peers, GetQuote: quote, Now: time.Now}
	if o.keepers == nil {
		return platform, nil
	}
	socket, err := endpoint.ParseSocket(o.relay)
	if err != nil {
		return nil, err
	}
	platform.Host = enclavev1.NewHostServiceClient(connect.NewClient(endpoint.NewTransport(socket.HTTPClient(), "http://relay", 1<<20)))
	return platform, platform.CheckSelf()
}

func quote(data [sha256.Size]byte) ([]byte, error) {
	report, err := ego.GetRemoteReport(data[:])
	return sgx.Unwrap(report), err
}

func (o options) openAlone() (e *enclave.Enclave, release func() error, err error) {
	platform, err := o.openPlatform()
	return enclave.New(platform, keeper.NewLocal(keeper.Memory{})), func() error { return nil }, err
}
