package serve

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"time"

	"github.com/pawpaw-fa/pawpaw/analyst"
	"github.com/pawpaw-fa/pawpaw/device"
	"github.com/pawpaw-fa/pawpaw/internal/base/configfile"
	"github.com/pawpaw-fa/pawpaw/internal/base/hint"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/attest/verifier"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/token"
	"github.com/pawpaw-fa/pawpaw/internal/server/orchestrator/api"
	"github.com/pawpaw-fa/pawpaw/internal/server/orchestrator/identity"
	"github.com/pawpaw-fa/pawpaw/internal/server/orchestrator/published"
	"github.com/pawpaw-fa/pawpaw/internal/server/orchestrator/store"
	"github.com/pawpaw-fa/pawpaw/trust"
)

// writeConfigs keeps the credentials that the files already have, so that copies of them go on working.
func (s *Server) writeConfigs(ctx context.Context, o Options, db *store.Store, board *published.Board, relay *device.Relay) error {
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
	state, err := board.Current(ctx)
	if err != nil {
		return err
	}
	if s.Analyst.Token, err = keepOrRenew(ctx, db, oldAnalyst.Token, name, store.RoleAdmin); err != nil {
		return err
	}
	config := device.Server{Version: configfile.Version, Address: address, IssuerKey: state.Period(token.Day(o.Now())).IssuerKey, Relay: relay}
	if o.JWT.Keys == "" {
		// A new name each time, because apps have shipped with the earlier credentials.
		if config.Credential, err = keepOrRenew(ctx, db, oldDevice.Credential, "enrolment "+s.Node, store.RoleEnrolment); err != nil {
			return err
		}
		if oldDevice.Credential != "" && config.Credential != oldDevice.Credential {
			o.Log.Warn("the enrolment credential in device.json is revoked or unknown, so apps that hold it get no tokens, and the file gets a new one",
				"fingerprint", store.Fingerprint(oldDevice.Credential), "hint", "to let them back in, run `pawpaw enrolment add NAME --existing` with their device.json")
		}
	}
	switch written, err := writeDeviceFile(ctx, o, db, devicePath, &config); {
	case err != nil:
		return err
	case written:
		s.Device = config
	default:
		s.writeDeviceFileLater(o, db, devicePath, config)
	}
	return configfile.Write(analystPath, s.Analyst)
}

// writeDeviceFile takes the trust policy from the live aggregators unless one is given, and writes nothing if there is none.
func writeDeviceFile(ctx context.Context, o Options, db *store.Store, path string, config *device.Server) (written bool, err error) {
	if o.Trust != nil {
		config.Trust = *o.Trust
		return true, replaceDeviceFile(o, path, *config)
	}
	nodes, err := db.Nodes(ctx)
	nodes = slices.DeleteFunc(nodes, func(n store.Node) bool { return !n.Alive || n.Build() == "" })
	if len(nodes) == 0 {
		return false, err
	}
	if config.Trust, err = policyFor(nodes); err != nil {
		return true, err
	}
	return true, replaceDeviceFile(o, path, *config)
}

// policyFor returns the current build's policy, with the measurements of the other builds on its platform.
// An app that ships with it can answer the runs of each.
func policyFor(aggregators []store.Node) (trust.Policy, error) {
	current := aggregators[max(0, slices.IndexFunc(aggregators, func(n store.Node) bool { return n.Current }))].Enclave.GetPlatform()
	policy, err := verifier.PolicyFor(current)
	if err != nil || policy.SGX == nil {
		return policy, err
	}
	for _, n := range aggregators {
		if n.Enclave.GetPlatform().GetPlatform() == current.GetPlatform() {
			policy.SGX.Measurements = append(policy.SGX.Measurements, string(n.Build()))
		}
	}
	policy.SGX.Measurements = slices.Compact(slices.Sorted(slices.Values(policy.SGX.Measurements)))
	return policy, nil
}

// replaceDeviceFile keeps a copy of a file that loses a key or its credential, since it may be the only record of what apps hold.
func replaceDeviceFile(o Options, path string, config device.Server) error {
	old, err := device.LoadServer(path)
	if err == nil && (old.Credential != "" && old.Credential != config.Credential || old.Relay != nil && gatewayKey(old) != gatewayKey(config) ||
		!reflect.DeepEqual(identity.PinsOf(old.IssuerKey, old.Trust), identity.PinsOf(config.IssuerKey, config.Trust))) {
		aside := filepath.Join(o.Dir, replacedName(o.Now())+"-"+DeviceFile)
		if err := configfile.Write(aside, old); err != nil {
			return err
		}
		o.Log.Warn("device.json has a new key or credential", "old", aside)
	}
	return configfile.Write(path, config)
}

// replacedName starts the name of something that is put aside.
func replacedName(now time.Time) string {
	return "replaced-" + now.UTC().Format("20060102T150405.000Z")
}

// notePins tells the store what apps may have shipped with, before the node makes any key or writes a new device.json.
func notePins(ctx context.Context, o Options, db *store.Store) error {
	var pins []store.Pin
	if o.Trust != nil {
		pins = identity.PinsOf("", *o.Trust)
	}
	if o.Dir != "" {
		shipped, _ := device.LoadServer(filepath.Join(o.Dir, DeviceFile)) // writeConfigs reports a bad one
		pins = append(pins, identity.PinsOf(shipped.IssuerKey, shipped.Trust)...)
		pins = append(pins, identity.GatewayPins(gatewayKey(shipped))...)
	}
	return db.AddPins(ctx, pins...)
}

func (s *Server) writeDeviceFileLater(o Options, db *store.Store, path string, config device.Server) {
	o.Log.Info("the devices' config file waits for the first aggregator", "file", path)
	ctx, cancel := context.WithCancel(context.Background())
	done := make(chan struct{})
	s.onClose(func() error { cancel(); <-done; return nil })
	go func() {
		defer close(done)
		for ; ctx.Err() == nil; time.Sleep(100 * time.Millisecond) {
			if written, err := writeDeviceFile(ctx, o, db, path, &config); written {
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
