package api

import (
	"cmp"
	"context"
	"encoding/hex"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"connectrpc.com/connect/v2"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/pawpaw-fa/pawpaw/internal/server/orchestrator/store"
	analystv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/analyst/v1"
)

// builds returns the current build, and each that has a living node or an open run.
func (v survey) builds() map[store.Build]*analystv1.Build {
	builds := map[store.Build]*analystv1.Build{}
	of := func(b store.Build) *analystv1.Build {
		if builds[b] == nil {
			measurement, _ := hex.DecodeString(string(b))
			builds[b] = &analystv1.Build{Measurement: measurement, Current: b == v.current}
		}
		return builds[b]
	}
	of(v.current)
	for _, n := range v.nodes {
		if !n.Alive {
			continue
		}
		if b := of(n.Build()); n.Works() {
			b.Aggregators++
		}
	}
	endless := map[*analystv1.Build]bool{}
	for _, run := range v.open {
		b := of(cmp.Or(run.Build, v.current))
		b.Runs++
		if endless[b] = endless[b] || run.Closes.IsZero(); endless[b] {
			b.Until = nil
		} else if run.Closes.After(b.GetUntil().AsTime()) {
			b.Until = timestamppb.New(run.Closes)
		}
	}
	delete(builds, "")
	return builds
}

func (v survey) listBuilds() (list []*analystv1.Build) {
	builds := v.builds()
	for _, b := range slices.Sorted(maps.Keys(builds)) {
		if b == v.current {
			list = slices.Insert(list, 0, builds[b])
		} else {
			list = append(list, builds[b])
		}
	}
	return list
}

// buildProblems names each build that is needed and has no aggregator, while another has one.
func (v survey) buildProblems() (problems []*analystv1.Problem) {
	working := slices.IndexFunc(v.nodes, store.Node.Works)
	for _, b := range v.listBuilds() {
		if working < 0 || b.GetAggregators() > 0 || b.GetRuns() == 0 && !b.GetCurrent() {
			continue
		}
		name := store.Build(hex.EncodeToString(b.GetMeasurement())).Short()
		p := &analystv1.Problem{
			Kind: "build", Message: fmt.Sprintf("the enclave build %s has no working aggregator, and %s for it", name, plural(int(b.GetRuns()), "run waits", "runs wait")),
			Advice: "start its enclave and aggregator; if its keepers are gone for good, give those runs up with `pawpaw build drop " + name + "`",
		}
		if b.GetCurrent() {
			p.Message = fmt.Sprintf("the enclave build %s has no working aggregator, and new runs go to it", name)
			p.Advice = "start its enclave and aggregator, or switch with `pawpaw build use " + v.nodes[working].Build().Short() + "`"
		}
		problems = append(problems, p)
	}
	return problems
}

// refusedWarnings returns, by query, that it has runs on a build which some apps refuse.
// The ended runs of a build that is no longer current get none, since the apps may have dropped that build after them.
func (s *Service) refusedWarnings(ctx context.Context, names []string) (map[string][]*analystv1.Warning, error) {
	nodes, err := s.Store.Nodes(ctx)
	warnings, seen := map[string][]*analystv1.Warning{}, map[store.Build]bool{"": true}
	for _, n := range nodes {
		// Apps know the simulated platform by its key, and a run's build does not say which key it had.
		if !n.Alive || seen[n.Build()] || len(n.Enclave.GetPlatform().GetSimulatedKey()) > 0 {
			continue
		}
		seen[n.Build()] = true
		refusals, _, err := s.Identity.Refusals(ctx, n.Enclave.GetPlatform())
		if err != nil {
			return nil, err
		} else if len(refusals) == 0 {
			continue
		}
		for _, name := range names {
			if has, err := s.Store.HasRunsOn(ctx, name, n.Build(), n.Current); err != nil {
				return nil, err
			} else if has {
				warnings[name] = append(warnings[name], &analystv1.Warning{
					Kind: "build", Message: "devices may be missing, because the query has runs on an enclave that some apps refuse: " + strings.Join(refusals, "; "),
					Advice: "send new runs to a build that they accept with `pawpaw build use`, or give those apps up with `pawpaw identity accept`",
				})
			}
		}
	}
	return warnings, err
}

// findBuild takes the start of a measurement, from an admin.
func (s *Service) findBuild(ctx context.Context, start string) (v survey, found store.Build, err error) {
	if err := Require(ctx, store.RoleAdmin); err != nil {
		return v, "", err
	}
	if v, err = s.survey(ctx); err != nil {
		return v, "", err
	}
	const least, advice = 8, "`pawpaw build list` shows the builds; a new one is there once its aggregator has started"
	if len(start) < least {
		return v, "", refuse(connect.CodeInvalidArgument, fmt.Errorf("name a build by at least the first %d digits of its measurement", least), advice)
	}
	for b := range v.builds() {
		if !strings.HasPrefix(string(b), strings.ToLower(start)) {
			continue
		} else if found != "" {
			return v, "", refuse(connect.CodeInvalidArgument, fmt.Errorf("several builds start %s", start), "give more digits; `pawpaw build list` has them all")
		}
		found = b
	}
	if found == "" {
		return v, "", refuse(connect.CodeNotFound, fmt.Errorf("the server has no enclave build %.64q", start), advice)
	}
	return v, found, nil
}

