package faults

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"syscall"
	"testing"
	"time"

	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest/pgtest"
	analystv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/analyst/v1"
)

const (
	killed       = "killed"
	paused       = "paused"
	cutOff       = "cut off"
	cannotSend   = "cannot send"
	cannotHear   = "cannot receive"
	cannotDial   = "loses the links that it opens"
	cannotAnswer = "loses the links that others open"
	losesOne     = "loses one link"
)

// The cluster must get over the first three with no help. It may have to wait out the rest.
var actions = []string{killed, paused, cutOff, cannotSend, cannotHear, cannotDial, cannotAnswer, losesOne}

type fault struct {
	*part
	action string
	undo   func()
}

func (f *fault) String() string { return "(" + f.name + " " + f.action + ")" }

// A storm brings faults in waves. In a wave they overlap, and between waves the cluster is whole.
type storm struct {
	*cluster
	rng *rand.Rand
	// deck has the pairs of a kind and an action that are still to come in this round.
	deck [][2]string
	// left is how many faults are to come, and most is the most that were in force at once.
	left, most int
	// amid counts the uploads that were acknowledged while two or more were in force.
	amid  int
	times map[string][]time.Duration
}

// deal chooses a wave's faults, each of another part. Keepers hold the keys in memory, so only one is killed.
func (s *storm) deal(size int) (wave []*fault) {
	for busy := s.busy(); len(wave) < size; {
		var f *fault
		i := slices.IndexFunc(s.deck, func(card [2]string) bool {
			f = s.choose(card[0], card[1], wave, busy)
			return f != nil
		})
		if i >= 0 {
			wave, s.deck = append(wave, f), slices.Delete(s.deck, i, i+1)
			continue
		}
		for _, n := range s.rng.Perm(len(kinds) * len(actions)) {
			if action := n / len(kinds); *waveSize > 1 || action < 3 {
				s.deck = append(s.deck, [2]string{kinds[n%len(kinds)], actions[action]})
			}
		}
	}
	return wave
}

// choose returns nil if the fault cannot be next in a wave.
func (s *storm) choose(kind, action string, wave []*fault, busy []*part) *fault {
	free := slices.DeleteFunc(slices.Clone(s.parts[kind]), func(p *part) bool {
		return slices.ContainsFunc(wave, func(f *fault) bool { return f.part == p })
	})
	// The first fault lasts until the cluster has recovered, for which the other two keepers need their state.
	spared := slices.ContainsFunc(wave, func(f *fault) bool { return f.kind == keeper && (f.action == killed || f == wave[0]) })
	if len(free) == 0 || kind == keeper && action == killed && spared {
		return nil
	}
	s.rng.Shuffle(len(free), func(i, j int) { free[i], free[j] = free[j], free[i] })
	if i := slices.IndexFunc(free, func(p *part) bool { return slices.Contains(busy, p) }); i >= 0 && (len(wave) == 0 || s.rng.IntN(2) == 0) {
		return &fault{part: free[i], action: action}
	}
	return &fault{part: free[0], action: action}
}

func (s *storm) inflict(f *fault) (undo func()) {
	signal, start := f.signal, f.start
	if f.postgres != nil {
		signal, start = f.postgres.Signal, f.postgres.Restart
	}
	switch f.action {
	case killed:
		if signal(syscall.SIGKILL); f.postgres == nil {
			<-f.exited
		}
		return start
	case paused:
		signal(syscall.SIGSTOP)
		return func() { signal(syscall.SIGCONT) }
	}
	links := slices.DeleteFunc(slices.Clone(s.links), func(l link) bool { return l.dialer != f.part && l.listener != f.part })
	some := slices.DeleteFunc(slices.Clone(links), func(l link) bool {
		return f.action == cannotDial && l.dialer != f.part || f.action == cannotAnswer && l.listener != f.part
	})
	// Nothing dials a coordinator, and a database dials nothing, so those lose one link instead.
	if len(some) == 0 || f.action == losesOne {
		some = []link{links[s.rng.IntN(len(links))]}
	}
	sends, hears := f.action != cannotHear, f.action != cannotSend
	if way := s.rng.IntN(3); len(some) < len(links) {
		sends, hears = way != 0, way != 1
	}
	return s.cut(cut{links: some, reset: s.rng.IntN(2) == 0, stalls: func(sender *part) bool {
		return sender == f.part && sends || sender != f.part && hears
	}})
}

