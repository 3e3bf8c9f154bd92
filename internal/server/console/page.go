package console

import (
	"bytes"
	"cmp"
	"crypto/sha256"
	"encoding/base64"
	"encoding/hex"
	"errors"
	"html/template"
	"io/fs"
	"net/http"
	"path"
	"strings"
	"sync"

	"connectrpc.com/connect/v2"

	"github.com/pawpaw-fa/pawpaw/internal/base/hint"
	"github.com/pawpaw-fa/pawpaw/internal/present/chart"
	"github.com/pawpaw-fa/pawpaw/internal/present/render"
	"github.com/pawpaw-fa/pawpaw/internal/server/orchestrator/api"
	"github.com/pawpaw-fa/pawpaw/internal/server/orchestrator/store"
)

// templates has each page with the shared parts. Most commands serve no page, so it waits for the first.
var templates = sync.OnceValue(func() map[string]*template.Template {
	shared := template.Must(template.New("").Funcs(template.FuncMap{
		"static":    func(file string) string { return Home + "static/" + file + "?v=" + staticVersion() },
		"caveat":    render.Caveat,
		"printable": render.Printable, "condition": render.Condition, "evidence": render.Evidence, "rounded": render.Rounded,
		"sentence": sentence, "windows": render.Windows, "asks": render.Asks, "retention": render.Retention, "build": render.Build,
		"deleted": func(name string) bool { return strings.HasSuffix(name, api.DeletedSuffix) },
		"hex":     hex.EncodeToString, "join": strings.Join, "split": strings.Split, "odd": func(i int) bool { return i%2 == 1 },
		"count": count[uint64], "when": when, "whenIn": whenIn, "state": render.State, "alertState": render.AlertState,
	}).ParseFS(files, "templates/_*.html"))
	pages := map[string]*template.Template{}
	paths, _ := fs.Glob(files, "templates/[a-z]*.html") // the pattern is well formed
	for _, p := range paths {
		pages[strings.TrimSuffix(path.Base(p), ".html")] = template.Must(template.Must(shared.Clone()).ParseFS(files, p))
	}
	return pages
})

var staticVersion = sync.OnceValue(func() string {
	hash := sha256.New()
	paths, _ := fs.Glob(files, "static/*") // the pattern is well formed
	for _, p := range paths {
		content, _ := files.ReadFile(p) // it was just listed
		hash.Write(content)
	}
	return hex.EncodeToString(hash.Sum(nil)[:6])
})

// frame is what every template gets.
type frame[T any] struct {
	Name           string
	Who            store.Credential
	Analyst, Admin bool
	CSRF           string
	Page           T
}

func show[T any](v *visit, status int, name string, page T) error {
	f := frame[T]{name, v.who, v.who.Role.Covers(store.RoleAnalyst), v.who.Role.Covers(store.RoleAdmin), v.csrf(), page}
	var out bytes.Buffer
	if err := templates()[name].ExecuteTemplate(&out, "layout", f); err != nil {
		return err
	}
	v.w.Header().Set("Content-Type", "text/html; charset=utf-8")
	v.w.WriteHeader(status)
	_, _ = out.WriteTo(v.w) // the browser has gone, so there is nobody to tell
	return nil
}

// A refusal is the console's own answer to a bad request.
type refusal struct {
	status  int
	message string
}

func (r refusal) Error() string { return r.message }

// A problem is an error, as a page shows it.
type problem struct {
	Message, Hint string
	// Line is the query's line at fault, and Text what it holds.
	Line int
	Text string

	status int
}

var statuses = map[connect.Code]int{
	connect.CodeInvalidArgument: http.StatusUnprocessableEntity, connect.CodeNotFound: http.StatusNotFound,
	connect.CodeAlreadyExists: http.StatusConflict, connect.CodeFailedPrecondition: http.StatusConflict,
	connect.CodePermissionDenied: http.StatusForbidden, connect.CodeUnavailable: http.StatusServiceUnavailable,
}

func problemOf(err error) *problem {
	p, text := &problem{status: http.StatusInternalServerError}, err.Error()
	if e, ok := errors.AsType[*connect.Error](err); ok {
		p.status, text = cmp.Or(statuses[e.Code()], p.status), e.Message()
	} else if r, ok := errors.AsType[refusal](err); ok {
		p.status = r.status
	}
	message, advice := hint.Cut(text)
	p.Message, p.Hint = render.Printable(message), render.Printable(advice)
	return p
}

func (c *console) fail(v *visit, err error) {
	p := problemOf(err)
	if p.status == http.StatusInternalServerError && v.Context().Err() == nil {
		c.api.Log.Error("a page of the console failed", "page", v.Pattern, "error", err)
	}
	if p.status == http.StatusInternalServerError && v.who.Role == "" {
		p.Message, p.Hint = "The server's database is away or full.", "" // a stranger learns no detail
	}
	if v.program || show(v, p.status, "problem", p) != nil {
		http.Error(v.w, strings.TrimSuffix(p.Message+"\nhint: "+p.Hint, "\nhint: "), p.status)
	}
}

// A picture is a chart inside a page, drawn for a desktop and for a phone.
type picture struct {
	chart.Caption
	Wide, Narrow image
}

type image struct {
	URL           template.URL
	Set           template.Srcset
	Width, Height int
}

func newPicture(c *chart.Chart) (*picture, error) { return newPictureAt(c, chart.Wide) }

// newPictureAt keeps none of the result's rows, so that a picture is cheap to cache.
func newPictureAt(c *chart.Chart, wide int) (*picture, error) {
	p := &picture{c.Caption, image{Width: wide}, image{Width: chart.Narrow}}
	for _, i := range []*image{&p.Wide, &p.Narrow} {
		svg, err := c.SVG(i.Width)
		if err != nil {
			return nil, err
		}
		data := "data:image/svg+xml;base64," + base64.StdEncoding.EncodeToString(svg)
		i.URL, i.Set, i.Height = template.URL(data), template.Srcset(data), c.Height(i.Width)
	}
	return p, nil
}
