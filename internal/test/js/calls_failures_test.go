package js

import (
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/url"
	"os/exec"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/chromedp/chromedp"

	"github.com/pawpaw-fa/pawpaw/internal/client/wire"
	"github.com/pawpaw-fa/pawpaw/internal/server/serve"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest/browsertest"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest/servertest"
	devicev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/device/v1"
)

// callsScripted answers as the query of its address says, to pages of any origin.
func callsScripted(w http.ResponseWriter, r *http.Request) {
	w.Header().Set("Access-Control-Allow-Origin", "*")
	w.Header().Set("Access-Control-Allow-Headers", "Content-Type")
	w.Header().Set("Access-Control-Expose-Headers", "Retry-After")
	if r.Method == http.MethodOptions {
		return
	}
	script := r.URL.Query()
	w.Header().Set("Content-Type", script.Get("type"))
	w.Header().Set("Location", "/?status=200&type=application/proto&body=%0a%02%03%03")
	if script.Has("wait") {
		w.Header().Set("Retry-After", "1")
	}
	w.WriteHeader(pawtest.Must(strconv.Atoi(script.Get("status"))))
	fmt.Fprint(w, script.Get("body"))
}

// callsFailures returns uploads that get each kind of answer, with and without a second place, and what a Go device makes of them.
func callsFailures(t *testing.T, line string) (errands []callsErrand, judge func(got []string)) {
	server := httptest.NewServer(http.HandlerFunc(callsScripted))
	t.Cleanup(server.Close)
	add := func(status int, contentType, body string, more ...string) {
		address := fmt.Sprintf("%s/?status=%d&type=%s&body=%s%s", server.URL, status, url.QueryEscape(contentType), url.QueryEscape(body), strings.Join(more, ""))
		second := server.URL + "/under/?status=200&type=application/proto&body=%0a%02%06%06"
		errands = append(errands, callsErrand{Line: line, Addresses: []string{address}}, callsErrand{Line: line, Addresses: []string{address, second}})
	}
	for _, status := range []int{200, 201, 301, 307, 400, 401, 403, 404, 405, 408, 410, 413, 429, 500, 501, 502, 503, 504} {
		add(status, "text/html", "<p>")
	}
	add(503, "text/html", "", "&wait")
	for _, body := range []string{`{"code":"resource_exhausted"}`, `{"code":"unauthenticated","message":"no"}`, `{"code":"unavailable"}`, `{}`, `null`, `{`} {
		add(401, "application/json", body)
		add(429, "application/json; charset=utf-8", body)
	}
	for _, body := range []string{"", "\n\x01\x01", "\n\x03\x02\x06\x01", "\n\x02\x00\x08", "\x08\x04\x08\x07", "\n\x05"} {
		add(200, "application/proto", body)
	}
	add(200, "application/octet-stream", "\n\x02\x01\x01")
	return errands, func(got []string) {
		for i, errand := range errands {
			conn := wire.Dial(wire.Route{Addresses: errand.Addresses}, wire.NewClient(wire.OneList), new(atomic.Int64))
			receipts, err := conn.Upload(t.Context(), &devicev1.UploadRequest{Reports: []*devicev1.Report{{}, {}}})
			want := "failed"
			for why, name := range map[error]string{wire.ErrTooLarge: "too large", wire.ErrToken: "token", wire.ErrRefused: "refused"} {
				if errors.Is(err, why) {
					want = name
				}
			}
			if err == nil {
				want = fmt.Sprintf("%d,%d", receipts[0], receipts[1])
			}
			if kind, _, _ := strings.Cut(got[i], ":"); kind != want {
				t.Errorf("%s: %q gave %q, and in Go %q", line, errand.Addresses, got[i], want)
			}
		}
	}
}

func TestCallsThatFail(t *testing.T) {
	sdk(t)
	t.Parallel()
	errands, judge := callsFailures(t, "node")
	judge(ask[string](t, "calls", errands))
}

func TestCallsFromAPage(t *testing.T) {
	const program = `import { fetchLine } from "./src/wire/fetch.ts"; import { runErrand } from "./test/peers/errand.ts";
		globalThis.run = async (errands) => {
			const said = [];
			for (const errand of errands) said.push(await runErrand(errand, () => fetchLine(60000)));
			document.body.innerText = "done";
			globalThis.said = JSON.stringify(said);
		};`
	build := exec.CommandContext(t.Context(), "node_modules/.bin/esbuild", "--bundle", "--log-level=error")
	build.Dir, build.Stdin = sdk(t), strings.NewReader(program)
	t.Parallel()
	script := pawtest.Must(build.Output())
	site := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		// A cookie is for every port of its host.
		w.Header().Set("Set-Cookie", "who=me")
		w.Header().Set("Content-Type", "text/html; charset=utf-8")
		fmt.Fprintf(w, "<script>%s</script><body>ready", script)
	}))
	defer site.Close()
	o := serve.Options{Now: callsClock(), AllowOrigins: []string{site.URL}}
	direct, directDiary := callsServer(t, false, o)
	relayed, relayedDiary := callsServer(t, true, o)
	closed := servertest.Start(t, "", serve.Options{})
	relayed.Device.Trust.PostQuantum = true
	errands, judge := callsFailures(t, "fetch")
	errands = slices.Concat([]callsErrand{{Server: &direct.Device}, {Server: &relayed.Device}, {Server: &closed.Device}}, errands)

	tab := browsertest.Open(t)
	tab.Do(chromedp.Navigate(site.URL))
	tab.Sees("body", "ready")
	tab.Eval(fmt.Sprintf("run(%s)", pawtest.Must(json.Marshal(errands))))
	tab.Sees("body", "done")
	var got []string
	pawtest.OK(t, json.Unmarshal([]byte(tab.Eval("said")), &got))
	if got[0] != callsVisit || got[1] != callsVisit || !strings.Contains(got[2], "--allow-origin "+site.URL) {
		t.Errorf("the visits gave %q", got[:3])
	}
	judge(got[3:])
	callsWantCount(t, direct, 1)
	callsWantCount(t, relayed, 1)
	for _, r := range slices.Concat(directDiary.take(), relayedDiary.take()) {
		if r.Header.Get("Cookie") != "" || r.Referer() != "" {
			t.Errorf("%s came with %q", r.URL.Path, r.Header)
		}
	}
}
