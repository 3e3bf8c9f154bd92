// Package identity notices when a server no longer has the keys that apps pin. Those apps refuse it
// and tell nobody, so the only other sign would be that reports stop.
package identity

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/pawpaw-fa/pawpaw/internal/base/hint"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/ohttp"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/token"
	"github.com/pawpaw-fa/pawpaw/internal/server/orchestrator/published"
	"github.com/pawpaw-fa/pawpaw/internal/server/orchestrator/store"
	enclavev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/enclave/v1"
	"github.com/pawpaw-fa/pawpaw/trust"
)

const simulatedPrefix, measuredPrefix = "key:", "measurement:"

// PinsOf returns what an app holds if it ships with an issuer's key and a policy. Either may be empty.
func PinsOf(issuerKey string, policy trust.Policy) (pins []store.Pin) {
	if issuerKey != "" {
		pins = append(pins, store.Pin{Part: store.IssuerKey, Keys: []string{issuerKey}, Held: true})
	}
	var platforms []string
	if policy.Simulated != nil {
		platforms = append(platforms, simulatedPrefix+strings.ToLower(policy.Simulated.Key))
	}
	if policy.SGX != nil {
		for _, m := range policy.SGX.Measurements {
			platforms = append(platforms, measuredPrefix+strings.ToLower(m))
		}
	}
	if len(platforms) > 0 {
		pins = append(pins, store.Pin{Part: store.Platform, Keys: platforms, Held: true})
	}
	return pins
}

// GatewayPins returns what an app holds if it ships with a gateway's key, which may be empty.
func GatewayPins(key string) []store.Pin {
	parsed, err := ohttp.ParseKey(key)
	if err != nil {
		return nil
	}
	return []store.Pin{{Part: store.GatewayKey, Keys: []string{parsed.String()}, Held: true}}
}

// PlatformKey returns how a pin names an enclave's platform.
func PlatformKey(d *enclavev1.DescribeResponse) string {
	if key := d.GetSimulatedKey(); len(key) > 0 {
		return fmt.Sprintf("%s%x", simulatedPrefix, key)
	}
	return fmt.Sprintf("%s%x", measuredPrefix, d.GetMeasurement())
}

// SimulatedKeys returns the simulated platform's keys that a server has, or that its apps pin.
func SimulatedKeys(inventory *store.Inventory) (keys []string) {
	for _, platform := range inventory.Platforms {
		keys = append(keys, PlatformKey(platform))
	}
	for _, pin := range inventory.Pins {
		keys = append(keys, pin.Keys...)
	}
	return slices.DeleteFunc(keys, func(key string) bool { return !strings.HasPrefix(key, simulatedPrefix) })
}

// A Guard compares a server's keys with the pins in its store. It is a prometheus.Collector.
type Guard struct {
	Store      *store.Store
	Published  *published.Board
	Now        func() time.Time
	GatewayKey string
}

// A Change is a key that the server has, and that some apps do not accept.
type Change struct {
	Pin store.Pin
	Has string
	// Endorsed is set if the published statement lists the key, so that only apps with no publisher refuse it.
	Endorsed bool
}

// Message says what has changed.
func (c Change) Message() string {
	what := string(c.Pin.Part)
	if strings.HasPrefix(c.Has, simulatedPrefix) {
		what = "platform key"
	} else if strings.HasPrefix(c.Has, measuredPrefix) {
		what = "enclave's measurement"
	}
	short := func(key string) string {
		return fmt.Sprintf("%.12s", strings.TrimPrefix(strings.TrimPrefix(key, simulatedPrefix), measuredPrefix))
	}
	var pinned []string
	for _, key := range c.Pin.Keys {
		pinned = append(pinned, short(key))
	}
	if c.Endorsed {
		pinned[len(pinned)-1] += " and no publisher"
	}
	return fmt.Sprintf("the server's identity has changed: its %s starts %s, so apps whose device.json pins %s refuse it", what, short(c.Has), strings.Join(pinned, " or "))
}

// Advice says how to undo the change, or to live with it.
func (c Change) Advice() string {
	if c.Endorsed {
		return "if there are no such apps, or they no longer matter, run `pawpaw identity accept`"
	}
	undo := "put the old platform.key back from a backup, and restart the enclaves and keepers"
	if c.Pin.Part == store.IssuerKey || c.Pin.Part == store.GatewayKey {
		undo = "the key is in the database, so check --database or --dir, or use `pawpaw restore`"
	} else if strings.HasPrefix(c.Has, measuredPrefix) {
		undo = "run the enclave that those apps list, and switch to it with `pawpaw build use`"
	}
	return undo + "; or ship the new device.json, and give those apps up with `pawpaw identity accept`"
}

