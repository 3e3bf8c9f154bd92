package console_test

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/chromedp/chromedp"

	"github.com/pawpaw-fa/pawpaw/internal/server/serve"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest/servertest"
)

func TestTunedSettingsReachTheEditorWithoutScripts(t *testing.T) {
	u := signIn(t, servertest.Start(t, tables, serve.Options{}), "analyst")
	tuned := strings.Replace(byCity, "100]", "700]", 1)
	if p := u.post("new/check", "source", byCity, "tuned", tuned, "use-tuned", "yes").wants(200, "Noise to expect"); p.field("source") != tuned {
		t.Errorf("the editor has %q", p.field("source"))
	}
	if p := u.post("new/check", "source", byCity, "tuned", tuned).wants(200); p.field("source") != byCity {
		t.Errorf("Check alone put %q in the editor", p.field("source"))
	}
}

func TestFromASampleToATunedQueryAndItsProfile(t *testing.T) {
	pawtest.Slow(t)
	b, s, sample := openBrowser(t), servertest.Start(t, tables, serve.Options{}), filepath.Join(t.TempDir(), "export.csv")
	file := "user,city,seconds\n"
	for i := range 600 {
		for visit := range 1 + i%4 {
			file += fmt.Sprintf("%d,%s,%d\n", i, []string{"Lagos", "Paris", "Lima", "Pune"}[visit], 10+i*7%300)
		}
	}
	pawtest.OK(t, os.WriteFile(sample, []byte(file), 0o600))
	const source = "name: spread\nquery:\n  # </textarea> is text\n  onDeviceQuery: SELECT city, seconds FROM visits\n  dimensionCols: [city]\n" +
		"  metricCols: {variance: [seconds]}\n  profile: true\nprivacy: {centralDP: {epsilon: 20}}\n"

	b.Do(chromedp.Navigate(s.Analyst.Address+"/console/new"), chromedp.SendKeys("[name=token]", pawtest.Must(s.Client.CreateToken(t.Context(), "ada", "analyst")).Token+"\r"))
	b.Sees("#tables", "seconds")
	b.Do(chromedp.SetValue("[name=source]", source), chromedp.SetUploadFiles("[name=sample]", []string{sample}), chromedp.SendKeys("[name=device]", "user"), chromedp.Click("#tune"))
	b.Sees("#tuning", "Set maxKeysPerDevice to 4, from 1")
	b.Sees("#tuning", "reveal something of those rows")
	b.fitsAPhone()
	b.Do(chromedp.Click("#use-tuned"))
	b.Sees("#outlook", "the profile takes epsilon 4 of that")
	if got := b.Eval(`document.querySelector("[name=source]").value`); !strings.Contains(got, "# </textarea> is text") || !strings.Contains(got, "maxKeysPerDevice: 4\n") {
		t.Fatalf("the editor has %q", got)
	}
	b.Do(chromedp.Click("#publish"))
	b.Sees("#reports", "0")
	report(t, s, file)
	s.Finish("spread")
	b.Do(chromedp.Navigate(s.Analyst.Address + "/console/queries/spread/result"))
	b.Sees("main", "of the rows were dropped")
}
