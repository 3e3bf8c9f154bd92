//go:build !ego

package main

import (
	"errors"
	"flag"
	"path/filepath"

	"github.com/pawpaw-fa/pawpaw/internal/enclave"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/attest"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/attest/simulated"
)

const (
	platformName = simulated.Name
	listenUsage  = "for an aggregator, unix:PATH or HOST:PORT on loopback (default unix:DIR/enclave.sock); for a keeper, HOST:PORT"
	usage        = `
It runs on the simulated platform, which protects nothing from this machine's owner.

One machine, with the keeper inside the enclave:
  pawpaw-enclave --dir enclave &
  pawpaw serve --dir server --enclave unix:enclave/enclave.sock

A cluster, with three keepers and an enclave beside each aggregator:
  pawpaw-enclave --role keeper --platform-key key --keepers a:7430,b:7430,c:7430 --listen :7430
  pawpaw-enclave --platform-key key --keepers a:7430,b:7430,c:7430 --listen unix:enclave.sock
`
)

type platformFlags struct{ dir, platformKey string }

func (p *platformFlags) add(flags *flag.FlagSet) {
	flags.StringVar(&p.dir, "dir", "", "`directory` for the platform key and the sealed state of a keeper inside the enclave")
	flags.StringVar(&p.platformKey, "platform-key", "", "the simulated platform's key `file`, which all of a cluster's enclaves share; it is made if need be")
}

func (o options) checkPlatform() error {
	switch grouped := o.keepers != nil; {
	case grouped == (o.dir != ""):
		return errors.New("give either --dir, for a keeper inside this enclave, or --keepers")
	case grouped != (o.platformKey != ""):
		return errors.New("--keepers and --platform-key go together")
	}
	return nil
}

func (o options) defaultListen() string { return "unix:" + filepath.Join(o.dir, "enclave.sock") }

func (o options) openPlatform() (attest.Platform, error) { return simulated.Open(o.platformKey) }

func (o options) openAlone() (e *enclave.Enclave, release func() error, err error) {
	e, lock, err := enclave.OpenSimulated(o.dir)
	return e, func() error { return lock.Close() }, err
}
