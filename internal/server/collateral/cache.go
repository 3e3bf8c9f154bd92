package collateral

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"net/url"
	"sync"
	"time"

	"connectrpc.com/connect/v2"
	"connectrpc.com/connect/v2/connecthttp"

	"github.com/pawpaw-fa/pawpaw/internal/base/hint"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/attest/sgx"
	attestv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/attest/v1"
	enclavev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/enclave/v1"
)

const (
	// refreshEvery is far shorter than collateral's 30 days, so that a revocation soon reaches devices.
	refreshEvery = time.Hour
	retryEvery   = 10 * time.Second
	fetchTimeout = 10 * time.Second
	// warnWithin leaves an operator time to mend a source that has gone stale.
	warnWithin = 72 * time.Hour
	// maxPlatforms bounds the kinds of platform that are kept.
	maxPlatforms = 1024
)

// A Cache keeps each kind of platform's collateral. It refreshes it in the background
// as it is used, and keeps what it has while its sources fail. It is safe for concurrent use.
type Cache struct {
	sources []Source
	// names are the sources' locations, without any password.
	names []string
	now   func() time.Time
	log   *slog.Logger

	mu      sync.Mutex
	entries map[string]*entry
}

type entry struct {
	collateral *attestv1.Collateral
	valid      sgx.Validity
	failure    error
	// status is the platform's, when it was last rated.
	status string
	// resting is when the sources are left alone.
	resting sgx.Validity
	// fetching is closed when the fetch under way ends. It is nil if there is none.
	fetching chan struct{}
}

// NewCache takes collateral from the first of the locations that has what a quote needs.
func NewCache(locations []string, now func() time.Time, log *slog.Logger) (*Cache, error) {
	c := &Cache{now: now, log: log, entries: map[string]*entry{}}
	for _, location := range locations {
		source, err := Open(location)
		if err != nil {
			return nil, err
		}
		if u, err := url.Parse(location); err == nil && u.User != nil {
			location = u.Redacted()
		}
		c.sources, c.names = append(c.sources, source), append(c.names, location)
	}
	return c, nil
}

// For returns valid collateral for a quote. It waits only if it has none.
func (c *Cache) For(ctx context.Context, quote []byte) (*attestv1.Collateral, error) {
	q, err := sgx.Parse(quote)
	if err != nil {
		return nil, err
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	e := c.entryFor(q)
	if e.fetching == nil && !e.resting.Covers(c.now()) {
		e.fetching = make(chan struct{})
		go c.refresh(context.WithoutCancel(ctx), q, e)
	}
	if fetching := e.fetching; fetching != nil && !e.valid.Covers(c.now()) {
		c.mu.Unlock()
		select {
		case <-fetching:
		case <-ctx.Done():
		}
		c.mu.Lock()
	}
	if !e.valid.Covers(c.now()) {
		return nil, errors.Join(fmt.Errorf("there is no valid collateral for FMSPC %x", q.FMSPC), e.failure, ctx.Err())
	}
	return e.collateral, nil
}

func (c *Cache) entryFor(q *sgx.Quote) *entry {
	key := string(q.FMSPC) + string(q.Authority.Raw)
	if c.entries[key] == nil {
		if len(c.entries) >= maxPlatforms {
			clear(c.entries)
		}
		c.entries[key] = &entry{}
	}
	return c.entries[key]
}

func (c *Cache) refresh(ctx context.Context, q *sgx.Quote, e *entry) {
	fetched, valid, err := c.fetch(ctx, q)
	now, log := c.now(), c.log.With("fmspc", fmt.Sprintf("%x", q.FMSPC))
	c.mu.Lock()
	defer c.mu.Unlock()
	rest := retryEvery
	if e.failure = err; err != nil {
		log.Error("SGX collateral was not refreshed", "error", err)
	} else {
		// A source that has gone back to an older copy must not take back a revocation.
		if older := valid.From.Before(e.valid.From) && !valid.Until.After(e.valid.Until); !older || !e.valid.Covers(now) {
			e.collateral, e.valid = fetched, valid
		}
		if e.valid.Until.Sub(now) < warnWithin {
			log.Warn("the newest SGX collateral expires soon, and devices will then stop answering", "expires", e.valid.Until)
		}
		e.rate(q, now, log)
		rest = max(retryEvery, min(refreshEvery, e.valid.Until.Sub(now)/2))
	}
	close(e.fetching)
	e.fetching, e.resting = nil, sgx.Validity{From: now, Until: now.Add(rest)}
}

// rate tells the operator of a status that devices refuse by default, since they refuse in silence.
func (e *entry) rate(q *sgx.Quote, now time.Time, log *slog.Logger) {
	v, err := q.Verify(e.collateral, sgx.Options{At: now, TestRoot: fmt.Sprintf("%x", sha256.Sum256(q.Root.Raw))})
	if err != nil || v.Status == e.status {
		return
	}
	if e.status = v.Status; v.Status != "UpToDate" {
		log.Warn("devices refuse this platform unless their trust policy lists its TCB status", "status", v.Status, "advisories", v.Advisories, "bestPossible", v.Best, "evaluation", v.Evaluation)
	}
}

// fetch takes the first collateral that is not about to expire, or else what lasts longest.
// It takes collateral that revokes the platform like any other: devices are to see it.
func (c *Cache) fetch(ctx context.Context, q *sgx.Quote) (best *attestv1.Collateral, longest sgx.Validity, failures error) {
	if len(c.sources) == 0 {
		return nil, longest, errors.New("an SGX enclave needs --collateral")
	}
	for i, source := range c.sources {
		ctx, cancel := context.WithTimeout(ctx, fetchTimeout)
		fetched, err := source(ctx, q)
		var valid sgx.Validity
		if cancel(); err == nil {
			valid, err = q.CheckCollateral(fetched, c.now())
		}
		if err != nil {
			failures = errors.Join(failures, fmt.Errorf("%s: %w", c.names[i], err))
		} else if valid.Until.After(longest.Until) {
			best, longest = fetched, valid
		}
		if longest.Until.Sub(c.now()) >= warnWithin {
			break
		}
	}
	if best == nil {
		return nil, longest, hint.With(failures, "a cache can go on serving what has expired: refresh the source, or add another with a second --collateral")
	}
	return best, longest, nil
}

// GetCollateral implements pawpaw.enclave.v1.HostService.
func (c *Cache) GetCollateral(ctx context.Context, req *enclavev1.GetCollateralRequest) (*enclavev1.GetCollateralResponse, error) {
	found, err := c.For(ctx, req.GetQuote())
	if err != nil {
		return nil, connect.NewError(connect.CodeUnavailable, err.Error())
	}
	return &enclavev1.GetCollateralResponse{Collateral: found}, nil
}

// Relay serves the cache to enclaves, which have no files and no certificate authorities of their own.
func (c *Cache) Relay() http.Handler {
	service, mux := connect.NewServer(), http.NewServeMux()
	enclavev1.RegisterHostServiceHandler(service, c)
	connecthttp.Mount(mux, service, connecthttp.WithReadMaxBytes(2*sgx.MaxQuoteBytes), connecthttp.WithCompressors())
	return mux
}
