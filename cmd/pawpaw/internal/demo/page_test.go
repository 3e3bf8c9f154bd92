package demo_test

import (
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/chromedp/chromedp"

	"github.com/pawpaw-fa/pawpaw/cmd/pawpaw/internal/demo"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest/browsertest"
)

func startPage(t *testing.T, devices int) *demo.Page {
	page := pawtest.Must(demo.StartPage(t.Context(), t.TempDir(), devices))
	t.Cleanup(func() { pawtest.OK(t, page.Close()) })
	return page
}

func TestTheVisitorsBrowserAnswers(t *testing.T) {
	pawtest.Slow(t)
	b, page := browsertest.Open(t), startPage(t, 500)
	press := func(selector string) {
		b.Sees(selector+":enabled", "")
		b.Do(chromedp.Click(selector))
	}
	const hostile = "<img src=x onerror=alert(1)>"
	b.Do(chromedp.Navigate(page.URL), chromedp.SetValue("[name=city]", hostile))
	press("#visit button")
	b.Sees("#rows", hostile)
	b.Do(chromedp.Navigate(page.URL))
	b.Sees("#rows", hostile)

	for n := 1; n <= 2; n++ {
		// A query is on offer a moment after it is asked.
		pawtest.Eventually(t, "the browser has answered", func() bool {
			press("#answer")
			b.Sees("#answer:enabled", "")
			return strings.Contains(b.Eval("outcome.innerText"), fmt.Sprintf("time-by-city-%d is answered", n))
		})
		b.Sees("#budget", fmt.Sprintf("ε = %d of", 10-n))
		if sealed := b.Eval("sealed.innerText"); !strings.HasPrefix(sealed, "0101") || len(sealed) < 400 {
			t.Errorf("the page shows the ciphertext %q", sealed)
		}
		press("#release")
		b.Sees("#query", fmt.Sprintf("time-by-city-%d", n+1))
		b.Sees("#notes", "Reports: 501, of which 500")
		b.Sees("#notes", "Platform: simulated")
		b.Sees("#totals", "Lagos")
		if stale := b.Eval("outcome.innerText + sealed.innerText"); stale != "" {
			t.Errorf("beside the next query, the page shows %q", stale)
		}
	}
	b.Do(chromedp.EmulateViewport(340, 700))
	const lines = `(cell) => { const text = new Range(); text.selectNodeContents(cell); return text.getClientRects().length; }`
	if got := b.Eval(`[document.documentElement.scrollWidth <= 340, [...result.querySelectorAll("th")].slice(0, 2).map(` + lines + `)]`); got != "true,1,1" {
		t.Errorf("on a phone, whether the page fits and the lines of two one-word headings are %s", got)
	}
	if dir := os.Getenv("PAWPAW_SCREENSHOTS"); dir != "" {
		pawtest.OK(t, os.WriteFile(filepath.Join(dir, "demo.png"), pawtest.Must(chromedp.Run(b.Ctx, chromedp.FullScreenshot(100))), 0o600))
	}
	press("#forget")
	b.Sees("#no-rows:not([hidden])", "No rows yet")
}

func TestOtherSitesCannotUseThePage(t *testing.T) {
	page := startPage(t, 100)
	for want, change := range map[int]func(*http.Request){
		http.StatusForbidden:          func(r *http.Request) { r.Header.Set("Sec-Fetch-Site", "cross-site") },
		http.StatusMisdirectedRequest: func(r *http.Request) { r.Host = "rebound.example" },
	} {
		req := pawtest.Must(http.NewRequestWithContext(t.Context(), http.MethodPost, page.URL+"/release", nil))
		change(req)
		res, err := http.DefaultClient.Do(req)
		pawtest.OK(t, err)
		if res.Body.Close(); res.StatusCode != want {
			t.Errorf("got the status %d, want %d", res.StatusCode, want)
		}
	}
}
