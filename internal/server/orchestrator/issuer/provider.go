package issuer

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/pawpaw-fa/pawpaw/internal/base/hint"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/endpoint"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/rpc"
)

const (
	// Keys are kept for as long as the provider says, within these bounds.
	leastAge, defaultAge, mostAge = time.Minute, 15 * time.Minute, 24 * time.Hour
	// demandEvery limits the fetches that JWTs of unknown keys cause, since anyone can send those.
	demandEvery = 10 * time.Second
	// After a failure the wait doubles from firstRetry up to leastAge.
	firstRetry       = time.Second
	fetchTimeout     = 10 * time.Second
	maxDocumentBytes = 1 << 20
	maxRedirects     = 3
)

// A provider is where a login's keys are published.
type provider struct {
	login   *Login
	address *url.URL
	client  *http.Client
	now     func() time.Time
	timeout time.Duration

	mu sync.Mutex
	// fetching is closed when the fetch under way ends. It is nil if there is none.
	fetching          chan struct{}
	fetched, demanded time.Time
	rest, retry       time.Duration
	failure           error
}

// Follow makes the login take its keys from a URL: that of the keys, of an OpenID discovery document, or of the issuer.
// Call refresh often. It fetches when that is due or asked for, and returns why the last fetch failed.
func (l *Login) Follow(address string, now func() time.Time) (refresh func(ctx context.Context, asked bool) error, err error) {
	u, err := url.Parse(address)
	if err != nil {
		return nil, errors.New("the URL cannot be read") // the library's message could repeat a password
	}
	if strings.TrimRight(address, "/") == strings.TrimRight(l.issuer, "/") {
		u = u.JoinPath(".well-known", "openid-configuration")
	}
	p := &provider{login: l, address: u, client: rpc.NewHTTPClient(-1), now: now, timeout: fetchTimeout}
	p.client.CheckRedirect = func(req *http.Request, via []*http.Request) error {
		if len(via) > maxRedirects {
			return errors.New("too many redirects")
		}
		req.Header.Del("Referer") // it would take the query to another host
		return allowed(req.URL, via[len(via)-1].URL)
	}
	l.provider = p
	return p.refresh, allowed(u, u)
}

// allowed refuses plain HTTP, over which anyone on the way could add a key, unless it starts and stays on this machine.
func allowed(to, from *url.URL) error {
	if to.Host != "" && (to.Scheme == "https" || to.Scheme == "http" && from.Scheme == "http" && endpoint.IsLoopback(to.Hostname())) {
		return nil
	}
	return fmt.Errorf("%.200q is not an https URL, and only one on loopback may be http", shown(to))
}

// shown leaves out the parts of a URL that can hold an API key, since every viewer can read a failure.
func shown(u *url.URL) string {
	return (&url.URL{Scheme: u.Scheme, Host: u.Host, Path: u.Path}).String()
}

func (p *provider) refresh(ctx context.Context, asked bool) error {
	if asked {
		_ = p.await(ctx, func() bool { return false }) // one under way may have read the old keys
	}
	return p.await(ctx, func() bool { return asked || p.passed(p.fetched, p.rest) })
}

// demand is refresh for a JWT that no known key signed.
func (p *provider) demand(ctx context.Context) error {
	return p.await(ctx, func() bool {
		due := p.passed(p.demanded, demandEvery)
		if due {
			p.demanded = p.now()
		}
		return due
	})
}

// passed also holds if the clock has gone back.
func (p *provider) passed(since time.Time, d time.Duration) bool {
	elapsed := p.now().Sub(since)
	return elapsed < 0 || elapsed >= d
}

