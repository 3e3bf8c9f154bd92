package serve

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"time"

	"github.com/pawpaw-fa/pawpaw/analyst"
	"github.com/pawpaw-fa/pawpaw/device"
	"github.com/pawpaw-fa/pawpaw/internal/base/configfile"
	"github.com/pawpaw-fa/pawpaw/internal/base/hint"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/attest/verifier"
	"github.com/pawpaw-fa/pawpaw/internal/server/orchestrator/api"
	"github.com/pawpaw-fa/pawpaw/internal/server/orchestrator/store"
	"github.com/pawpaw-fa/pawpaw/trust"
)

// writeConfigs keeps the credentials that the files already have, so that copies of them go on working.
func (s *Server) writeConfigs(ctx context.Context, o Options, db *store.Store, issuerKey string) error {
	analystPath, devicePath := filepath.Join(o.Dir, AnalystFile), filepath.Join(o.Dir, DeviceFile)
	oldAnalyst, analystErr := analyst.LoadConfig(analystPath)
	oldDevice, deviceErr := device.LoadServer(devicePath)
	for _, err := range []error{analystErr, deviceErr} {
		if err != nil && !errors.Is(err, fs.ErrNotExist) {
			return hint.With(err, "restore the file, or delete it to get a new credential")
		}
	}

	address := s.address(o)
	s.Analyst = analyst.Config{Version: configfile.Version, Address: address}
	// Deleting analyst.json replaces its token. Each directory of a cluster has its own.
	name := api.ServerToken
	if db.Shared() {
		host, _ := os.Hostname()
		dir, _ := filepath.Abs(o.Dir) // at worst, two directories replace each other's token
		name = fmt.Sprintf("%s@%s:%s", name, host, dir)
	}
	var err error
	if s.Analyst.Token, err = keepOrRenew(ctx, db, oldAnalyst.Token, name, store.RoleAdmin); err != nil {
		return err
	}
	config := device.Server{Version: configfile.Version, Address: address, IssuerKey: issuerKey}
	if o.Issuer.Login == nil {
		// A new name each time, because apps have shipped with the earlier credentials.
		if config.Credential, err = keepOrRenew(ctx, db, oldDevice.Credential, "enrolment "+s.Node, store.RoleEnrolment); err != nil {
			return err
		}
	}
	switch written, err := writeDeviceFile(ctx, db, o.Trust, devicePath, &config); {
	case err != nil:
		return err
	case written:
		s.Device = config
	default:
		s.writeDeviceFileLater(o, db, devicePath, config)
	}
	return configfile.Write(analystPath, s.Analyst)
}

// writeDeviceFile takes the trust policy from a live aggregator unless one is given, and writes nothing if there is none.
func writeDeviceFile(ctx context.Context, db *store.Store, given *trust.Policy, path string, config *device.Server) (written bool, err error) {
	if given != nil {
		config.Trust = *given
		return true, configfile.Write(path, config)
	}
	nodes, err := db.Nodes(ctx)
	for _, n := range nodes {
		if platform := n.Enclave.GetPlatform(); n.Alive && platform != nil {
			if config.Trust, err = verifier.PolicyFor(platform); err != nil {
				return true, err
			}
			return true, configfile.Write(path, config)
		}
	}
	return false, err
}

func (s *Server) writeDeviceFileLater(o Options, db *store.Store, path string, config device.Server) {
	o.Log.Info("the devices' config file waits for the first aggregator", "file", path)
	ctx, cancel := context.WithCancel(context.Background())
	done := make(chan struct{})
	s.onClose(func() error { cancel(); <-done; return nil })
	go func() {
		defer close(done)
		for ; ctx.Err() == nil; time.Sleep(100 * time.Millisecond) {
			if written, err := writeDeviceFile(ctx, db, o.Trust, path, &config); written {
				if err != nil {
					o.Log.Error("the devices' config file was not written", "error", err)
				}
				return
			}
		}
	}()
}

func keepOrRenew(ctx context.Context, db *store.Store, old, name string, role store.Role) (string, error) {
	if has, err := db.Identify(ctx, old, time.Now()); err != nil || has.Role == role {
		return old, err
	}
	return db.NewCredential(ctx, name, role)
}

// address returns the URL at which clients reach the server.
func (s *Server) address(o Options) string {
	if o.PublicURL != "" {
		return o.PublicURL
	}
	host, _, _ := net.SplitHostPort(o.Listen)
	_, port, _ := net.SplitHostPort(s.Addr.String())
	if host == "" || net.ParseIP(host).IsUnspecified() {
		host = "localhost"
	}
	if o.CertFile != "" {
		return "https://" + net.JoinHostPort(host, port)
	}
	return "http://" + net.JoinHostPort(host, port)
}
