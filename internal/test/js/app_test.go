package js

import (
	"bufio"
	"bytes"
	"encoding/json"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/chromedp/chromedp"

	"github.com/pawpaw-fa/pawpaw/device"
	"github.com/pawpaw-fa/pawpaw/internal/server/serve"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest/browsertest"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest/servertest"
)

const (
	tables     = "CREATE TABLE visits (city TEXT, seconds INTEGER, email TEXT); CREATE TABLE notes (body TEXT);"
	day        = 24 * time.Hour
	sumSeconds = "SELECT sum(seconds) AS n FROM visits"
	exact      = "noDP: {}"
	epsilon1   = "centralDP: {epsilon: 1}"
	yesterday  = "schedule: {window: 24h, repeat: true}"
	marker     = "marker-5f3a9c@example.com"
	// endless ends only on a device with no visit to Paris. The server tries SQL on rows made of its literals, so that is in hex.
	endless = "WITH RECURSIVE r(i) AS (SELECT 1 FROM visits WHERE hex(city) = '5061726973' UNION ALL SELECT i+1 FROM r) SELECT count(*) AS n FROM r"
)

// A world is a tapped server, a site with the SDK's files, and a clock that runs from a noon and can skip.
type world struct {
	*servertest.Tapped
	t     *testing.T
	site  *httptest.Server
	ahead atomic.Int64
	// server is the apps' device.json, and store is their directory or database.
	server device.Server
	store  string
	// offline makes the site hang up.
	offline atomic.Bool

	mu      sync.Mutex
	fetched []string
}

func newWorld(t *testing.T, options ...func(*serve.Options)) *world {
	w := newSite(t)
	o := serve.Options{Now: w.now, AllowOrigins: []string{w.site.URL}}
	for _, set := range options {
		set(&o)
	}
	w.Tapped = servertest.StartTapped(t, tables, o)
	w.server = w.Device
	return w
}

func newSite(t *testing.T) *world {
	files := http.FileServer(http.Dir(filepath.Join(sdk(t), "dist")))
	w := &world{t: t, store: t.TempDir()}
	w.skip(time.Until(pawtest.NewClock().Now()))
	w.site = httptest.NewServer(http.HandlerFunc(func(out http.ResponseWriter, r *http.Request) {
		if w.offline.Load() {
			panic(http.ErrAbortHandler)
		}
		out.Header().Set("Content-Security-Policy", "default-src 'self'; script-src 'self' 'wasm-unsafe-eval'; connect-src 'self' http://127.0.0.1:*")
		out.Header().Set("Cache-Control", "no-store")
		switch r.URL.Path {
		case "/":
			// The server is on the same host, so it would get this.
			http.SetCookie(out, &http.Cookie{Name: "visitor", Value: marker})
			fmt.Fprint(out, `<!doctype html><title>App</title><link rel="icon" href="data:,"><script type="module" src="/app.js"></script>`)
		case "/app.js":
			out.Header().Set("Content-Type", "text/javascript")
			fmt.Fprint(out, `import * as pawpaw from "/pawpaw.js"; window.pawpaw = pawpaw; window.uncaught = [];
				for (const kind of ["error", "unhandledrejection"]) addEventListener(kind, e => uncaught.push(String(e.message ?? e.reason)));`)
		default:
			w.mu.Lock()
			w.fetched = append(w.fetched, r.URL.Path)
			w.mu.Unlock()
			files.ServeHTTP(out, r)
		}
	}))
	t.Cleanup(w.site.Close)
	return w
}

func (w *world) now() time.Time { return time.Now().Add(time.Duration(w.ahead.Load())) }

// skip moves every clock.
func (w *world) skip(d time.Duration) {
	if w.ahead.Add(int64(d.Truncate(time.Millisecond))); w.Tapped != nil {
		pawtest.OK(w.t, w.Tick(w.t.Context()))
	}
}

// loaded returns the SDK's files that pages have asked for, each once.
func (w *world) loaded() string {
	w.mu.Lock()
	defer w.mu.Unlock()
	return strings.Join(slices.Compact(slices.Sorted(slices.Values(w.fetched))), " ")
}

// An app is a Node process or a page. Its scripts see the SDK as `pawpaw`, and the open device as `device`.
type app struct {
	*world
	run func(script string) string
	// end kills the process, or closes the tab.
	end func()
	// wrong is how far its clock is from the server's.
	wrong time.Duration
	tab   browsertest.Tab
}

func (w *world) node() *app {
	cmd := exec.CommandContext(w.t.Context(), "node", "--import", "tsx", "test/peers/app.ts")
	var said bytes.Buffer
	cmd.Dir, cmd.Stderr = sdk(w.t), &said
	in, out := pawtest.Must(cmd.StdinPipe()), bufio.NewReader(pawtest.Must(cmd.StdoutPipe()))
	pawtest.OK(w.t, cmd.Start())
	end := sync.OnceFunc(func() {
		_, _ = cmd.Process.Kill(), cmd.Wait() // it may have ended, and its status says that it was killed
		if said.Len() > 0 {
			w.t.Errorf("the app wrote to standard error:\n%s", &said)
		}
	})
	w.t.Cleanup(end)
	return &app{world: w, end: end, run: func(script string) string {
		fmt.Fprintf(in, "%s\n", pawtest.Must(json.Marshal(script)))
		line, err := out.ReadString('\n')
		pawtest.OK(w.t, err)
		return line
	}}
}