// await waits for the fetch under way, or for a new one if that is due.
func (p *provider) await(ctx context.Context, due func() bool) error {
	p.mu.Lock()
	if p.fetching == nil && due() {
		p.fetching = make(chan struct{})
		go p.update(context.WithoutCancel(ctx)) // others wait for it too
	}
	fetching := p.fetching
	p.mu.Unlock()
	if fetching != nil {
		select {
		case <-fetching:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.failure
}

func (p *provider) update(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, p.timeout)
	defer cancel()
	started := p.now()
	age, err := p.fetch(ctx)
	if err != nil && p.login.keys.Load() == nil {
		err = fmt.Errorf("no device can get tokens, as there are no keys yet: %w", err)
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.fetched, p.failure = started, err; err == nil {
		p.rest, p.retry = min(max(age, leastAge), mostAge), 0
	} else {
		p.retry = min(max(2*p.retry, firstRetry), leastAge)
		p.rest = p.retry
	}
	close(p.fetching)
	p.fetching = nil
}

// fetch sets the login's keys, and returns how long they may be kept.
func (p *provider) fetch(ctx context.Context) (time.Duration, error) {
	from := p.address
	content, age, err := p.get(ctx, from)
	var discovery struct {
		Issuer string `json:"issuer"`
		Keys   string `json:"jwks_uri"`
	}
	if err == nil && json.Unmarshal(trimmed(content), &discovery) == nil && discovery.Keys != "" {
		if !sameIssuer(discovery.Issuer, p.login.issuer) {
			return 0, hint.With(fmt.Errorf("%s is for the issuer %.200q, not %q", shown(from), discovery.Issuer, p.login.issuer),
				"correct --jwt-issuer, or give --jwt-keys the document's jwks_uri")
		}
		if from, err = from.Parse(discovery.Keys); err != nil {
			return 0, fmt.Errorf("the jwks_uri in %s is not a URL", shown(p.address))
		}
		if err = allowed(from, p.address); err == nil {
			content, age, err = p.get(ctx, from)
		}
	}
	if err == nil {
		err = p.login.SetKeys(content)
	}
	if err != nil {
		return 0, fmt.Errorf("%.200s: %w", shown(from), err)
	}
	return age, nil
}

// sameIssuer lets Microsoft's document for all tenants, which has a placeholder, stand for any one.
func sameIssuer(published, wanted string) bool {
	before, after, shared := strings.Cut(published, "{tenantid}")
	return published == wanted || shared && strings.HasPrefix(wanted, before) && strings.HasSuffix(wanted, after)
}

func (p *provider) get(ctx context.Context, from *url.URL) (content []byte, age time.Duration, err error) {
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, from.String(), nil)
	if err != nil {
		return nil, 0, err
	}
	res, err := p.client.Do(req)
	if err == nil {
		defer res.Body.Close()
		content, err = io.ReadAll(io.LimitReader(res.Body, maxDocumentBytes+1))
	}
	switch e, wrapped := errors.AsType[*url.Error](err); {
	case err != nil && ctx.Err() != nil:
		return nil, 0, fmt.Errorf("it did not answer within %s", p.timeout)
	case wrapped:
		return nil, 0, e.Err // the caller names the URL
	case err != nil:
		return nil, 0, err
	case res.StatusCode != http.StatusOK:
		return nil, 0, fmt.Errorf("it answered with status %d", res.StatusCode)
	case len(content) > maxDocumentBytes:
		return nil, 0, errors.New("its answer has more than 1 MiB")
	}
	return content, freshness(res.Header, p.now()), nil
}

// freshness is how much longer a response may be used (RFC 9111, section 4.2).
func freshness(h http.Header, now time.Time) time.Duration {
	seconds := func(text string) time.Duration {
		n, _ := strconv.ParseUint(strings.Trim(text, `" `), 10, 31) // too large a number gives the largest, and any other mistake zero
		return time.Duration(n) * time.Second
	}
	life := defaultAge
	if text := h.Get("Expires"); text != "" {
		if sent, err := http.ParseTime(h.Get("Date")); err == nil {
			now = sent
		}
		expires, _ := http.ParseTime(text) // a bad date is in the past
		life = max(expires.Sub(now), 0)
	}
	for directive := range strings.SplitSeq(strings.ToLower(strings.Join(h.Values("Cache-Control"), ",")), ",") {
		switch name, value, _ := strings.Cut(strings.TrimSpace(directive), "="); {
		case name == "no-store", name == "no-cache" && value == "":
			return 0
		case name == "max-age":
			life = seconds(value)
		}
	}
	return max(life-seconds(h.Get("Age")), 0)
}
