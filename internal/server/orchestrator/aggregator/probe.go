package aggregator

import (
	"context"
	"slices"
	"sync/atomic"
	"time"

	"github.com/pawpaw-fa/pawpaw/internal/server/orchestrator/store"
	clusterv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/cluster/v1"
	enclavev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/enclave/v1"
)

const probeTimeout = 2500 * time.Millisecond

// An Enclave is one of a process's. To the store each is a node of its own, so that it has its own lease and shards.
type Enclave struct {
	Node   string
	Client enclavev1.EnclaveServiceClient
	// Described is what it said at the start. Until a probe succeeds, that is all that shows its build to be there.
	Described *enclavev1.DescribeResponse
}

// A host is an enclave, and what the probes have found.
type host struct {
	Enclave
	// era goes up when the enclave restarts or its keepers lose their state. Older sessions are useless.
	era atomic.Uint64
	// down is set while the enclave or its keepers do not answer.
	down     atomic.Bool
	platform atomic.Pointer[enclavev1.DescribeResponse]

	instance, group string
}

func (h *host) build() store.Build { return store.BuildOf(h.platform.Load()) }

// Probe asks one of Enclaves how it is. For each, it expects calls from one goroutine at a time.
func (a *Aggregator) Probe(ctx context.Context, enclave int) *clusterv1.EnclaveState {
	h := a.hosts[enclave]
	state := a.probe(ctx, h)
	down := state.Trouble != ""
	if was := h.down.Swap(down); down && !was && a.ctx.Err() == nil {
		a.Log.Warn("the enclave cannot take shards", "error", state.Trouble, "build", h.build().Short())
	}
	if slices.ContainsFunc(a.hosts, func(h *host) bool { return h.down.Load() }) {
		a.Metrics.EnclaveUp.Set(0)
	} else {
		a.Metrics.EnclaveUp.Set(1)
	}
	if down {
		return state
	}
	instance, group := state.GetProbe().GetInstance(), state.GetProbe().GetKeepers().GetId()
	if h.instance != "" && (instance != h.instance || group != h.group) {
		h.era.Add(1)
		a.mu.Lock()
		defer a.mu.Unlock()
		for _, w := range a.workers {
			w.wake()
		}
	}
	h.instance, h.group = instance, group
	return state
}

func (a *Aggregator) probe(ctx context.Context, h *host) *clusterv1.EnclaveState {
	ctx, cancel := context.WithTimeout(ctx, probeTimeout)
	defer cancel()
	platform := h.platform.Load()
	probe, err := h.Client.Probe(ctx, &enclavev1.ProbeRequest{})
	if err == nil && probe.GetInstance() != h.instance {
		platform, err = h.Client.Describe(ctx, &enclavev1.DescribeRequest{})
	}
	switch {
	case err != nil:
		return &clusterv1.EnclaveState{Platform: h.platform.Load(), Probe: probe, Trouble: "the enclave does not answer: " + err.Error()}
	case slices.ContainsFunc(a.hosts, func(other *host) bool { return other != h && other.build() == store.BuildOf(platform) }):
		// It would be given the other's shards, and might not have their keys.
		return &clusterv1.EnclaveState{Platform: h.platform.Load(), Trouble: "the enclave now has the same build as another of this server's"}
	}
	h.platform.Store(platform)
	return &clusterv1.EnclaveState{Platform: platform, Probe: probe, Trouble: probe.GetKeeperTrouble()}
}
