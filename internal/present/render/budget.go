package render

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/pawpaw-fa/pawpaw/internal/base/duration"
	analystv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/analyst/v1"
)

// Warning is something that biases a result, as JSON shows it.
type Warning struct {
	Kind            string   `json:"kind"`
	Message         string   `json:"message"`
	Advice          string   `json:"advice,omitempty"`
	Refused         []string `json:"refused,omitempty"`
	EpsilonThatFits float64  `json:"epsilonThatFits,omitempty"`
}

// NewWarnings converts the API's messages. It never returns nil.
func NewWarnings(all []*analystv1.Warning) []Warning {
	out := make([]Warning, len(all))
	for i, w := range all {
		out[i] = Warning{w.GetKind(), w.GetMessage(), w.GetAdvice(), w.GetRefused(), w.GetEpsilonThatFits()}
	}
	return out
}

// String has the advice on a line of its own, as an error does.
func (w Warning) String() string {
	text := "warning: " + Printable(w.Message)
	if w.Advice != "" {
		text += "\nhint: " + Printable(w.Advice)
	}
	return text
}

// AppSource says where the settings of a forecast are from: "given" or "defaults".
func AppSource(app *analystv1.AppSettings) string {
	if app.GetGiven() {
		return "given"
	}
	return "defaults"
}

// Assumed says the same in words.
func Assumed(app *analystv1.AppSettings) string {
	if app.GetGiven() {
		return "the app's settings, as given by `--app-settings`"
	}
	return "the SDK's default settings; `--app-settings` gives the app's own"
}

// Caps states an app's budgets.
func Caps(app *analystv1.AppSettings) string {
	var caps []string
	add := func(c *analystv1.Cost, of string) {
		if c != nil {
			caps = append(caps, fmt.Sprintf("epsilon %s and delta %s %s", Number(c.GetEpsilon(), 6), Number(c.GetDelta(), 6), of))
		}
	}
	add(app.GetDayBudget(), "for each day of data")
	add(app.GetRollingBudget(), "in any "+duration.Duration(app.GetRollingPeriod().AsDuration()).Short())
	return strings.Join(caps, ", and ")
}

// WorstCase says whose budget a forecast is of.
const WorstCase = "This is the worst case: a device that is eligible for every query, is in every sample, and checks in when that costs most."

// GaussianNote says how to read a budget in which some query has Gaussian noise, or is empty if none has.
func GaussianNote(b *analystv1.GetBudgetResponse) string {
	if len(b.GetDays()) == 0 || !slices.ContainsFunc(b.GetQueries(), (*analystv1.QueryDemand).GetGaussian) {
		return ""
	}
	return "Answers with `noise: gaussian` take less from a day together than the sum of their epsilons. What is left is for other queries; more may fit with Gaussian noise."
}

// Windows says which rows a query reads.
func Windows(q *analystv1.QueryDemand) string {
	window := duration.Duration(q.GetWindow().AsDuration()).Short()
	switch {
	case q.GetWindow() == nil:
		return "all retained"
	case q.GetRepeat() && q.GetTimeZone() != "":
		return "every " + window + " in " + q.GetTimeZone()
	case q.GetRepeat():
		return "every " + window
	}
	return window + ", once"
}

// Asks says which devices a query asks.
func Asks(q *analystv1.QueryDemand) string {
	who := "all"
	if q.GetConditional() {
		who = "the eligible"
	}
	if q.GetSampleRate() < 1 {
		return Number(100*q.GetSampleRate(), 3) + "% of " + who
	}
	return who
}

// Account is one cap of a device's budget, with a name.
type Account struct {
	Name string
	*analystv1.Account
}

// Accounts returns each day, the later days and the rolling period. With merge, a row of days that are alike comes as one.
func Accounts(b *analystv1.GetBudgetResponse, merge bool) (all []Account) {
	alike := func(a, b *analystv1.Share) bool { return proto.Equal(a, b) }
	var first string
	for _, a := range b.GetDays() {
		date := a.GetDay().AsTime().Format(time.DateOnly)
		if last := len(all) - 1; merge && last >= 0 && slices.EqualFunc(all[last].GetShares(), a.GetShares(), alike) {
			all[last].Name = first + " to " + date
		} else {
			all, first = append(all, Account{date, a}), date
		}
	}
	if a := b.GetLaterDays(); a != nil {
		all = append(all, Account{"each later day", a})
	}
	if a := b.GetRolling(); a != nil {
		all = append(all, Account{"answers in any " + duration.Duration(b.GetApp().GetRollingPeriod().AsDuration()).Short(), a})
	}
	return all
}

// Takers lists the epsilon that each query takes, as in "dau 1, latency 2".
func (a Account) Takers() string {
	parts := make([]string, len(a.GetShares()))
	for i, s := range a.GetShares() {
		parts[i] = s.GetQuery() + " " + Number(s.GetCost().GetEpsilon(), 4)
	}
	return strings.Join(parts, ", ")
}
