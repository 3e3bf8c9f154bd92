// Package console is the analysts' web console. Its pages are rendered on the
// server, work without scripts, and load nothing from another host.
//
// It calls the analyst API as whoever is signed in, so it allows what the API
// does. Sessions are in the store, so any node can serve any request.
package console

import (
	"cmp"
	"embed"
	"net/http"
	"strings"
	"time"

	"github.com/pawpaw-fa/pawpaw/internal/server/orchestrator/api"
	"github.com/pawpaw-fa/pawpaw/internal/server/orchestrator/store"
	analystv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/analyst/v1"
)

// Home is the path under which the console lives.
const Home = "/console/"

// policy allows no inline script or style. Charts are images, in which nothing runs.
const policy = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self' data:; connect-src 'self'; " +
	"form-action 'self'; base-uri 'none'; frame-ancestors 'none'"

//go:embed templates/*.html static
var files embed.FS

// Options have a default for each field that is zero.
type Options struct {
	// HTTPS says that browsers reach the server over TLS, so its cookie must never go without.
	HTTPS bool
	// DryRunTime and DryRunBytes bound a dry run and its upload.
	DryRunTime  time.Duration
	DryRunBytes int64
}

type console struct {
	Options
	api     *api.Service
	results cache[*analystv1.Result]
	trends  cache[*trend]
	caveats cache[map[string][]*analystv1.Warning]
	// dryRuns holds a value while one is under way.
	dryRuns chan struct{}
}

// Mount returns a handler that serves the console, and passes any other request to next.
func Mount(next http.Handler, service *api.Service, o Options) http.Handler {
	o.DryRunTime, o.DryRunBytes = cmp.Or(o.DryRunTime, dryRunSeconds*time.Second), cmp.Or(o.DryRunBytes, dryRunBytes)
	c := &console{Options: o, api: service, dryRuns: make(chan struct{}, 1)}
	c.results.most, c.trends.most, c.caveats.most = cachedResults, cachedTrends, cachedTrends/pageTiles
	c.results.cells = func(r *analystv1.Result) int {
		return len(r.GetRows()) * (len(r.GetDimensions()) + len(r.GetEstimates()))
	}
	pages := http.NewCrossOriginProtection().Handler(c.routes())
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		switch path := r.URL.Path; {
		case strings.HasPrefix(path, Home):
			h := w.Header()
			h.Set("Content-Security-Policy", policy)
			h.Set("X-Content-Type-Options", "nosniff")
			h.Set("Referrer-Policy", "same-origin")
			h.Set("Cross-Origin-Resource-Policy", "same-origin")
			h.Set("Cross-Origin-Opener-Policy", "same-origin")
			h.Set("Cache-Control", "no-store")
			pages.ServeHTTP(w, r)
		case path == "/" || path+"/" == Home:
			http.Redirect(w, r, Home, http.StatusSeeOther)
		default:
			next.ServeHTTP(w, r)
		}
	})
}

func (c *console) routes() http.Handler {
	mux := http.NewServeMux()
	mux.HandleFunc("GET "+Home+"static/{file}", func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Query().Get("v") == staticVersion() {
			w.Header().Set("Cache-Control", "max-age=31536000, immutable")
		}
		http.ServeFileFS(w, r, files, "static/"+r.PathValue("file"))
	})
	mux.Handle("GET "+api.SignInPath, c.open(c.signInPage))
	mux.Handle("POST "+api.SignInPath, c.open(c.signIn))

	const viewer, analyst, admin = store.RoleViewer, store.RoleAnalyst, store.RoleAdmin
	for _, route := range []struct {
		method, path string
		role         store.Role
		serve        func(*visit) error
	}{
		{"GET", "{$}", viewer, c.dashboard},
		{"GET", "queries", viewer, c.queries},
		{"GET", "queries/{name}", viewer, c.query},
		{"GET", "queries/{name}/result", viewer, c.result},
		{"POST", "queries/{name}/close", analyst, c.closeQuery},
		{"POST", "queries/{name}/cancel", analyst, c.cancelQuery},
		{"POST", "queries/{name}/delete", admin, c.deleteQuery},
		{"GET", "new", analyst, c.newQuery},
		{"POST", "new/check", analyst, c.check},
		{"POST", "new/publish", analyst, c.publish},
		{"POST", "new/tables", analyst, c.registerTables},
		{"GET", "budget", viewer, c.budget},
		{"GET", "system", viewer, c.system},
		{"GET", "tokens", admin, c.tokens},
		{"POST", "tokens", admin, c.createToken},
		{"POST", "tokens/revoke", admin, c.revokeToken},
		{"POST", "enrolments", admin, c.addEnrolment},
		{"POST", "enrolments/revoke", admin, c.revokeEnrolment},
		{"GET", "audit", admin, c.audit},
		{"POST", "sign-out", viewer, c.signOut},
		{"GET", "", viewer, func(*visit) error { return refusal{http.StatusNotFound, "There is no such page."} }},
	} {
		mux.Handle(route.method+" "+Home+route.path, c.signedIn(route.role, withForm(route.serve)))
	}
	mux.Handle("POST "+Home+"new/dry-run", c.signedIn(analyst, c.dryRun)) // it reads its own form
	mux.Handle("GET "+Home+"queries/{name}/download/{format}", c.orBearer(c.download))
	return mux
}
