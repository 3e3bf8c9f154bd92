package publisher

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"golang.org/x/mod/sumdb/note"

	"github.com/pawpaw-fa/pawpaw/device"
	"github.com/pawpaw-fa/pawpaw/internal/base/hint"
	"github.com/pawpaw-fa/pawpaw/internal/client/wire"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/attest/sgx"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/attest/simulated"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/statement"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/token"
	"github.com/pawpaw-fa/pawpaw/trust"
)

const (
	day = 24 * time.Hour
	// DefaultLife is how long a statement is good for, and so how long a change of keys or addresses waits.
	DefaultLife = 60 * day
)

// A Request says how the next statement differs from the newest. With only Now set, it renews that.
type Request struct {
	Now  time.Time
	Life time.Duration
	// Server's measurements are added. Its keys and addresses are taken where the newest statement does not have them.
	Server *device.Server
	// Add and Drop are measurements.
	Add, Drop []string
	// Period's fields replace those that they stand for, where they are set. From is the first day of any change.
	Period  statement.Period
	NoRelay bool
	// Abrupt is why the change cannot wait until the earlier statements have expired.
	Abrupt string
}

// Signed is a statement that no device takes until it is in the log.
type Signed struct {
	statement.Statement
	Note []byte
	// Changes say how it differs from the statement before it, unless it is the First.
	Changes []string
	First   bool
	// Waits is the first day of a change that does not start at once, or zero.
	Waits uint32
}

// Sign makes the statement that follows those in a log's directory. It uses no network.
func (a App) Sign(ctx context.Context, keyFile, dir string, r Request) (Signed, error) {
	key, err := loadKey(keyFile, a.Publisher.Key, "publisher's")
	if err != nil {
		return Signed{}, err
	}
	h, _, _, err := a.history(ctx, dir)
	if err != nil {
		return Signed{}, err
	}
	signed, err := a.draft(h, r)
	if err != nil {
		return Signed{}, fmt.Errorf("the statement was not signed: %w", err)
	}
	signed.Note, err = note.Sign(&note.Note{Text: signed.Text()}, key)
	return signed, err
}

func (a App) nextNumber(h history) uint64 { return max(h.newest().Number+1, a.Publisher.MinNumber) }

func (a App) draft(h history, r Request) (Signed, error) {
	last, life := h.newest().Statement, cmp.Or(r.Life, DefaultLife)
	if r.Now.Before(last.Issued) {
		return Signed{}, hint.With(fmt.Errorf("it would be issued before statement %d, of %s", last.Number, last.Issued.Format(time.RFC3339)), "set this machine's clock, or give --issued")
	}
	if r.NoRelay && a.Relay != nil {
		return Signed{}, hint.With(errors.New("the app shipped with a relay, and never calls the server directly"), "name another with --relay")
	}
	if len(h) == 0 && r.Server == nil {
		r.Server = &a.Server
	}
	s := statement.Statement{
		Number: a.nextNumber(h), Issued: r.Now.UTC().Truncate(time.Second), Reason: r.Abrupt,
		Platform: last.Platform, SimulatedKey: last.SimulatedKey, Measurements: slices.Clone(last.Measurements),
	}
	if err := r.setEnclaves(&s); err != nil {
		return Signed{}, err
	}
	today := token.Day(s.Issued)
	start := max(today, h.free())
	if r.Abrupt != "" {
		start = today
	}
	if start = cmp.Or(r.Period.From, start); start < today || len(h) == 0 && start > today {
		return Signed{}, errors.New("a change cannot start in the past, and the first statement starts at once")
	}
	s.Periods = r.calendar(last.Periods, today, start)
	signed, final := Signed{First: len(h) == 0}, s.Periods[len(s.Periods)-1].From
	if s.Expires = s.Issued.Add(life).Truncate(time.Second); final == start && start > today {
		// Devices must hold it when the change starts, and the publisher needs time to renew it after that.
		signed.Waits = start
		beyond := startOf(start).Add(life / 2).Truncate(time.Second)
		if limit := s.Issued.Add(statement.MaxLife); beyond.After(limit) {
			beyond = limit
		}
		if beyond.After(s.Expires) {
			s.Expires = beyond
		}
		if token.Day(s.Expires) < start {
			return Signed{}, hint.With(fmt.Errorf("the change would start on %s, and no statement lasts that long", statement.Date(start)), "sign it nearer that day")
		}
	}
	if err := s.Check(); err != nil {
		return Signed{}, err
	}
	if err := cmp.Or(a.takes(s), a.checkNewAddresses(last, s), h.admit(s)); err != nil {
		return Signed{}, err
	}
	signed.Statement, signed.Changes = s, changes(last, s)
	return signed, nil
}

// takes finds what this app would refuse in a sound statement, or would be harmed by.
func (a App) takes(s statement.Statement) error {
	if _, err := s.Policy(a.Trust); err != nil {
		return hint.With(err, "only a new release of the app can change the platform")
	}
	for _, p := range s.Periods {
		if err := (wire.Route{Relays: p.Relays, GatewayKey: p.GatewayKey}).Check(); err != nil && len(p.Relays) > 0 {
			return err
		}
		mirrors := func(address string) bool { return wire.SameHost(address, a.Publisher.Mirror) }
		if (len(p.Relays) > 0 || a.Relay != nil) && (mirrors(a.Address) || slices.ContainsFunc(p.Addresses, mirrors)) {
			return hint.With(errMirrorOnServer, "devices ask the mirror directly, and only a new release of the app can change it")
		}
	}
	return nil
}

func (r Request) setEnclaves(s *statement.Statement) error {
	if r.Server != nil {
		switch policy := r.Server.Trust; {
		case (policy.SGX == nil) == (policy.Simulated == nil):
			return errors.New("a statement is for one platform, and the device.json trusts both or none")
		case policy.SGX != nil:
			endorse(s, sgx.NameUnder(*policy.SGX), trust.Simulated{Measurements: policy.SGX.Measurements})
		default:
			endorse(s, simulated.Name, *policy.Simulated)
		}
	}
	endorse(s, s.Platform, trust.Simulated{Key: s.SimulatedKey, Measurements: r.Add})
	for _, m := range r.Drop {
		i := slices.Index(s.Measurements, strings.ToLower(m))
		if i < 0 {
			return hint.With(fmt.Errorf("there is no measurement %.80q to drop", m), "there are "+strings.Join(s.Measurements, ", "))
		}
		s.Measurements = slices.Delete(s.Measurements, i, i+1)
	}
	return nil
}

func endorse(s *statement.Statement, platform string, rule trust.Simulated) {
	if platform != s.Platform {
		s.Measurements = nil
	}
	s.Platform, s.SimulatedKey = platform, strings.ToLower(rule.Key)
	for _, m := range rule.Measurements {
		if m = strings.ToLower(m); !slices.Contains(s.Measurements, m) {
			s.Measurements = append(s.Measurements, m)
		}
	}
}
