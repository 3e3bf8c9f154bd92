// Package browsertest drives a headless Chromium that can reach only loopback.
package browsertest

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"slices"
	"testing"
	"time"

	"github.com/chromedp/chromedp"

	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
)

// A Tab fails its test when a step fails.
type Tab struct {
	*testing.T
	Ctx context.Context
	// Close closes the tab. Closing the first one ends the browser.
	Close context.CancelFunc
}

// Open starts a browser, which ends with the test.
func Open(t *testing.T, more ...chromedp.ExecAllocatorOption) Tab {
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
	ctx, stopBrowser := chromedp.NewExecAllocator(ctx, slices.Concat(options, more)...)
	ctx, closeTab := chromedp.NewContext(ctx)
	t.Cleanup(func() { closeTab(); stopBrowser(); stop() })
	return Tab{t, ctx, closeTab}
}

// Another opens one more tab of the same browser, once the first has taken a step.
func (b Tab) Another() Tab {
	ctx, closeTab := chromedp.NewContext(b.Ctx)
	b.Cleanup(closeTab)
	return Tab{b.T, ctx, closeTab}
}

// Do takes some steps.
func (b Tab) Do(steps ...chromedp.Action[chromedp.Void]) {
	b.Helper()
	pawtest.OK(b, chromedp.Do(b.Ctx, steps...))
}

// Eval returns an expression's value as text.
func (b Tab) Eval(script string) string {
	b.Helper()
	result, err := chromedp.Run(b.Ctx, chromedp.Evaluate[string]("String("+script+")"))
	pawtest.OK(b, err)
	return result
}

// Sees waits for some text in an element, across any navigation.
func (b Tab) Sees(selector, want string) {
	b.Helper()
	script := fmt.Sprintf(`document.readyState == "complete" && document.querySelector(%q)?.innerText.includes(%q) || false`, selector, want)
	if !pawtest.Soon(func() bool { seen, _ := chromedp.Run(b.Ctx, chromedp.Evaluate[bool](script)); return seen }) {
		b.Fatalf("%s never showed %q. The page says:\n%s", selector, want, b.Eval("document.body.innerText"))
	}
}
