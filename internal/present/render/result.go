package render

import (
	"fmt"
	"io"
	"strings"
	"time"

	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/pawpaw-fa/pawpaw/internal/protocol/attest/sgx"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/attest/simulated"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/result"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/value"
	analystv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/analyst/v1"
)

// Guarantee is a query's privacy, as JSON shows it.
type Guarantee struct {
	Model string `json:"model"`
	// Epsilon and Delta are null under noDP.
	Epsilon   *float64 `json:"epsilon"`
	Delta     *float64 `json:"delta"`
	Threshold int64    `json:"threshold"`
	Releases  uint32   `json:"releases"`
	Unit      string   `json:"unit"`
}

const unit = "one device in one window"

// NewGuarantee converts the API's message.
func NewGuarantee(g *analystv1.Guarantee) Guarantee {
	out := Guarantee{Model: g.GetModel(), Threshold: g.GetThreshold(), Releases: g.GetReleases(), Unit: unit}
	if g.GetEpsilon() > 0 {
		out.Epsilon, out.Delta = new(g.GetEpsilon()), new(g.GetDelta())
	}
	return out
}

// String states the guarantee in a line.
func (g Guarantee) String() string {
	if g.Epsilon == nil {
		return g.Model + ": no noise, and no differential privacy"
	}
	text := fmt.Sprintf("%s with epsilon %g", g.Model, *g.Epsilon)
	if *g.Delta > 0 {
		text += " and delta " + value.FormatFloat(*g.Delta)
	}
	if text += ", for " + unit; g.Releases > 1 {
		text += fmt.Sprintf(", over %d releases", g.Releases)
	}
	return text
}

// Result is a result, as JSON shows it. Release is of the newest window, and Reports of all.
type Result struct {
	Query string `json:"query"`
	Guarantee
	Release  uint32    `json:"release"`
	Last     bool      `json:"last"`
	Reports  uint64    `json:"reports"`
	LeftOut  uint64    `json:"keysLeftOut,omitempty"`
	Platform string    `json:"platform"`
	Windows  []Window  `json:"windows,omitempty"`
	Warnings []Warning `json:"warnings,omitempty"`
	Columns  []string  `json:"columns"`
	Rows     *Table    `json:"rows,omitempty"`
}

// Window is one run of a result.
type Window struct {
	Start   time.Time `json:"start"`
	End     time.Time `json:"end"`
	Release uint32    `json:"release"`
	Last    bool      `json:"last"`
	Reports uint64    `json:"reports"`
}

// NewResult converts the API's message.
func NewResult(r *analystv1.Result) Result {
	columns := result.Columns(r.GetDimensions(), r.GetEstimates())
	out := Result{Query: r.GetQuery(), Guarantee: NewGuarantee(r.GetGuarantee()), Platform: r.GetPlatform(), Columns: columns}
	out.Warnings = NewWarnings(r.GetWarnings())
	out.Rows = &Table{Columns: columns, Keys: len(r.GetDimensions())}
	for _, row := range r.GetRows() {
		out.Rows.Add(result.Values(row)...)
	}
	for _, release := range r.GetReleases() {
		out.Release, out.Last, out.Reports = release.GetNumber(), release.GetLast(), out.Reports+release.GetReports()
		out.LeftOut += release.GetLeftOut()
		if release.GetWindowStart() != nil {
			out.Windows = append(out.Windows, Window{
				Start: release.GetWindowStart().AsTime(), End: release.GetWindowEnd().AsTime(),
				Release: release.GetNumber(), Last: release.GetLast(), Reports: release.GetReports(),
			})
		}
	}
	return out
}

// WriteNotes writes what a table or CSV has no place for.
func (r Result) WriteNotes(w io.Writer) {
	which := fmt.Sprintf("release %d of at most %d", r.Release, r.Releases)
	if r.Last {
		which = fmt.Sprintf("release %d, the last", r.Release)
	}
	switch len(r.Windows) {
	case 0:
	case 1:
		which += fmt.Sprintf(", over the rows from %s to %s", r.Windows[0].Start.Format(time.RFC3339), r.Windows[0].End.Format(time.RFC3339))
	default:
		which = fmt.Sprintf("%d windows", len(r.Windows))
	}
	fmt.Fprintf(w, "%s: %s, from %d reports\n", Printable(r.Query), which, r.Reports)
	fmt.Fprintf(w, "privacy: %s\n", r.Guarantee)
	if r.Threshold > 1 {
		fmt.Fprintf(w, "threshold: %s\n", r.ThresholdText())
	}
	if r.LeftOut > 0 {
		fmt.Fprintf(w, "left out: the %d smallest keys did not fit in the release; ask for fewer metrics, or split the query\n", r.LeftOut)
	}
	fmt.Fprintf(w, "platform: %s\n", Platform(r.Platform))
	for _, warning := range r.Warnings {
		fmt.Fprintln(w, warning)
	}
}

// ThresholdText says what the threshold is applied to.
func (g Guarantee) ThresholdText() string {
	counted := "devices, after noise,"
	switch {
	case g.Threshold == 0:
		return "none; every declared key is released"
	case g.Epsilon == nil:
		counted = "devices"
	case strings.HasPrefix(g.Model, "sample"):
		counted = "sampled devices"
	}
	return fmt.Sprintf("a key with fewer than %d %s is withheld", g.Threshold, counted)
}

// Caveat says what a platform does not protect, or nothing if it is real hardware.
func Caveat(platform string) string {
	return map[string]string{
		simulated.Name: "no enclave hardware, so nothing is protected from the server's operator",
		sgx.TestName:   "quotes from a test authority, so nothing is protected from whoever has its key",
	}[platform]
}

// Words turns a name of the protocol, such as STATE_TOO_FEW_REPORTS, into "too few reports".
func Words(e fmt.Stringer, prefix string) string {
	return strings.ReplaceAll(strings.ToLower(strings.TrimPrefix(e.String(), prefix)), "_", " ")
}

// State names the state of a query or a run.
func State(s analystv1.State) string { return Words(s, "STATE_") }

// AlertState names the state of an alert.
func AlertState(s analystv1.AlertState) string { return Words(s, "ALERT_STATE_") }

// Platform names a platform, with its caveat.
func Platform(name string) string {
	if caveat := Caveat(name); caveat != "" {
		return name + " (" + caveat + ")"
	}
	return Printable(name)
}

// Time returns a time to the second, or the empty string.
func Time(t *timestamppb.Timestamp) value.Value {
	if t == nil {
		return value.Text("")
	}
	return value.Text(t.AsTime().Format(time.RFC3339))
}
