// Package keepertest runs a group of keepers on loopback, inside a test's process.
package keepertest

import (
	"context"
	"log/slog"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/pawpaw-fa/pawpaw/internal/enclave/group"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/attest"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/attest/simulated"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
)

// Group stops with the test.
type Group struct {
	Platform  attest.Platform
	Addresses []string

	t       testing.TB
	keepers []*group.Keeper
	stops   []func()
}

// Start returns once every keeper is ready.
func Start(t testing.TB, size int) *Group { return StartOn(t, size, pawtest.Must(simulated.New())) }

// StartOn is Start on a given platform.
func StartOn(t testing.TB, size int, platform attest.Platform) *Group {
	g := &Group{Platform: platform, t: t, keepers: make([]*group.Keeper, size), stops: make([]func(), size)}
	for range size {
		g.Addresses = append(g.Addresses, pawtest.FreeAddress())
	}
	for i := range size {
		g.Start(i)
	}
	g.AwaitReady()
	return g
}

// Start starts some keepers, with no state.
func (g *Group) Start(which ...int) {
	for _, i := range which {
		k := &group.Keeper{Platform: g.Platform, Listen: g.Addresses[i], Addresses: g.Addresses, Heartbeat: 300 * time.Millisecond, Log: slog.New(slog.DiscardHandler)}
		ctx, cancel := context.WithCancel(context.Background())
		stopped := make(chan error)
		go func() { stopped <- k.Serve(ctx) }()
		g.keepers[i], g.stops[i] = k, sync.OnceFunc(func() { cancel(); pawtest.OK(g.t, <-stopped) })
		g.t.Cleanup(g.stops[i])
	}
}

// Stop stops some keepers.
func (g *Group) Stop(which ...int) {
	for _, i := range which {
		g.stops[i]()
	}
}

// AwaitReady waits until every keeper is a member of a working group.
func (g *Group) AwaitReady() {
	pawtest.Eventually(g.t, "every keeper is ready", func() bool {
		return !slices.ContainsFunc(g.keepers, func(k *group.Keeper) bool { return !k.Ready() })
	})
}

// Client returns a new enclave's way to the group.
func (g *Group) Client() *group.Client { return pawtest.Must(group.NewClient(g.Platform, g.Addresses)) }
