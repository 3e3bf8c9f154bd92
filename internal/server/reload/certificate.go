package reload

import (
	"bytes"
	"context"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"log/slog"
	"slices"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/pawpaw-fa/pawpaw/internal/base/hint"
	"github.com/pawpaw-fa/pawpaw/internal/base/pemfile"
)

// A Certificate is the newest good one that a pair of files has held. It is a prometheus.Collector.
type Certificate struct {
	prometheus.GaugeFunc
	Source Source

	file    string
	now     func() time.Time
	log     *slog.Logger
	current atomic.Pointer[tls.Certificate]
}

// NewCertificate reads a chain and its private key, both in PEM.
func NewCertificate(certFile, keyFile string, now func() time.Time, log *slog.Logger) (c *Certificate, err error) {
	c = &Certificate{file: certFile, now: now, log: log}
	c.GaugeFunc = prometheus.NewGaugeFunc(
		prometheus.GaugeOpts{Name: "pawpaw_tls_certificate_expiry_timestamp_seconds", Help: "When the certificate that this node serves expires."},
		func() float64 { return float64(c.current.Load().Leaf.NotAfter.Unix()) })
	c.Source, err = Files(c.use, certFile, keyFile)
	return c, err
}

// Get is for tls.Config.GetCertificate. Open connections keep the one that they began with.
func (c *Certificate) Get(*tls.ClientHelloInfo) (*tls.Certificate, error) {
	return c.current.Load(), nil
}

func (c *Certificate) use(contents [][]byte) error {
	next, err := tls.X509KeyPair(contents[0], contents[1])
	if err == nil {
		next.Leaf, err = x509.ParseCertificate(next.Certificate[0]) // GODEBUG can leave it out
	}
	if err != nil {
		return hint.With(fmt.Errorf("%s and its key: %w", c.file, err), "--tls-cert and --tls-key must be whole, in PEM, and of one key")
	}
	// At the start there is nothing better to serve.
	if old := c.current.Load(); old != nil {
		if _, err := pemfile.Blocks(contents[0]); err != nil {
			return fmt.Errorf("%s: %w", c.file, err)
		}
		if slices.EqualFunc(old.Certificate, next.Certificate, bytes.Equal) {
			return nil
		}
		if err := c.valid(next.Leaf); err != nil && c.valid(old.Leaf) == nil {
			return fmt.Errorf("the certificate in %s %w", c.file, err)
		}
		c.log.Info("a new TLS certificate is in use", "file", c.file, "expires", next.Leaf.NotAfter)
	}
	c.current.Store(&next)
	if err := c.Trouble(context.Background()); err != nil {
		c.log.Warn("the TLS certificate needs renewing", "error", err)
	}
	return nil
}

func (c *Certificate) valid(leaf *x509.Certificate) error {
	switch now := c.now(); {
	case now.After(leaf.NotAfter):
		return fmt.Errorf("expired at %s", leaf.NotAfter.Format(time.RFC3339))
	case now.Before(leaf.NotBefore):
		return fmt.Errorf("is not valid until %s", leaf.NotBefore.Format(time.RFC3339))
	}
	return nil
}

// Trouble says if the certificate in use is not valid, or is overdue for renewal.
func (c *Certificate) Trouble(context.Context) error {
	leaf := c.current.Load().Leaf
	err := c.valid(leaf)
	// Programs that renew do so with a third of the life left, which for some certificates is a matter of hours.
	if overdue := min(leaf.NotAfter.Sub(leaf.NotBefore)/6, 14*24*time.Hour); err == nil && leaf.NotAfter.Sub(c.now()) < overdue {
		err = fmt.Errorf("expires at %s", leaf.NotAfter.Format(time.RFC3339))
	}
	if err == nil {
		return nil
	}
	return hint.With(fmt.Errorf("the TLS certificate %w", err), "put a new one in "+c.file+"; the server needs no restart")
}
