package cors

import (
	"errors"
	"net/url"
	"regexp"
	"strconv"
	"strings"
	"unicode"
)

// Browsers reject such a label, which the idna package lets through.
var foreignPunycode = regexp.MustCompile(`(^|\.)xn--[^.]*[[:^ascii:]]`)

// CheckAddress says why a page would not call an address that rpc.CheckAddress takes. It follows sdk/js/src/protocol/address.ts.
func CheckAddress(address string) error {
	u, err := url.Parse(address)
	if err != nil {
		return err
	}
	_, rest, _ := strings.Cut(address, "://")
	host, ok := parseHost(u)
	written := strings.ToLower(u.Hostname())
	// An IPv6 address or a name in another script has many spellings, and the SDK takes them all.
	foreign := strings.ContainsFunc(written, func(r rune) bool { return r > unicode.MaxASCII }) && !foreignPunycode.MatchString(written)
	asWritten := host == written || strings.HasPrefix(host, "[") || foreign
	_, badPort := strconv.ParseUint(u.Port(), 10, 16)
	switch {
	case u.User != nil:
		return errors.New("it has a user name")
	case strings.ContainsFunc(address, func(r rune) bool { return r == ' ' || r == '\\' || unicode.IsControl(r) }):
		return errors.New("it has a space, a backslash or a control character")
	case !ok && endsInNumber.MatchString(written):
		return errors.New("a browser takes its host for an IPv4 address, which must be four plain decimal numbers")
	case !ok || !asWritten || !strings.HasPrefix(rest, u.Host):
		return errors.New("a browser would rewrite or reject its host")
	case u.Port() != "" && badPort != nil:
		return errors.New("its port is over 65535")
	}
	return nil
}
