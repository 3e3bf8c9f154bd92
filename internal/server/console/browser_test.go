package console_test

import (
	"context"
	"encoding/base64"
	"encoding/csv"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/chromedp/cdproto/browser"
	"github.com/chromedp/chromedp"

	"github.com/pawpaw-fa/pawpaw/internal/server/serve"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest/servertest"
)

type tab struct {
	*testing.T
	ctx context.Context
}

func openBrowser(t *testing.T) tab {
	if testing.Short() {
		t.Skip("a browser takes seconds")
	}
	path, err := exec.LookPath("chromium")
	if err != nil {
		pawtest.Missing(t, "chromium")
	}
	options := append(chromedp.DefaultExecAllocatorOptions[:], chromedp.ExecPath(path), chromedp.DisableGPU, chromedp.WSURLReadTimeout(2*time.Minute),
		chromedp.Flag("disable-quic", true), chromedp.Flag("disable-component-update", true), chromedp.WindowSize(1280, 900),
		chromedp.Flag("host-resolver-rules", "MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"), chromedp.Flag("no-sandbox", os.Geteuid() == 0))
	ctx, stop := context.WithTimeout(context.Background(), 5*time.Minute) // it only keeps a broken test from hanging
	ctx, stopBrowser := chromedp.NewExecAllocator(ctx, options...)
	ctx, closeTab := chromedp.NewContext(ctx)
	t.Cleanup(func() { closeTab(); stopBrowser(); stop() })
	return tab{t, ctx}
}

func (b tab) do(steps ...chromedp.Action[chromedp.Void]) {
	b.Helper()
	pawtest.OK(b, chromedp.Do(b.ctx, steps...))
}

func (b tab) eval(script string) string {
	b.Helper()
	result, err := chromedp.Run(b.ctx, chromedp.Evaluate[string]("String("+script+")"))
	pawtest.OK(b, err)
	return result
}

// sees waits for some text in an element, across any navigation.
func (b tab) sees(selector, want string) {
	b.Helper()
	script := fmt.Sprintf(`document.readyState == "complete" && document.querySelector(%q)?.innerText.includes(%q) || false`, selector, want)
	if !pawtest.Soon(func() bool { seen, _ := chromedp.Run(b.ctx, chromedp.Evaluate[bool](script)); return seen }) {
		b.Fatalf("%s never showed %q. The page says:\n%s", selector, want, b.eval("document.body.innerText"))
	}
}

func (b tab) fitsAPhone() {
	b.Helper()
	b.do(chromedp.EmulateViewport(360, 700))
	const tooWide = `[document.documentElement, ...document.querySelectorAll(".scroll, .card, .top nav")].filter(e => e.scrollWidth > e.clientWidth).map(e => e.id || e.className || e.tagName)`
	if parts := b.eval(tooWide); parts != "" {
		b.Errorf("%s is wider than a phone: %s", b.eval("location.href"), parts)
	}
	b.do(chromedp.EmulateViewport(1280, 900))
}

func TestFromAQuestionToAChart(t *testing.T) {
	b, s, dir := openBrowser(t), servertest.Start(t, tables, serve.Options{}), t.TempDir()
	const hostile = `<img src=x onerror=alert(1)>`
	file := "user,city,seconds\n"
	for i := range 300 {
		file += fmt.Sprintf("%d,%s,%d\n", i, []string{"Lagos", "Lagos", hostile}[i%3], []int{70, 90, 20}[i%3])
	}
	pawtest.OK(t, os.WriteFile(filepath.Join(dir, "sample.csv"), []byte(file), 0o600))

	b.do(chromedp.Navigate(s.Analyst.Address), chromedp.SendKeys("[name=token]", pawtest.Must(s.Client.CreateToken(t.Context(), "ada", "analyst")).Token+"\r"))
	b.sees("main", "No queries yet")
	b.do(chromedp.Click("a.primary"))
	b.sees("#tables", "seconds")

	b.eval(`document.querySelector("[name=source]").value = "` + pasted + `"`)
	b.do(chromedp.Click("#check"))
	b.sees("#outlook", "visits-by-city")
	if file := b.eval(`document.querySelector("[name=source]").value`); !strings.Contains(file, "dimensionCols: [city]") {
		t.Errorf("after pasted SQL, the editor holds %q", file)
	}

	// The error puts the caret at the end of its line, where one more letter mends it.
	source := strings.NewReplacer("FROM visits", "FROM visit", "noDP: {}", "centralDP: {epsilon: 10}").Replace(byCity)
	b.do(chromedp.SetValue("[name=source]", strings.TrimPrefix(source, "name: by-city")))
	b.eval(`document.querySelector("[name=source]").setSelectionRange(0, 0)`)
	b.do(chromedp.SendKeys("[name=source]", "name: by-city"), chromedp.Click("#check"))
	b.sees("#outcome", "Line 3: onDeviceQuery: no such table: visit")
	if line := b.eval(`[...lines.children].indexOf(lines.querySelector(".fault")) + 1`); line != "3" {
		t.Errorf("line %s is marked", line)
	}
	b.do(chromedp.KeyEvent("s"), chromedp.Click("#check"))
	b.sees("#outlook", "Noise to expect")
	b.do(chromedp.SetUploadFiles("[name=sample]", []string{filepath.Join(dir, "sample.csv")}), chromedp.SendKeys("[name=device]", "user\r"))
	b.sees("#trial", "On 300 devices")
	b.fitsAPhone()

	b.do(chromedp.Click("#publish"))
	b.sees("#reports", "0")
	b.eval("window.notReloaded = true")
	report(t, s, file)
	b.sees("#reports", "300")
	if b.eval("window.notReloaded") != "true" {
		t.Error("the count came by a reload")
	}
	b.fitsAPhone()
	b.eval(`document.querySelector("#close").open = true`) // in one step, since the page is being replaced as it updates
	b.do(chromedp.Click("#close button"))

	b.sees("#chart", "Mean of seconds by city")
	b.sees(".simulated", "nothing is protected")
	b.sees("#guarantee", "weak protection")
	b.sees("#guarantee", "Noise: staircase")
	b.sees("#rows", hostile)
	if b.eval(`document.querySelector("figure img").naturalWidth > 0 && !document.querySelector("#rows img")`) != "true" {
		t.Error("the chart did not load, or a key became markup")
	}
	_, encoded, _ := strings.Cut(b.eval(`document.querySelector("figure img").currentSrc`), ",")
	drawn := text(string(pawtest.Must(base64.StdEncoding.DecodeString(encoded))))
	b.fitsAPhone()

	_, err := chromedp.CallBrowser(b.ctx, browser.SetDownloadBehavior, browser.SetDownloadBehaviorParams{Behavior: "allow", DownloadPath: dir})
	pawtest.OK(t, err)
	b.do(chromedp.Click(`a[href*="download/csv"]`))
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

	b.eval(`document.body.append(Object.assign(document.createElement("script"), {textContent: "window.ran = true"}))`)
	if b.eval("window.ran") != "undefined" {
		t.Error("the content security policy let an inline script run")
	}
}
