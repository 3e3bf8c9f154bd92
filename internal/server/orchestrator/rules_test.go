package orchestrator_test

import (
	"io"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/goccy/go-yaml"

	"github.com/pawpaw-fa/pawpaw/internal/server/serve"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
)

const rulesDir = "../../../deploy/prometheus"

// fetch returns a page of the main port, as an admin gets it.
func (w *world) fetch(path string) (status int, body string) {
	req := pawtest.Must(http.NewRequestWithContext(w.t.Context(), "GET", w.Analyst.Address+path, nil))
	req.Header.Set("Authorization", "Bearer "+w.Analyst.Token)
	req.Close = true // the server may be restarted
	res, err := http.DefaultClient.Do(req)
	pawtest.OK(w.t, err)
	defer res.Body.Close()
	return res.StatusCode, string(pawtest.Must(io.ReadAll(res.Body)))
}

func TestPromtoolAcceptsTheAlertRules(t *testing.T) {
	t.Parallel()
	if _, err := exec.LookPath("promtool"); err != nil {
		pawtest.Missing(t, "promtool")
	}
	for _, args := range [][]string{{"check", "rules", "alerts.yaml"}, {"test", "rules", "alerts_test.yaml"}} {
		cmd := exec.CommandContext(t.Context(), "promtool", args...)
		cmd.Dir = rulesDir
		if out, err := cmd.CombinedOutput(); err != nil {
			t.Errorf("promtool %s: %v\n%s", args, err, out)
		}
	}
}

func TestTheAlertRulesNameMetricsThatExist(t *testing.T) {
	t.Parallel()
	w := start(t, serve.Options{})
	w.Submit(counts + "schedule: {window: 1h, repeat: true}\nalerts: {many: {column: devices, above: 5}}")
	_, served := w.fetch("/metrics")
	var file struct {
		Groups []struct {
			Rules []struct{ Alert, Expr string }
		}
	}
	pawtest.OK(t, yaml.Unmarshal(pawtest.Must(os.ReadFile(filepath.Join(rulesDir, "alerts.yaml"))), &file))
	tests := string(pawtest.Must(os.ReadFile(filepath.Join(rulesDir, "alerts_test.yaml"))))
	selector := regexp.MustCompile(`(pawpaw_\w+)(?:\{(\w+)!?=("\w+")\})?`)
	for _, rule := range file.Groups[0].Rules {
		if !strings.Contains(tests, rule.Alert) {
			t.Errorf("alerts_test.yaml never raises %s", rule.Alert)
		}
		named := selector.FindAllStringSubmatch(rule.Expr, -1)
		if len(named) != strings.Count(rule.Expr, "pawpaw_") || len(named) == 0 && !strings.HasPrefix(rule.Expr, "up{") {
			t.Errorf("%s has no metric in %s", rule.Alert, rule.Expr)
		}
		for _, m := range named {
			series := m[1] + `[ {]`
			if m[2] != "" {
				series += `.*` + m[2] + `=` + m[3]
			}
			if !regexp.MustCompile(`(?m)^` + series).MatchString(served) {
				t.Errorf("%s needs %s, which the server does not have", rule.Alert, m[0])
			}
		}
	}
}