// rage begins each fault while the one before is in force, and ends each but lasting within three leases more.
// An analyst's call falls among them.
func (s *storm) rage(wave []*fault, lasting *fault, call func(context.Context)) {
	type event struct {
		at    time.Duration
		fault *fault
	}
	upTo := func(d time.Duration) time.Duration { return 1 + time.Duration(s.rng.Int64N(int64(d))) }
	var events []event
	var at time.Duration
	for _, f := range wave {
		next := at + upTo(*lease*3/4)
		if events = append(events, event{at, f}); f != lasting {
			events = append(events, event{next + upTo(3**lease), f})
		}
		at = next
	}
	slices.SortFunc(events, func(a, b event) int { return cmp.Compare(a.at, b.at) })
	caller, inForce, before := s.rng.IntN(len(events)), 0, 0
	at = 0
	for i, e := range events {
		time.Sleep(e.at - at)
		if at = e.at; i == caller {
			go call(s.t.Context())
		}
		done, _ := s.balancer.progress()
		if inForce > 1 {
			s.amid += done - before
		}
		// Uploads are under way as each fault begins and ends. The fleet must last, and recovery takes some of it.
		before = done
		s.balancer.allow(done + max(1, (s.devices-done)/(max(s.left, 0)+*waveSize+2)))
		time.Sleep(upTo(10 * time.Millisecond))
		if e.fault.undo == nil {
			e.fault.undo, s.left = s.inflict(e.fault), s.left-1
			inForce++
		} else {
			e.fault.undo()
			inForce--
		}
		s.most = max(s.most, inForce)
	}
}

// survive times a wave from its last change until every shard has taken an upload and a new query
// has keys. Its first fault lasts until then, if another part can stand in.
func (s *storm) survive(number int, wave []*fault) {
	var lasting *fault
	if first := wave[0]; first.postgres == nil && slices.Index(actions, first.action) < 3 {
		lasting = first
	}
	early, late := fmt.Sprint("early", number), fmt.Sprint("late", number)
	const nobody = "eligibility: {id: nobody}"
	s.t.Logf("wave %d: %v", number, wave)
	s.rage(wave, lasting, func(ctx context.Context) { _, _ = s.submit(ctx, early, nobody) }) // offer insists below
	started := time.Now()
	s.meanwhile = func() { s.supervise(wave[0].part) }
	s.offer(late, nobody)
	s.awaitUploads(started)
	took, kind := time.Since(started), "waves"
	if *waveSize == 1 {
		kind = wave[0].kind
	}
	s.t.Logf("wave %d: recovered in %.1fs", number, took.Seconds())
	s.times[kind] = append(s.times[kind], took)

	// A paused node now wakes, with its old leases and sessions, among the uploads that follow.
	if s.meanwhile = func() { s.supervise(nil) }; lasting != nil {
		lasting.undo()
	}
	s.offer(early, nobody)
	for _, name := range []string{early, late} {
		s.insist(name+" is cancelled", func(ctx context.Context) (*analystv1.Query, error) { return s.client.Cancel(ctx, name) },
			func(q *analystv1.Query) bool { return q.GetState() == analystv1.State_STATE_CANCELLED })
	}
	s.awaitWhole()
}

func TestAClusterUnderFaults(t *testing.T) {
	pawtest.Slow(t)
	t.Parallel()
	if *waveSize < 1 || *waveSize > 12 {
		t.Fatal("-wave must be from 1 to 12")
	}
	s := &storm{cluster: startCluster(t), rng: rand.New(rand.NewPCG(*seed, 3)), left: *faults, times: map[string][]time.Duration{}}
	// The table's file is the proof below that it has had rows, and autovacuum would empty it once the run has closed.
	for _, p := range s.parts[journalDB] {
		pgtest.Exec(t, pgtest.URL(p.postgres.Address), `ALTER TABLE pawpaw_journal_heads SET (vacuum_truncate = false)`)
	}
	waves := (*faults + *waveSize - 1) / *waveSize
	for i := range waves {
		s.survive(i+1, s.deal(s.left/(waves-i)))
	}
	done, _ := s.balancer.progress()
	s.finishFleet()
	// One more wave meets the last release.
	last := s.deal(min(*faults, *waveSize, 6))
	s.t.Logf("the last wave: %v", last)
	s.rage(last, nil, func(ctx context.Context) { _, _ = s.client.Close(ctx, "census") }) // check insists
	s.awaitWhole()
	var logs []*process
	for _, p := range s.processes() {
		logs = append(logs, &p.process)
	}
	rows := s.check(logs...)
	// Each release went into the output table once.
	pgtest.Exec(t, pgtest.URL(s.parts[mainDB][0].postgres.Address), fmt.Sprintf(`DO $$ BEGIN ASSERT (SELECT count(*) FROM census) = %d; END $$`, rows))
	for _, p := range s.parts[journalDB] {
		pgtest.Exec(t, pgtest.URL(p.postgres.Address), `DO $$ BEGIN ASSERT pg_relation_size('pawpaw_journal_heads') > 0, 'it has had no journal'; END $$`)
	}

	t.Logf("%d faults, up to %d at once; %d uploads came before the last wave, %d of them amid two or more faults; bytes were held up %d times",
		*faults+len(last), s.most, done, s.amid, s.stalls())
	for _, kind := range slices.Sorted(maps.Keys(s.times)) {
		sorted := slices.Sorted(slices.Values(s.times[kind]))
		t.Logf("%s: %d; time to recover: median %.1fs, longest %.1fs", kind, len(sorted), sorted[len(sorted)/2].Seconds(), sorted[len(sorted)-1].Seconds())
	}
}
