package group

import (
	"context"
	"crypto/rand"
	"slices"
	"sync"
	"time"

	"github.com/hashicorp/raft"

	enclavev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/enclave/v1"
)

// Nothing in this file can break privacy: Raft is safe under any changes of one
// member at a time, and giving up only destroys keys. It decides availability.

// doubts is how many rounds in a row must agree before a member acts on bad news.
const doubts = 8

// A view is what each address said in one round, with nil for no answer.
type view []*enclavev1.IntroduceResponse

func (v view) majority() int { return len(v)/2 + 1 }

func (v view) find(id string) int {
	return slices.IndexFunc(v, func(p *enclavev1.IntroduceResponse) bool { return p.GetId() == id })
}

// tend founds, joins and mends the group. It returns when ctx ends, or the group is lost.
func (m *member) tend(ctx context.Context) {
	var lost, unheard int
	for ready := false; lost < doubts; {
		select {
		case <-ctx.Done():
			return
		case <-time.After(m.Heartbeat / 4):
		}
		v := m.ask(ctx, "")
		m.mu.Lock()
		m.seen = v
		m.mu.Unlock()
		me := m.introduce("")
		m.seated.Store(v.seats(me))
		lost, unheard = streak(lost, me.GetGroup() != "" && v.hopeless(me)), streak(unheard, v.find(me.GetId()) < 0)
		switch {
		case me.GetGroup() == "":
			m.found(ctx, v)
		case me.GetLeader() && unheard >= 2:
			// Enclaves can no more reach this leader than it can itself.
			m.raft.LeadershipTransfer()
		case me.GetLeader():
			m.mend(ctx, v, me)
		}
		if now := m.Ready(); now != ready {
			m.Log.Info("the keeper's state has changed", "ready", now, "group", me.GetGroup())
			ready = now
		}
	}
	m.Log.Error("a majority of the keepers has restarted, so the keys of open queries are lost; starting again")
}

func streak(n int, goesOn bool) int {
	if goesOn {
		return n + 1
	}
	return 0
}

func (m *member) ask(ctx context.Context, invitation string) view {
	v := make(view, len(m.peers.clients))
	var wg sync.WaitGroup
	for i := range v {
		wg.Go(func() { v[i] = m.askOne(ctx, i, invitation) })
	}
	wg.Wait()
	return v
}

func (m *member) askOne(ctx context.Context, i int, invitation string) *enclavev1.IntroduceResponse {
	ctx, cancel := context.WithTimeout(ctx, m.Heartbeat)
	defer cancel()
	res, _ := m.peers.clients[i].Introduce(ctx, &enclavev1.IntroduceRequest{Invitation: invitation}) // nil on a failure
	return res
}

// seats reports whether me is a member, also in the eyes of the others. One that lags would refuse it a vote for good, if the leader went.
func (v view) seats(me *enclavev1.IntroduceResponse) bool {
	return slices.Contains(me.GetMembers(), me.GetId()) && !slices.ContainsFunc(v, func(p *enclavev1.IntroduceResponse) bool {
		return slices.Contains(me.GetMembers(), p.GetId()) && len(p.GetMembers()) > 0 && !slices.Contains(p.GetMembers(), me.GetId())
	})
}

// hopeless reports whether so many addresses answer as strangers that the group
// can never have a majority again. Silence proves nothing: that keeper may be back.
func (v view) hopeless(me *enclavev1.IntroduceResponse) bool {
	newest := me
	for _, peer := range v {
		if peer.GetGroup() == me.GetGroup() && peer.GetLastIndex() > newest.GetLastIndex() {
			newest = peer
		}
	}
	possible := 0
	for _, peer := range v {
		ours := peer.GetGroup() == me.GetGroup()
		if ours && peer.GetLeader() {
			return false
		}
		if peer == nil || ours && (len(newest.GetMembers()) == 0 || slices.Contains(newest.GetMembers(), peer.GetId())) {
			possible++
		}
	}
	return possible < v.majority()
}

// found starts a group if a majority is in none, and this is the first of them.
// Any earlier group is then beyond saving.
func (m *member) found(ctx context.Context, v view) {
	answered := slices.DeleteFunc(slices.Clone(v), func(p *enclavev1.IntroduceResponse) bool { return p == nil })
	taken := slices.ContainsFunc(answered, func(p *enclavev1.IntroduceResponse) bool { return p.GetGroup() != "" })
	if taken || len(answered) < v.majority() || answered[0].GetId() != m.self.id {
		return
	}
	group := rand.Text()
	if m.introduce(group).GetGroup() != group {
		return
	}
	var config raft.Configuration
	for i, peer := range m.ask(ctx, group) {
		// An absent keeper has a seat that nobody can fill, so that a majority is one of all the addresses.
		id := rand.Text()
		if i == v.find(m.self.id) {
			id = m.self.id
		} else if peer.GetGroup() == group {
			id = peer.GetId()
		}
		config.Servers = append(config.Servers, raft.Server{ID: raft.ServerID(id), Address: raftAddress(id, m.peers.addresses[i])})
	}
	if err := m.raft.BootstrapCluster(config).Error(); err != nil {
		m.Log.Error("founding a group failed", "error", err)
	}
}

// mend takes one step toward giving a restarted keeper its predecessor's seat.
// The group never has more seats than addresses, or more than one fewer, so its
// majority is always the same number.
func (m *member) mend(ctx context.Context, v view, me *enclavev1.IntroduceResponse) {
	newcomer := func(p *enclavev1.IntroduceResponse) bool {
		return p != nil && !slices.Contains(me.GetMembers(), p.GetId()) && (p.GetGroup() == "" || p.GetGroup() == me.GetGroup())
	}
	// A step that fails is taken again in the next round.
	servers := m.servers()
	if i := slices.IndexFunc(v, newcomer); i >= 0 && len(servers) < len(v) {
		if peer := m.askOne(ctx, i, me.GetGroup()); peer.GetGroup() == me.GetGroup() {
			_ = m.raft.AddVoter(raft.ServerID(peer.GetId()), raftAddress(peer.GetId(), m.peers.addresses[i]), 0, m.Heartbeat).Error()
		}
		return
	}
	for _, server := range servers {
		id, address := splitAddress(server.Address)
		if i := slices.Index(m.peers.addresses, address); len(servers) >= len(v) && (i < 0 || v[i] != nil && v[i].GetId() != id) {
			_ = m.raft.RemoveServer(server.ID, 0, m.Heartbeat).Error()
			return
		}
	}
}
