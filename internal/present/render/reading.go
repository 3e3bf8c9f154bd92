package render

import (
	"math"
	"slices"
	"strconv"
	"strings"

	"github.com/pawpaw-fa/pawpaw/internal/recipe/value"
	analystv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/analyst/v1"
)

// Label spells one value of a key for people. It is never blank, and is safe in a terminal and in XML.
func Label(v value.Value) string {
	text := display(v, false)
	if text == "" || text != strings.TrimSpace(text) {
		return `"` + text + `"`
	}
	return text
}

// Fixed returns x with some decimals, and commas between its thousands.
func Fixed(x float64, decimals int) string {
	switch {
	case math.IsNaN(x):
		return "NULL"
	case math.IsInf(x, 0):
		return value.FormatFloat(x)
	case math.Abs(x) >= 1e18:
		return strconv.FormatFloat(x, 'g', 4, 64)
	}
	text := strconv.FormatFloat(x, 'f', decimals, 64)
	if strings.Trim(text, "-0.") == "" {
		text = strings.TrimPrefix(text, "-")
	}
	return commas(text)
}

func commas(number string) string {
	whole, _, _ := strings.Cut(number, ".")
	for at := len(whole) - 3; at > strings.Count(whole, "-"); at -= 3 {
		number = number[:at] + "," + number[at:]
	}
	return number
}

// Rounded is Number, with commas.
func Rounded(x float64, digits int) string {
	if math.IsNaN(x) || math.Abs(x) >= 1e18 {
		return Fixed(x, 0)
	}
	text := Number(x, digits)
	if strings.Contains(text, "e") {
		return text
	}
	return commas(text)
}

// Decimals returns how many decimals of some estimates mean anything: those
// that give a typical interval two digits.
func Decimals(estimates ...*analystv1.Estimate) int {
	const most = 12
	var reaches []float64
	whole, wholeEnds := true, true
	for _, e := range estimates {
		if reach := (e.GetHigh() - e.GetLow()) / 2; reach > 0 && !math.IsInf(reach, 0) {
			reaches = append(reaches, reach)
		} else if size := math.Abs(e.GetValue()); size > 0 {
			reaches = append(reaches, size/1000)
		}
		whole = whole && (math.IsNaN(e.GetValue()) || e.GetValue() == math.Trunc(e.GetValue()))
		wholeEnds = wholeEnds && (!noisy(e) || e.GetLow() == math.Trunc(e.GetLow()) && e.GetHigh() == math.Trunc(e.GetHigh()))
	}
	if len(reaches) == 0 {
		return 0
	}
	slices.Sort(reaches)
	typical := reaches[len(reaches)/2]
	if whole && (typical >= 1 || wholeEnds) {
		return 0
	}
	return int(min(max(1-math.Floor(math.Log10(typical)), 0), most))
}

func noisy(e *analystv1.Estimate) bool { return e.GetLow() < e.GetHigh() }

// Estimate spells a value and its interval, which is empty if there is no noise.
func Estimate(e *analystv1.Estimate, decimals int) (text, interval string) {
	if e.GetExact() != "" {
		return commas(e.GetExact()), ""
	}
	if noisy(e) {
		interval = Fixed(e.GetLow(), decimals) + " to " + Fixed(e.GetHigh(), decimals)
	}
	return Fixed(e.GetValue(), decimals), interval
}

// Condition states an alert, as in "p99_ms above 300 where network is wifi".
func Condition(a *analystv1.Alert) string {
	side := " above "
	if a.GetBelow() {
		side = " below "
	}
	text, joint := a.GetColumn()+side+value.FormatFloat(a.GetLimit()), " where "
	for _, f := range a.GetWhere() {
		text, joint = text+joint+f.GetDimension()+" is "+strings.Join(f.GetAnyOf(), " or "), " and "
	}
	return Printable(text)
}

// Evidence states the row that decides an alert, as in "wifi: 412 (380 to 444)", or nothing.
func Evidence(a *analystv1.AlertStatus) string {
	if len(a.GetWorst().GetEstimates()) == 0 {
		return ""
	}
	e := a.GetWorst().GetEstimates()[0]
	text, interval := Estimate(e, Decimals(e))
	if interval != "" {
		text += " (" + interval + ")"
	}
	if e.GetNotEnoughData() {
		text += ", " + NotEnoughData
	}
	var key []string
	for _, v := range a.GetWorst().GetKey() {
		key = append(key, Label(value.FromProto(v)))
	}
	if len(key) > 0 {
		text = strings.Join(key, ", ") + ": " + text
	}
	if a.GetFiring() > 1 {
		text += ", and " + Fixed(float64(a.GetFiring()-1), 0) + " more"
	}
	return text
}
