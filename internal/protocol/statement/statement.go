// Package statement is the format in which an app's publisher says what its devices may use,
// and a device's check that the publisher has said so in public.
package statement

import (
	"encoding/hex"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"
	"unicode"

	"github.com/pawpaw-fa/pawpaw/internal/protocol/attest/sgx"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/attest/simulated"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/rpc"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/token"
	"github.com/pawpaw-fa/pawpaw/trust"
)

const (
	// MaxLife is the longest time from a statement's issue to its expiry.
	MaxLife = 366 * 24 * time.Hour
	// MaxBytes bounds a statement's text.
	MaxBytes = 8 << 10
	// maxAddresses bounds how many places a device tries for one call.
	maxAddresses = 4
)

// A Statement lists what devices may use. It has no word for a guardrail, a root of trust or a debug enclave.
type Statement struct {
	// Number is higher in each later statement.
	Number          uint64
	Issued, Expires time.Time
	// Platform is as in an enclave's evidence. SimulatedKey is set if that is the simulated one.
	Platform, SimulatedKey string
	Measurements           []string
	// Periods are in order of their first days.
	Periods []Period
	// Reason is for the log's readers.
	Reason string
}

// A Period has all that shows both when a device asks for tokens and when it uploads. If devices could differ
// in any of it, the server could link those two calls. So it changes by the calendar, and not when a statement arrives.
type Period struct {
	// From is the first day, as token.Day counts.
	From      uint32
	IssuerKey string
	Addresses []string
	// Relays, if there are any, carry every call, sealed to GatewayKey.
	Relays     []string
	GatewayKey string
}

// Same reports whether two periods differ in their first day at most.
func (p Period) Same(q Period) bool {
	return p.IssuerKey == q.IssuerKey && p.GatewayKey == q.GatewayKey && slices.Equal(p.Addresses, q.Addresses) && slices.Equal(p.Relays, q.Relays)
}

// On returns the period that a day falls in. For a day that the statement does not cover, it returns the nearest, and false.
func (s Statement) On(day uint32) (Period, bool) {
	day, covered := min(day, token.Day(s.Expires)), day >= s.Periods[0].From && day <= token.Day(s.Expires)
	period := s.Periods[0]
	for _, p := range s.Periods {
		if p.From <= day {
			period = p
		}
	}
	return period, covered
}

// Conflict returns the first day, from a given one, on which two statements both hold and have different periods.
// On such a day the server can tell devices apart by which statement it has let them have.
func (s Statement) Conflict(other Statement, from uint32) (day uint32, found bool) {
	days := []uint32{from}
	for _, p := range slices.Concat(s.Periods, other.Periods) {
		days = append(days, max(from, p.From))
	}
	slices.Sort(days)
	for _, day := range days {
		ours, covered := s.On(day)
		if theirs, too := other.On(day); covered && too && !ours.Same(theirs) {
			return day, true
		}
	}
	return 0, false
}

// Policy returns the policy that an app shipped with, for the statement's platform alone and with its measurements.
func (s Statement) Policy(shipped trust.Policy) (trust.Policy, error) {
	policy := trust.Policy{PostQuantum: shipped.PostQuantum}
	switch {
	case s.Platform == simulated.Name && shipped.Simulated != nil:
		policy.Simulated = &trust.Simulated{Key: s.SimulatedKey, Measurements: s.Measurements}
	case shipped.SGX != nil && s.Platform == sgx.NameUnder(*shipped.SGX):
		rule := *shipped.SGX
		rule.Measurements, policy.SGX = s.Measurements, &rule
	default:
		return trust.Policy{}, fmt.Errorf("statement %d is for the platform %s, which the app did not ship with", s.Number, s.Platform)
	}
	return policy, nil
}

// Check finds what would make devices refuse a statement whenever they saw it.
func (s Statement) Check() error {
	switch life := s.Expires.Sub(s.Issued); {
	case s.Number == 0 || s.Number >= 1<<53:
		return errors.New("its number must be from 1 to 2^53 - 1")
	case s.Issued.Unix() < 0 || s.Expires.Year() > 9999 || life <= 0 || life > MaxLife:
		return errors.New("it must expire after it is issued, and within 366 days")
	case !slices.Contains([]string{sgx.Name, sgx.TestName, simulated.Name}, s.Platform):
		return fmt.Errorf("its platform %.32q is unknown", s.Platform)
	case (s.Platform == simulated.Name) != (s.SimulatedKey != ""):
		return errors.New("the simulated platform needs a key, and no other takes one")
	case len(s.Measurements) == 0 || len(s.Periods) == 0:
		return errors.New("it needs a measurement and a period")
	case s.Periods[0].From > token.Day(s.Issued):
		return errors.New("its first period starts after it is issued")
	case s.Reason != strings.TrimSpace(s.Reason) || !printable(s.Reason):
		return errors.New("its reason must be one line of plain text")
	case len(s.Text()) > MaxBytes:
		return fmt.Errorf("it has over %d bytes", MaxBytes)
	}
	digests := slices.Clone(s.Measurements)
	if s.SimulatedKey != "" {
		digests = append(digests, s.SimulatedKey)
	}
	for _, digest := range digests {
		if !isHex(digest) || len(digest) != 64 {
			return fmt.Errorf("%.80q is not 64 hexadecimal digits in lower case", digest)
		}
	}
	for i, p := range s.Periods {
		if i > 0 && p.From <= s.Periods[i-1].From {
			return errors.New("its periods are not in order")
		}
		if err := p.check(); err != nil {
			return fmt.Errorf("from %s: %w", Date(p.From), err)
		}
	}
	return nil
}

func (p Period) check() error {
	switch _, err := token.NewClient(p.IssuerKey); {
	case err != nil || !isHex(p.IssuerKey):
		return errors.New("the issuer's key is not a ristretto255 element in lower-case hexadecimal")
	case len(p.Addresses) == 0 || len(p.Addresses) > maxAddresses || len(p.Relays) > maxAddresses:
		return fmt.Errorf("it needs 1 to %d addresses, and takes as many relays", maxAddresses)
	case (len(p.Relays) > 0) != isHex(p.GatewayKey) || len(p.Relays) == 0 && p.GatewayKey != "":
		return errors.New("a relay and the gateway's key, in lower-case hexadecimal, go together")
	}
	for _, address := range slices.Concat(p.Addresses, p.Relays) {
		// A reader of the log must see the host that a device does.
		if strings.ContainsFunc(address, func(r rune) bool { return r <= ' ' || r > '~' || r == '@' || r == '\\' }) {
			return fmt.Errorf("the address %.80q must be plain ASCII, with no user name", address)
		}
		if err := rpc.CheckAddress(address); err != nil {
			return err
		}
	}
	return nil
}

func isHex(s string) bool {
	b, err := hex.DecodeString(s)
	return err == nil && s != "" && hex.EncodeToString(b) == s
}

func printable(s string) bool {
	return !strings.ContainsFunc(s, func(r rune) bool { return !unicode.IsPrint(r) || r == unicode.ReplacementChar })
}
