package render

import (
	"fmt"
	"io"
	"strings"
	"time"

	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/pawpaw-fa/pawpaw/internal/protocol/attest/sgx"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/attest/simulated"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/value"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/window"
	analystv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/analyst/v1"
)

// Result is a result, as JSON shows it. Release, Mechanism and Threshold are of the newest window, and Reports of all.
type Result struct {
	Query string `json:"query"`
	Guarantee
	Release  uint32    `json:"release"`
	Last     bool      `json:"last"`
	Reports  uint64    `json:"reports"`
	LeftOut  uint64    `json:"keysLeftOut,omitempty"`
	Platform string    `json:"platform"`
	TimeZone string    `json:"timeZone,omitempty"`
	Windows  []Window  `json:"windows,omitempty"`
	Warnings []Warning `json:"warnings,omitempty"`
	// Profile is the newest window's.
	Profile *Profile `json:"profile,omitempty"`
	// Intervals says what they cover.
	Intervals         string      `json:"intervals"`
	RolledUp          []string    `json:"rolledUp,omitempty"`
	Comparison        *Comparison `json:"comparison,omitempty"`
	RowsOverLimit     uint64      `json:"rowsOverLimit,omitempty"`
	UnshownHistograms []string    `json:"unshownHistograms,omitempty"`
	Columns           []string    `json:"columns"`
	Rows              *Table      `json:"rows,omitempty"`

	noise, thresholds string
	source            *analystv1.Result
}

// Comparison is the group that a result's differences are from.
type Comparison struct {
	Dimension string `json:"dimension"`
	Base      string `json:"base"`
}

// Window is one run of a result.
type Window struct {
	Start   time.Time `json:"start"`
	End     time.Time `json:"end"`
	Release uint32    `json:"release"`
	Last    bool      `json:"last"`
	Reports uint64    `json:"reports"`
	// These can differ among the windows of a server that has been upgraded.
	Mechanism string `json:"mechanism,omitempty"`
	Threshold int64  `json:"threshold"`

	Profile *Profile `json:"profile,omitempty"`
}

// NewResult converts the API's message.
func NewResult(r *analystv1.Result) Result {
	rows := exported(r)
	out := Result{Query: r.GetQuery(), Guarantee: NewGuarantee(r.GetGuarantee()), Platform: r.GetPlatform(), Columns: rows.Columns, Rows: rows, source: r}
	out.Warnings, out.noise, out.thresholds = NewWarnings(r.GetWarnings()), Noise(r), Thresholds(r)
	out.Intervals, out.RolledUp, out.RowsOverLimit, out.UnshownHistograms = Intervals(r), r.GetRolledUp(), r.GetRowsOverLimit(), r.GetUnshownHistograms()
	if c := r.GetComparison(); c != nil {
		out.Comparison = &Comparison{c.GetDimension(), c.GetBase()}
	}
	out.TimeZone = r.GetTimeZone()
	zone := window.Zone(out.TimeZone)
	for _, release := range r.GetReleases() {
		out.Release, out.Last, out.Reports = release.GetNumber(), release.GetLast(), out.Reports+release.GetReports()
		out.LeftOut, out.Profile = out.LeftOut+release.GetLeftOut(), newProfile(release.GetProfile())
		if release.GetWindowStart() != nil {
			out.Windows = append(out.Windows, Window{
				Start: release.GetWindowStart().AsTime().In(zone), End: release.GetWindowEnd().AsTime().In(zone),
				Release: release.GetNumber(), Last: release.GetLast(), Reports: release.GetReports(),
				Mechanism: release.GetMechanism(), Threshold: release.GetThreshold(), Profile: out.Profile,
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
	if r.TimeZone != "" {
		which += " in " + Printable(r.TimeZone)
	}
	fmt.Fprintf(w, "%s: %s, from %d reports\n", Printable(r.Query), which, r.Reports)
	fmt.Fprintf(w, "privacy: %s\n", r.Guarantee)
	if r.noise != "" {
		fmt.Fprintf(w, "noise: %s\n", r.noise)
	}
	if r.thresholds != "" {
		fmt.Fprintf(w, "threshold: %s; by window, %s\n", r.ThresholdText(), r.thresholds)
	} else if r.Threshold > 1 {
		fmt.Fprintf(w, "threshold: %s\n", r.ThresholdText())
	}
	if r.LeftOut > 0 {
		fmt.Fprintf(w, "left out: the %d smallest keys did not fit in the release; ask for fewer metrics, or split the query\n", r.LeftOut)
	}
	fmt.Fprintf(w, "platform: %s\n", Platform(r.Platform))
	r.writeReading(w)
	for _, warning := range r.Warnings {
		fmt.Fprintln(w, warning)
	}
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

// Time returns a time in UTC to the second, or the empty string.
func Time(t *timestamppb.Timestamp) value.Value { return TimeIn(t, "") }

// TimeIn is Time in a named zone.
func TimeIn(t *timestamppb.Timestamp, zone string) value.Value {
	if t == nil {
		return value.Text("")
	}
	return value.Text(t.AsTime().In(window.Zone(zone)).Format(time.RFC3339))
}
