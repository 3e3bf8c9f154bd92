package result

import (
	"math"
	"slices"

	"github.com/pawpaw-fa/pawpaw/internal/recipe/schema"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/value"
	analystv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/analyst/v1"
)

// Judge returns an alert's state in the newest window of a result.
func Judge(alert *analystv1.Alert, r *analystv1.Result) *analystv1.AlertStatus {
	status := &analystv1.AlertStatus{Query: r.GetQuery(), Alert: alert, State: analystv1.AlertState_ALERT_STATE_NO_DATA}
	column := schema.Index(r.GetEstimates(), alert.GetColumn())
	if column < 0 {
		return status
	}
	worst := math.Inf(-1)
	for _, row := range newestRows(r) {
		e := row.GetEstimates()[column]
		if math.IsNaN(e.GetValue()) || !passes(row, r.GetDimensions(), alert.GetWhere()) {
			continue
		}
		// How far past the limit each end of the interval is.
		near, far := e.GetLow()-alert.GetLimit(), e.GetHigh()-alert.GetLimit()
		if alert.GetBelow() {
			near, far = -far, -near
		}
		state := analystv1.AlertState_ALERT_STATE_QUIET
		if near > 0 {
			state = analystv1.AlertState_ALERT_STATE_FIRING
			status.Firing++
		} else if far > 0 {
			state = analystv1.AlertState_ALERT_STATE_UNCLEAR
		}
		if state > status.State || state == status.State && near > worst {
			status.State, worst = state, near
			status.Worst = &analystv1.Row{Key: row.GetKey(), Estimates: []*analystv1.Estimate{e}}
		}
	}
	return status
}

func newestRows(r *analystv1.Result) []*analystv1.Row {
	rows, releases := r.GetRows(), r.GetReleases()
	if len(releases) < 2 {
		return rows
	}
	newest := windowText(releases[len(releases)-1].GetWindowStart().AsTime(), r.GetTimeZone())
	if first := slices.IndexFunc(rows, func(row *analystv1.Row) bool { return row.GetKey()[0].GetText() == newest }); first >= 0 {
		return rows[first:]
	}
	return nil
}

func passes(row *analystv1.Row, dimensions []string, filters []*analystv1.Filter) bool {
	for _, f := range filters {
		at := schema.Index(dimensions, f.GetDimension())
		if at < 0 || !Matches(value.FromProto(row.GetKey()[at]), f.GetAnyOf()) {
			return false
		}
	}
	return true
}

// Matches reports whether a key is among those that a filter spells out. NULL never is.
func Matches(key value.Value, anyOf []string) bool {
	return !key.IsNull() && slices.ContainsFunc(anyOf, func(text string) bool {
		number, ok := value.ParseNumber(text)
		return key.String() == text || ok && value.Compare(key, number) == 0
	})
}