// look returns the pins, and as pins of one key each, what the server has now. Of its builds, only the current one counts.
// A key that the statement endorses is not Held, since new apps are then taken to pin the publisher.
func (g Guard) look(ctx context.Context) (pins, has []store.Pin, err error) {
	nodes, err := g.Store.Nodes(ctx)
	if err != nil {
		return nil, nil, err
	}
	state, err := g.Published.Current(ctx)
	if err != nil {
		return nil, nil, err
	}
	period := state.Period(token.Day(g.Now()))
	add := func(part store.Part, key string, endorsed bool) {
		if own := (store.Pin{Part: part, Keys: []string{key}, Held: !endorsed}); key != "" && !slices.ContainsFunc(has, same(own)) {
			has = append(has, own)
		}
	}
	add(store.IssuerKey, period.IssuerKey, state.Statement != nil)
	for _, own := range GatewayPins(g.GatewayKey) {
		add(own.Part, own.Keys[0], period.GatewayKey == g.GatewayKey)
	}
	for _, n := range nodes {
		if platform := n.Enclave.GetPlatform(); n.Alive && n.Current && platform != nil {
			add(store.Platform, PlatformKey(platform), state.Endorses(platform))
		}
	}
	pins, err = g.Store.Pins(ctx)
	return pins, has, err
}

func same(a store.Pin) func(store.Pin) bool {
	return func(b store.Pin) bool { return a.Part == b.Part && slices.Equal(a.Keys, b.Keys) }
}

func compare(pins, has []store.Pin) (changes []Change) {
	for _, own := range has {
		for _, p := range pins {
			if p.Held && p.Part == own.Part && !slices.Contains(p.Keys, own.Keys[0]) {
				changes = append(changes, Change{Pin: p, Has: own.Keys[0], Endorsed: !own.Held})
			}
		}
	}
	return changes
}

// Changes returns none while the server has what apps pin.
func (g Guard) Changes(ctx context.Context) ([]Change, error) {
	pins, has, err := g.look(ctx)
	return compare(pins, has), err
}

// Check records the keys that are new, and returns the changes as an error. Apps are taken to hold the first key of each part.
func (g Guard) Check(ctx context.Context) error {
	pins, has, err := g.look(ctx)
	if err != nil {
		return nil //nolint:nilerr // a database that is away is reported as that
	}
	var unseen []store.Pin
	for _, own := range has {
		if !slices.ContainsFunc(pins, same(own)) {
			own.Held = own.Held && !slices.ContainsFunc(pins, func(p store.Pin) bool { return p.Held && p.Part == own.Part })
			unseen = append(unseen, own)
		}
	}
	_ = g.Store.AddPins(ctx, unseen...) // the next check tries again
	for _, c := range compare(pins, has) {
		err = errors.Join(err, hint.With(errors.New(c.Message()), c.Advice()))
	}
	return err
}

// Accept gives up the apps of some changes. From then on, apps are taken to hold what the server has, or to pin its publisher.
func (g Guard) Accept(ctx context.Context, changes []Change) error {
	var given, taken []store.Pin
	for _, c := range changes {
		given = append(given, store.Pin{Part: c.Pin.Part, Keys: c.Pin.Keys})
		taken = append(taken, store.Pin{Part: c.Pin.Part, Keys: []string{c.Has}, Held: !c.Endorsed})
	}
	return g.Store.SetPins(ctx, append(given, taken...)...)
}

var changedMetric = prometheus.NewDesc("pawpaw_identity_changed", "1 while the server lacks a key that apps pin. Every node gives the same.", nil, nil)

// Describe implements prometheus.Collector.
func (Guard) Describe(out chan<- *prometheus.Desc) { out <- changedMetric }

// Collect implements prometheus.Collector. It gives nothing while the database is away.
func (g Guard) Collect(out chan<- prometheus.Metric) {
	ctx, cancel := context.WithTimeout(context.Background(), 5*time.Second)
	defer cancel()
	if changes, err := g.Changes(ctx); err == nil {
		out <- prometheus.MustNewConstMetric(changedMetric, prometheus.GaugeValue, float64(min(len(changes), 1)))
	}
}