// UseBuild implements the protocol.
func (s *Service) UseBuild(ctx context.Context, req *analystv1.UseBuildRequest) (*analystv1.UseBuildResponse, error) {
	v, to, err := s.findBuild(ctx, req.GetBuild())
	if err != nil {
		return nil, err
	}
	var res analystv1.UseBuildResponse
	if to == v.current {
		return &res, nil
	}
	i := slices.IndexFunc(v.nodes, func(n store.Node) bool { return n.Works() && n.Build() == to })
	if i < 0 {
		return nil, refuse(connect.CodeFailedPrecondition, fmt.Errorf("the enclave build %s has no working aggregator", to.Short()), "start its keepers, enclave and aggregator first")
	}
	// One whose lease has run out may only be paused.
	if older := slices.IndexFunc(v.nodes, func(n store.Node) bool { return n.Older }); older >= 0 {
		return nil, refuse(connect.CodeFailedPrecondition, fmt.Errorf("the node %s is too old to keep two builds apart", v.nodes[older].ID),
			"upgrade every `pawpaw serve` first; a node that was killed is forgotten within 20 minutes")
	}
	refusals, endorsed, err := s.Identity.Refusals(ctx, v.nodes[i].Enclave.GetPlatform())
	if err != nil {
		return nil, err
	}
	if res.Warnings = refusals; len(refusals) > 0 && !endorsed && !req.GetForce() {
		return nil, refuse(connect.CodeFailedPrecondition, errors.New(strings.Join(refusals, "; ")),
			"publish a statement, or ship an app, that lists both builds; add --force once the apps that are left behind no longer matter")
	}
	detail := strings.Join(append([]string{"it was " + string(v.current)}, refusals...), "; ")
	if err = s.Store.SetCurrentBuild(s.audited(ctx, "use build", string(to), detail), v.current, to); errors.Is(err, store.ErrFenced) {
		return nil, refuse(connect.CodeAborted, errors.New("the current build has just been changed"), "look at `pawpaw build list`, and try again")
	}
	return &res, err
}

// DropBuild implements the protocol.
func (s *Service) DropBuild(ctx context.Context, req *analystv1.DropBuildRequest) (*analystv1.DropBuildResponse, error) {
	v, build, err := s.findBuild(ctx, req.GetBuild())
	switch {
	case err != nil:
		return nil, err
	case v.builds()[build].GetAggregators() > 0:
		return nil, refuse(connect.CodeFailedPrecondition, fmt.Errorf("the enclave build %s has a working aggregator", build.Short()), "let its runs finish, or close their queries")
	case build == v.current:
		return nil, refuse(connect.CodeFailedPrecondition, fmt.Errorf("new runs go to the enclave build %s", build.Short()), "switch to another first, with `pawpaw build use`")
	}
	var res analystv1.DropBuildResponse
	runs := slices.DeleteFunc(v.open, func(run store.Run) bool { return run.Build != build })
	for _, run := range runs {
		res.Runs, res.Reports = res.GetRuns()+1, res.GetReports()+run.Reports
	}
	detail := plural(len(runs), "run", "runs") + ", with " + plural(res.GetReports(), "report", "reports")
	return &res, s.Store.EndStranded(s.audited(ctx, "drop build", string(build), detail), runs, store.KeysLost, s.Now())
}

// Arrive takes note of a build whose aggregator has just started, once that is among the nodes. The build becomes
// current only if it has replaced the current one. In a cluster, one that has run beside another has not: that one may only be restarting.
func (s *Service) Arrive(ctx context.Context, build store.Build) error {
	current, err := s.Store.CurrentBuild(ctx)
	if err != nil {
		return err
	}
	if current == "" {
		if current, err = s.Store.NewestBuild(ctx); err != nil {
			s.Log.Warn("the newest run's keys do not say which enclave build made them", "error", err)
		}
		if err := s.Store.SetCurrentBuild(ctx, "", cmp.Or(current, build)); err != nil && !errors.Is(err, store.ErrFenced) {
			return err
		}
		return s.Arrive(ctx, build)
	}
	nodes, err := s.Store.Nodes(ctx)
	if err != nil {
		return err
	}
	running := []store.Build{build}
	for _, n := range nodes {
		if n.Alive && n.Build() != "" && !slices.Contains(running, n.Build()) {
			running = append(running, n.Build())
		}
	}
	if len(running) > 1 {
		return s.Store.AddSideBuilds(ctx, running)
	} else if build == current {
		return nil
	}
	if beside, err := s.Store.IsSideBuild(ctx, build); err != nil || beside && s.Store.Shared() {
		return err
	}
	ctx = s.audited(As(ctx, store.Credential{Name: ServerToken}), "use build", string(build), "it has replaced "+string(current))
	if err := s.Store.SetCurrentBuild(ctx, current, build); errors.Is(err, store.ErrFenced) {
		return nil // another of its aggregators came first
	} else if err != nil {
		return err
	}
	s.Log.Warn("an enclave build has replaced the current one, and new runs go to it", "build", build.Short(), "old", current.Short())
	return nil
}
