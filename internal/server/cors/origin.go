package cors

import (
	"fmt"
	"net/netip"
	"net/url"
	"regexp"
	"strconv"
	"strings"

	"github.com/agnivade/levenshtein"
	"golang.org/x/net/idna"

	"github.com/pawpaw-fa/pawpaw/internal/base/hint"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/endpoint"
)

const (
	// maxOriginBytes has room for a scheme, a port and the longest name in the DNS.
	maxOriginBytes = 300
	example        = "write it as SCHEME://HOST or SCHEME://HOST:PORT, such as https://app.example.com or http://localhost:5173"
)

var (
	defaultPorts = map[string]uint64{"http": 80, "https": 443}
	// names has the settings of the URL Standard's "domain to ASCII".
	names    = idna.New(idna.MapForLookup(), idna.BidiRule(), idna.Transitional(false), idna.StrictDomainName(false), idna.CheckHyphens(false))
	hostName = regexp.MustCompile(`^([a-z0-9_-]+\.)*[a-z0-9_-]+\.?$`)
	// A browser takes such a host for an IPv4 address, and rewrites it.
	endsInNumber = regexp.MustCompile(`(^|\.)(\d+|0x[0-9a-f]*)\.?$`)
)

// parse returns an origin as a browser sends it, or anyOrigin.
func parse(text string) (string, error) {
	refuse := func(problem, advice string) (string, error) {
		return "", hint.With(fmt.Errorf("--allow-origin %q %s", text, problem), advice)
	}
	switch {
	case text == anyOrigin:
		return text, nil
	case strings.EqualFold(text, "null") || strings.HasPrefix(strings.ToLower(text), "file:"):
		return refuse("cannot be allowed: a file's origin is null, and any site can give a frame that origin", "serve the page over HTTP, and name its origin, such as http://localhost:5173")
	case strings.Contains(text, "*"):
		return refuse("has a wildcard", "name each origin in full, or allow every site with --allow-origin '*'")
	case !strings.Contains(text, "://"):
		return refuse("has no scheme", suggestScheme(text))
	}
	u, err := url.Parse(text)
	if err != nil || u.Scheme == "" {
		return refuse("is not an origin", example)
	}
	if !hasPages(u.Scheme) {
		return refuse("has a scheme that no page has", example)
	}
	host, ok := parseHost(u)
	if !ok {
		return refuse("has no valid host", example)
	}
	origin := u.Scheme + "://" + host
	if u.Port() != "" {
		port, err := strconv.ParseUint(u.Port(), 10, 16)
		if err != nil || port == 0 {
			return refuse("has a port that is not from 1 to 65535", example)
		} else if port != defaultPorts[u.Scheme] {
			origin += ":" + strconv.FormatUint(port, 10)
		}
	}
	switch {
	case len(origin) > maxOriginBytes:
		return refuse("is too long", example)
	case u.User != nil:
		return refuse("has a user name", "write "+origin)
	case u.Path != "" && u.Path != "/" || u.RawQuery != "" || u.Fragment != "":
		return refuse("has a path, which a browser does not send", "write "+origin+", which allows all of its pages")
	}
	return origin, nil
}

// hasPages refuses a slip for http or https. An app's web view or a browser's extension has a scheme of its own, such as capacitor.
func hasPages(scheme string) bool {
	slip := min(levenshtein.ComputeDistance(scheme, "http"), levenshtein.ComputeDistance(scheme, "https"))
	return slip == 0 || slip > 2 && scheme != "ws" && scheme != "wss"
}

func parseHost(u *url.URL) (host string, ok bool) {
	if strings.HasPrefix(u.Host, "[") {
		ip, err := netip.ParseAddr(u.Hostname())
		if b := ip.As16(); ip.Is4In6() {
			return fmt.Sprintf("[::ffff:%x:%x]", int(b[12])<<8|int(b[13]), int(b[14])<<8|int(b[15])), true
		}
		return "[" + ip.String() + "]", err == nil && ip.Is6() && ip.Zone() == ""
	}
	host, err := names.ToASCII(u.Hostname())
	if err == nil && endsInNumber.MatchString(host) {
		_, err = netip.ParseAddr(host)
	}
	return host, err == nil && hostName.MatchString(host)
}

func suggestScheme(text string) string {
	u, err := url.Parse("//" + text)
	if err != nil || strings.HasSuffix(u.Host, ":") {
		return example
	}
	if _, ok := parseHost(u); !ok {
		return example
	}
	if endpoint.IsLoopback(u.Hostname()) {
		return "did you mean http://" + u.Host + "?"
	}
	return "did you mean https://" + u.Host + "?"
}
