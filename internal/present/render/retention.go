package render

import (
	"github.com/pawpaw-fa/pawpaw/internal/base/duration"
	analystv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/analyst/v1"
)

// Retention states a server's policy.
func Retention(r *analystv1.Retention) string {
	windows, audit := "windows are kept for ever", "the audit log is kept for ever"
	if d := r.GetWindows(); d != nil {
		windows = "a repeating query's windows expire " + duration.Duration(d.AsDuration()).Short() + " after they close"
	}
	if d := r.GetAudit(); d != nil {
		audit = "the audit log's entries expire after " + duration.Duration(d.AsDuration()).Short()
	}
	return windows + " (`--keep-windows`), and " + audit + " (`--keep-audit`)"
}
