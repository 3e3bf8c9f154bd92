package serve

import (
	"context"
	"crypto/tls"
	"fmt"
	"os"
	"strings"

	"github.com/pawpaw-fa/pawpaw/internal/base/hint"
	"github.com/pawpaw-fa/pawpaw/internal/server/orchestrator"
	"github.com/pawpaw-fa/pawpaw/internal/server/orchestrator/api"
	"github.com/pawpaw-fa/pawpaw/internal/server/orchestrator/health"
	"github.com/pawpaw-fa/pawpaw/internal/server/orchestrator/issuer"
	"github.com/pawpaw-fa/pawpaw/internal/server/reload"
)

// JWT enrols devices by the app's own sign-in. Keys is a file or a URL, and if it is empty they show a shared credential.
type JWT struct{ Keys, Issuer, Audience string }

// renewable is what a node reads at its start and then keeps up to date. Each part may be nil.
type renewable struct {
	certificate *reload.Certificate
	login       *issuer.Login
	loginKeys   reload.Source
}

// readRenewable does so once, however often the start is tried, because a pipe can be read only once.
func (o *Options) readRenewable() (err error) {
	if o.renewable != nil {
		return nil
	}
	r := &renewable{}
	if o.CertFile != "" || o.KeyFile != "" {
		if o.CertFile == "" || o.KeyFile == "" {
			return hint.With(fmt.Errorf("TLS needs more than %s", o.CertFile+o.KeyFile), "give both --tls-cert and --tls-key, in PEM")
		}
		if r.certificate, err = reload.NewCertificate(o.CertFile, o.KeyFile, o.Now, o.Log); err != nil {
			return fmt.Errorf("reading the TLS certificate: %w", err)
		}
	}
	if o.JWT.Keys != "" {
		if err := r.readLogin(o); err != nil {
			return fmt.Errorf("--jwt-keys: %w", err)
		}
	}
	o.renewable = r
	return nil
}

func (r *renewable) readLogin(o *Options) (err error) {
	if r.login, err = issuer.NewLogin(o.JWT.Issuer, o.JWT.Audience, o.Log); err != nil {
		return err
	}
	if strings.Contains(o.JWT.Keys, "://") {
		// A provider that is down must not keep the node from taking uploads, so the first fetch comes later.
		r.loginKeys, err = r.login.Follow(o.JWT.Keys, o.Now)
		return err
	}
	r.loginKeys, err = reload.Files(func(contents [][]byte) error {
		if err := r.login.SetKeys(contents[0]); err != nil {
			return fmt.Errorf("%s: %w", o.JWT.Keys, err)
		}
		return nil
	}, o.JWT.Keys)
	return err
}

// tlsConfig is nil if the node is to speak plain HTTP.
func (r *renewable) tlsConfig() *tls.Config {
	if r.certificate == nil {
		return nil
	}
	// Small first records help a browser to start early. But each is a system call, and a device needs the whole response.
	return &tls.Config{GetCertificate: r.certificate.Get, MinVersion: tls.VersionTLS12, DynamicRecordSizingDisabled: true}
}

// watch gives the node what is renewable, and checks for it. Only a reload calls analysts.
func (s *Server) watch(o Options, config *orchestrator.Config, analysts func() *api.Service) {
	s.watcher = reload.New(o.Log)
	add := func(flag string, source reload.Source) {
		config.Checks = append(config.Checks, health.Check{Kind: "reload", Find: s.watcher.Add(flag, source)})
	}
	expiry := health.Check{Kind: "certificate", Find: func(context.Context) error { return nil }}
	if c := o.renewable.certificate; c != nil {
		add("--tls-cert", c.Source)
		expiry.Find, config.Metrics = c.Trouble, append(config.Metrics, c)
	}
	config.Checks = append(config.Checks, expiry)
	if config.Issuer.Login = o.renewable.login; config.Issuer.Login != nil && config.Roles.Has(orchestrator.Forwarder) {
		add("--jwt-keys", o.renewable.loginKeys)
	}
	add("--collateral", reload.WhenAsked(func(context.Context) error { config.Collateral.Expire(); return nil }))
	// This changes every node, so it waits to be asked.
	if info, err := os.Stat(o.AppFile); err == nil && info.Mode().IsRegular() {
		add("--app-settings", reload.WhenAsked(func(ctx context.Context) error {
			app, err := ReadApp(o.AppFile)
			if err != nil {
				return err
			}
			return analysts().Describe(ctx, app, 0, "")
		}))
	}
}

// Reload reads again all that can change without a restart. What fails is logged, and stays as it was.
func (s *Server) Reload(ctx context.Context) error { return s.watcher.Reload(ctx) }