// browser starts one, with a first tab that only keeps it open.
func (w *world) browser() browsertest.Tab {
	b := browsertest.Open(w.t)
	b.Do(chromedp.Navigate("about:blank"))
	return b
}

func (w *world) page(b browsertest.Tab) *app {
	tab := b.Another()
	a := &app{world: w, tab: tab, end: tab.Close, run: func(script string) string {
		result, err := chromedp.Run(tab.Ctx, chromedp.Evaluate[string](script, chromedp.EvalAwaitPromise))
		pawtest.OK(w.t, err)
		return result
	}}
	return a.reload()
}

func (a *app) reload() *app {
	a.tab.Do(chromedp.Navigate(a.site.URL))
	return a
}

// onEach runs a test under Node and in Chromium. Each call of launch gives another process or tab.
func onEach(t *testing.T, test func(t *testing.T, launch func(*world) *app)) {
	sdk(t)
	t.Run("node", func(t *testing.T) {
		t.Parallel()
		test(t, (*world).node)
	})
	t.Run("chromium", func(t *testing.T) {
		t.Parallel()
		var b browsertest.Tab
		test(t, func(w *world) *app {
			if b.Ctx == nil {
				b = w.browser()
			}
			return w.page(b)
		})
	})
}

// try awaits an expression, and returns its value in JSON, or the kind and message of its error.
func (a *app) try(expression string) (value, failure string) {
	a.t.Helper()
	script := fmt.Sprintf(`(async () => { globalThis.ahead = %d; return { value: await (%s) }; })()
		.catch((e) => ({ failure: e.kind + ": " + e.message })).then(JSON.stringify)`, (time.Duration(a.ahead.Load()) + a.wrong).Milliseconds(), expression)
	var got struct {
		Value   json.RawMessage
		Failure string
	}
	pawtest.OK(a.t, json.Unmarshal([]byte(a.run(script)), &got))
	return string(got.Value), got.Failure
}

func (a *app) do(expression string) string {
	a.t.Helper()
	value, failure := a.try(expression)
	if failure != "" {
		a.t.Fatalf("%s: %s", expression, failure)
	}
	return value
}

func (a *app) want(expression, want string) {
	a.t.Helper()
	if got := a.do(expression); got != want {
		a.t.Errorf("%s is %s, want %s", expression, got, want)
	}
}

func (a *app) wantFailure(expression, want string) {
	a.t.Helper()
	if value, failure := a.try(expression); !strings.Contains(failure, want) {
		a.t.Fatalf("%s gave %s %s, want a failure with %q", expression, value, failure, want)
	}
}

// config is an expression. It accepts noDP, so that results are exact, and lets a step take as long as a loaded machine needs.
// Each of more is some fields, whose guardrails and schedule add to those.
func (a *app) config(more ...string) string {
	return fmt.Sprintf(`((more) => ({ server: %s, schema: %q, store: %q, now: () => Date.now() + ahead, onError: (e) => (globalThis.told ??= []).push(e.kind), ...more,
		guardrails: { models: ["centralDP", "noDP"], sqlTime: "1m", ...more.guardrails }, schedule: { runLimit: "2m", cpuPerDay: "10m", ...more.schedule } }))({%s})`,
		pawtest.Must(json.Marshal(a.server)), tables, a.store, strings.Join(more, ", "))
}

func (a *app) open(more ...string) *app {
	a.t.Helper()
	a.do("globalThis.device?.close()")
	a.do("pawpaw.open(" + a.config(more...) + ").then((d) => { globalThis.device = d; })")
	return a
}

func (a *app) visit(seconds int) *app {
	a.t.Helper()
	a.want(fmt.Sprintf(`device.append("visits", { city: "Paris", seconds: %d, email: %q })`, seconds, marker), "true")
	return a
}

func (a *app) entries(expression string, want ...string) (entries []device.Entry) {
	a.t.Helper()
	pawtest.OK(a.t, json.Unmarshal([]byte(a.do(expression)), &entries))
	servertest.WantEntries(a.t, entries, want...)
	return entries
}

func (a *app) checkIn(want ...string) []device.Entry {
	a.t.Helper()
	return a.entries("device.checkIn()", want...)
}

func (a *app) wantEpsilonLeft(want string) {
	a.t.Helper()
	a.want("device.budgetLeft().then((left) => left.epsilon)", want)
}

func (a *app) await(expression string) {
	a.t.Helper()
	pawtest.Eventually(a.t, expression, func() bool { return a.do(expression) == "true" })
}

// hasStatus is an expression.
func hasStatus(status device.Status) string {
	return fmt.Sprintf(`device.history().then((all) => all.length > 0 && all.every((e) => e.status == %q))`, status)
}

// onSchedule has the default time for SQL, which sets how long a round waits.
const onSchedule = `guardrails: { sqlTime: "2s" }`

// makeDue has the device draw its first check-in, and moves the clocks past that.
func (a *app) makeDue() *app {
	a.t.Helper()
	a.want("device.runIfDue().then((o) => o.error ?? o.next > Date.now() + ahead - 60000)", "true")
	a.skip(17 * time.Hour)
	return a
}

// ask is Ask, for a query that stays open while tests skip some days, and is on offer when it returns.
func (w *world) ask(name, sql, privacy string, more ...string) {
	w.t.Helper()
	w.Ask(name, sql, privacy, more...)
	w.AwaitWindows()
}
