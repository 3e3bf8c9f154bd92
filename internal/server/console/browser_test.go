package console_test

import (
	"encoding/base64"
	"encoding/csv"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/chromedp/cdproto/browser"
	"github.com/chromedp/chromedp"

	"github.com/pawpaw-fa/pawpaw/internal/server/serve"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest/browsertest"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest/servertest"
)

type tab struct{ browsertest.Tab }

func openBrowser(t *testing.T) tab { return tab{browsertest.Open(t)} }

func (b tab) fitsAPhone() {
	b.Helper()
	b.Do(chromedp.EmulateViewport(360, 700))
	const tooWide = `[document.documentElement, ...document.querySelectorAll(".scroll, .card, .top nav")].filter(e => e.scrollWidth > e.clientWidth).map(e => e.id || e.className || e.tagName)`
	if parts := b.Eval(tooWide); parts != "" {
		b.Errorf("%s is wider than a phone: %s", b.Eval("location.href"), parts)
	}
	b.Do(chromedp.EmulateViewport(1280, 900))
}

func TestFromAQuestionToAChart(t *testing.T) {
	b, s, dir := openBrowser(t), servertest.Start(t, tables, serve.Options{}), t.TempDir()
	const hostile = `<img src=x onerror=alert(1)>`
	file := "user,city,seconds\n"
	for i := range 300 {
		file += fmt.Sprintf("%d,%s,%d\n", i, []string{"Lagos", "Lagos", hostile}[i%3], []int{70, 90, 20}[i%3])
	}
	pawtest.OK(t, os.WriteFile(filepath.Join(dir, "sample.csv"), []byte(file), 0o600))

	b.Do(chromedp.Navigate(s.Analyst.Address), chromedp.SendKeys("[name=token]", pawtest.Must(s.Client.CreateToken(t.Context(), "ada", "analyst")).Token+"\r"))
	b.Sees("main", "No queries yet")
	b.Do(chromedp.Click("a.primary"))
	b.Sees("#tables", "seconds")

	b.Eval(`document.querySelector("[name=source]").value = "` + pasted + `"`)
	b.Do(chromedp.Click("#check"))
	b.Sees("#outlook", "visits-by-city")
	if file := b.Eval(`document.querySelector("[name=source]").value`); !strings.Contains(file, "dimensionCols: [city]") {
		t.Errorf("after pasted SQL, the editor holds %q", file)
	}

	// The error puts the caret at the end of its line, where one more letter mends it.
	source := strings.NewReplacer("FROM visits", "FROM visit", "noDP: {}", "centralDP: {epsilon: 10}").Replace(byCity)
	b.Do(chromedp.SetValue("[name=source]", strings.TrimPrefix(source, "name: by-city")))
	b.Eval(`document.querySelector("[name=source]").setSelectionRange(0, 0)`)
	b.Do(chromedp.SendKeys("[name=source]", "name: by-city"), chromedp.Click("#check"))
	b.Sees("#outcome", "Line 3: onDeviceQuery: no such table: visit")
	if line := b.Eval(`[...lines.children].indexOf(lines.querySelector(".fault")) + 1`); line != "3" {
		t.Errorf("line %s is marked", line)
	}
	b.Do(chromedp.KeyEvent("s"), chromedp.Click("#check"))
	b.Sees("#outlook", "Noise to expect")
	b.Do(chromedp.SetUploadFiles("[name=sample]", []string{filepath.Join(dir, "sample.csv")}), chromedp.SendKeys("[name=device]", "user\r"))
	b.Sees("#trial", "On 300 devices")
	b.fitsAPhone()

	b.Do(chromedp.Click("#publish"))
	b.Sees("#reports", "0")
	b.Eval("window.notReloaded = true")
	report(t, s, file)
	b.Sees("#reports", "300")
	if b.Eval("window.notReloaded") != "true" {
		t.Error("the count came by a reload")
	}
	b.fitsAPhone()
	b.Eval(`document.querySelector("#close").open = true`) // in one step, since the page is being replaced as it updates
	b.Do(chromedp.Click("#close button"))

	b.Sees("#chart", "Mean of seconds by city")
	b.Sees(".simulated", "nothing is protected")
	b.Sees("#guarantee", "weak protection")
	b.Sees("#guarantee", "Noise: staircase")
	b.Sees("#rows", hostile)
	if b.Eval(`document.querySelector("figure img").naturalWidth > 0 && !document.querySelector("#rows img")`) != "true" {
		t.Error("the chart did not load, or a key became markup")
	}
	_, encoded, _ := strings.Cut(b.Eval(`document.querySelector("figure img").currentSrc`), ",")
	drawn := text(string(pawtest.Must(base64.StdEncoding.DecodeString(encoded))))
	b.fitsAPhone()

	_, err := chromedp.CallBrowser(b.Ctx, browser.SetDownloadBehavior, browser.SetDownloadBehaviorParams{Behavior: "allow", DownloadPath: dir})
	pawtest.OK(t, err)
	b.Do(chromedp.Click(`a[href*="download/csv"]`))
	var rows [][]string
	pawtest.Eventually(t, "the download has come", func() bool {
		content, _ := os.ReadFile(filepath.Join(dir, "by-city.csv"))
		rows, _ = csv.NewReader(strings.NewReader(string(content))).ReadAll()
		return len(rows) == 3
	})
	// Each step of the staircase moves these means by under 1 and is e^10 times rarer, so 6 is out of reach.
	for i, want := range []float64{20, 80} {
		row := rows[i+1]
		mean := pawtest.Must(strconv.ParseFloat(row[4], 64))
		labelled := slices.ContainsFunc([]int{1, 2, 3, 4}, func(decimals int) bool {
			return strings.Contains(drawn, fmt.Sprintf("%s %.*f ", row[0], decimals, mean))
		})
		if mean < want-6 || mean > want+6 || !labelled {
			t.Errorf("the download has %q, and the chart %q", row, drawn)
		}
	}

	b.Eval(`document.body.append(Object.assign(document.createElement("script"), {textContent: "window.ran = true"}))`)
	if b.Eval("window.ran") != "undefined" {
		t.Error("the content security policy let an inline script run")
	}
}
