package demand

import (
	"errors"
	"fmt"
	"slices"

	"github.com/dustin/go-humanize"

	"github.com/pawpaw-fa/pawpaw/internal/base/hint"
	"github.com/pawpaw-fa/pawpaw/internal/client/wire"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/report"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/rpc"
	analystv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/analyst/v1"
)

// Upper bounds on what surrounds plans and reports on the wire.
const (
	// A listed run has two fields, and each shard's key five, with a signature.
	runParts, keyParts = 2, 5
	runBytes, keyBytes = 8, 80
	// Evidence is sent once for each enclave. A few with SGX's collateral fit in these.
	evidenceParts, evidenceBytes = 1000, 32 << 10
	// An upload has the run's id and a token.
	uploadBytes = 128
)

var publicKeyBytes = map[report.Suite]int64{report.SuiteX25519: 32, report.SuiteHybrid: 1216}

const (
	smallerReport = "lower `maxKeysPerDevice`, `maxKeyBytes` or `maxRowsPerKey`, or ask for fewer metrics"
	fewerRuns     = "shorten `collectFor`, lengthen `window`, or close other queries"
)

func size(bytes int64) string { return humanize.IBytes(uint64(bytes)) }

func (f *Fleet) suite() report.Suite {
	if f.App.GetPostQuantum() {
		return report.SuiteHybrid
	}
	return report.SuiteX25519
}

func (f *Fleet) upload(q *Query) int64 {
	bytes := int64(q.reportBytes[f.suite()]) + uploadBytes
	if f.Relayed {
		bytes += wire.RelayedUploadBytes
	}
	return bytes
}

// A listing is the list of runs at its longest.
type listing struct{ runs, parts, bytes int64 }

// list has every query's runs, even those that the guardrails refuse.
func (f *Fleet) list(queries []*Query) listing {
	l := listing{parts: evidenceParts, bytes: evidenceBytes + f.StatementBytes}
	for _, q := range queries {
		n, shards := int64(q.runsWithin(0, f.Now)), int64(q.Schedule.Shards)
		l.runs += n
		l.parts += n * (runParts + shards*keyParts)
		l.bytes += n * (runBytes + int64(q.planBytes) + shards*(keyBytes+publicKeyBytes[f.suite()]))
	}
	return l
}

// runsADay returns how many runs open in a day, on average.
func (q *Query) runsADay() float64 {
	if !q.Continues {
		return 0
	}
	return float64(day) / float64(q.Schedule.Window)
}

// checkQuotas is about how many runs there are, and how large. Of the fleet's queries, devices answer only others.
func (f *Fleet) checkQuotas(others []*Query, q *Query) ([]*analystv1.Warning, error) {
	list, quota := f.list(append(slices.Clone(f.Queries), q)), f.App.GetBytesPerDay()
	if err := f.checkList(list, others, q); err != nil {
		return nil, err
	}
	// A device must keep up with the runs that open, and one that has been away finds all that are open.
	var answers, parts, traffic, steady float64
	for _, other := range append(slices.Clone(others), q) {
		open := float64(other.runsWithin(0, f.Now))
		most := max(open, other.runsADay())
		answers, parts = answers+most, parts+open*float64(other.planParts)
		traffic, steady = traffic+most*float64(f.upload(other)), steady+other.runsADay()*float64(f.upload(other))
	}
	lists := float64(f.App.GetCheckInsPerDay() * list.bytes)
	// Runs that come faster than devices can send them use up each day's quota, for good.
	if own := q.runsADay() * float64(f.upload(q)); own > 0 && steady > float64(quota-list.bytes) && slices.ContainsFunc(others, (*Query).open) {
		return nil, hint.With(fmt.Errorf("the repeating queries' reports would take %s a day, %s of it for this one, and %s have %s for all queries",
			size(int64(steady)), size(int64(own)), f.devices(), size(quota)), "lengthen `window`, or "+smallerReport)
	}
	var warnings []*analystv1.Warning
	warn := func(message, advice string) {
		warnings = append(warnings, &analystv1.Warning{Kind: "quota", Message: message + ", so some wait and may miss a run's close", Advice: advice, Refused: []string{q.name}})
	}
	if most := f.App.GetQueriesPerDay(); answers > float64(most) {
		warn(fmt.Sprintf("%s answer %d runs a day, and there would be up to %.0f", f.devices(), most, answers), fewerRuns)
	}
	if lists+traffic > float64(quota) {
		warn(fmt.Sprintf("%s have %s of traffic a day, and the lists and reports would take up to %s", f.devices(), size(quota), size(int64(lists+traffic))), fewerRuns+"; or "+smallerReport)
	}
	if parts > wire.MaxParts {
		warn(fmt.Sprintf("one check-in reads plans of %d fields in all, and the open runs would have %.0f", wire.MaxParts, parts), "list fewer values in `domain`, or "+fewerRuns)
	}
	return warnings, nil
}

// checkList returns why no device could list the runs, or send some query's report after that.
func (f *Fleet) checkList(list listing, others []*Query, q *Query) error {
	quota, own, shorter := f.App.GetBytesPerDay(), q.runsWithin(0, f.Now), "list fewer values in `domain`, use fewer `shards`, "+fewerRuns
	refuse := func(message, advice string) error { return hint.With(errors.New(message), advice) }
	switch upload, readable := f.upload(q), min(rpc.MaxRunListBytes, quota); {
	case q.planParts > wire.MaxParts:
		return refuse(fmt.Sprintf("the plan has more than the %d fields that a device reads", wire.MaxParts), "list fewer values in `domain` and `eligibility`")
	case f.BodyLimit > 0 && upload > f.BodyLimit:
		return refuse(fmt.Sprintf("an upload of one report has %d bytes, and the server's proxy lets %d through", upload, f.BodyLimit), smallerReport)
	case list.runs > wire.MaxRuns:
		return refuse(fmt.Sprintf("up to %d runs would be open at once, %d of them this query's, and a device lists %d", list.runs, own, wire.MaxRuns), fewerRuns)
	case list.parts > wire.MaxParts:
		return refuse(fmt.Sprintf("the list of open runs would have %d fields, and a device reads %d", list.parts, wire.MaxParts), "use fewer `shards`, "+fewerRuns)
	case list.bytes > readable:
		return refuse(fmt.Sprintf("the list of open runs would take %s, with %d of this query's, and %s read %s", size(list.bytes), own, f.devices(), size(readable)), shorter)
	case list.bytes+upload > quota:
		return refuse(fmt.Sprintf("one report takes %s after a list of %s, and %s have %s of traffic a day", size(upload), size(list.bytes), f.devices(), size(quota)), smallerReport)
	}
	before := f.list(f.Queries).bytes
	for _, other := range others {
		if upload := f.upload(other); other.open() && before+upload <= quota && list.bytes+upload > quota {
			return refuse(fmt.Sprintf("the list of open runs would take %s, and leave %s too little of their %s a day to answer `%s`", size(list.bytes), f.devices(), size(quota), other.name), shorter)
		}
	}
	return nil
}
