package serve

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"path/filepath"

	"github.com/pawpaw-fa/pawpaw/analyst"
	"github.com/pawpaw-fa/pawpaw/device"
	"github.com/pawpaw-fa/pawpaw/internal/attest/simulated"
	"github.com/pawpaw-fa/pawpaw/internal/configfile"
	"github.com/pawpaw-fa/pawpaw/internal/hint"
	"github.com/pawpaw-fa/pawpaw/internal/orchestrator/store"
	enclavev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/enclave/v1"
)

// writeConfigs keeps the credentials that the files already have, so that copies of them go on working.
func (s *Server) writeConfigs(ctx context.Context, o Options, db *store.Store, issuerKey string, platform *enclavev1.DescribeResponse) error {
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
	s.Device = device.Server{Version: configfile.Version, Address: address, IssuerKey: issuerKey, Trust: simulated.Policy(platform)}
	var err error
	// Deleting analyst.json is how to revoke its token.
	if s.Analyst.Token, err = keepOrRenew(ctx, db, oldAnalyst.Token, "analyst", store.RoleAnalyst); err != nil {
		return err
	}
	if o.Issuer.Login == nil {
		// A new name each time, because apps have shipped with the earlier credentials.
		name := fmt.Sprint("enrolment ", o.Now().UnixNano())
		if s.Device.Credential, err = keepOrRenew(ctx, db, oldDevice.Credential, name, store.RoleEnrolment); err != nil {
			return err
		}
	}
	return errors.Join(configfile.Write(devicePath, s.Device), configfile.Write(analystPath, s.Analyst))
}

func keepOrRenew(ctx context.Context, db *store.Store, old, name string, role store.Role) (string, error) {
	if has, err := db.RoleOf(ctx, old); err != nil || has == role {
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
