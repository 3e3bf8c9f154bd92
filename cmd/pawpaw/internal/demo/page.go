package demo

import (
	"bytes"
	"context"
	"embed"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"mime"
	"net"
	"net/http"
	"path"
	"time"

	"github.com/pawpaw-fa/pawpaw/internal/server/serve"
)

// The scripts in page/built are from `npm run demo` in sdk/js. They are committed so that the demo needs only Go.
//
//go:embed page
var pageFiles embed.FS

// A Page makes the visitor's browser a device. It has a server of its own, so that its crowd answers none of the console's queries.
type Page struct {
	URL string

	site   *http.Server
	survey *survey
}

// StartPage serves the page on loopback, at another origin than its server's, as an app's would be.
func StartPage(ctx context.Context, dir string, devices int) (*Page, error) {
	listener, err := new(net.ListenConfig).Listen(ctx, "tcp", "127.0.0.1:0")
	if err != nil {
		return nil, err
	}
	host := listener.Addr().String()
	p := &Page{URL: "http://" + host}
	if p.survey, err = startSurvey(ctx, serve.Options{Dir: dir, AllowOrigins: []string{p.URL}}, devices); err != nil {
		return nil, errors.Join(err, listener.Close())
	}
	mux := http.NewServeMux()
	mux.HandleFunc("GET /", serveFile)
	mux.HandleFunc("GET /survey", func(w http.ResponseWriter, _ *http.Request) { reply(w, p.survey.describe(), nil) })
	mux.HandleFunc("POST /release", func(w http.ResponseWriter, _ *http.Request) {
		// A visitor who leaves meanwhile must not stop the next query from being asked.
		released, err := p.survey.release(ctx)
		reply(w, released, err)
	})
	guarded := http.NewCrossOriginProtection().Handler(mux)
	policy := "default-src 'self'; script-src 'self' 'wasm-unsafe-eval'; img-src data:; frame-ancestors 'none'; connect-src 'self' " + p.survey.server.Device.Address
	p.site = &http.Server{ReadHeaderTimeout: time.Minute, Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.Host != host {
			http.Error(w, "The demo is at "+p.URL, http.StatusMisdirectedRequest)
			return
		}
		w.Header().Set("Content-Security-Policy", policy)
		w.Header().Set("Cache-Control", "no-cache")
		guarded.ServeHTTP(w, r)
	})}
	go func() { _ = p.site.Serve(listener) }() // it ends at Close
	return p, nil
}

// Close stops the page and its server.
func (p *Page) Close() error { return errors.Join(p.site.Close(), p.survey.close()) }

func serveFile(w http.ResponseWriter, r *http.Request) {
	name := path.Base(r.URL.Path)
	if name == "/" {
		name = "index.html"
	}
	content, err := fs.ReadFile(pageFiles, "page/"+name)
	if err != nil {
		if content, err = fs.ReadFile(pageFiles, "page/built/"+name+".gz"); err != nil {
			http.NotFound(w, r)
			return
		}
		w.Header().Set("Content-Encoding", "gzip")
	}
	kind := mime.TypeByExtension(path.Ext(name))
	if path.Ext(name) == ".js" {
		kind = "text/javascript" // Windows may have another type on record, with which a browser runs no module
	}
	w.Header().Set("Content-Type", kind)
	http.ServeContent(w, r, name, time.Time{}, bytes.NewReader(content))
}

func reply[T any](w http.ResponseWriter, document T, err error) {
	if err != nil {
		http.Error(w, fmt.Sprint(err), http.StatusInternalServerError)
		return
	}
	w.Header().Set("Content-Type", "application/json")
	_ = json.NewEncoder(w).Encode(document) // the visitor has left
}
