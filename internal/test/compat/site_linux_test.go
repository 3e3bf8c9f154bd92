package compat

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
	devicev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/device/v1"
)

// A site is a directory in which the programs of any build run, and a proxy in front of its server.
type site struct {
	t        *testing.T
	dir, url string
	// listen is where the server is, behind the proxy.
	listen string
	// blocked is a route that the proxy refuses, and upload is the last one that it passed on.
	blocked atomic.Pointer[string]
	upload  atomic.Pointer[[]byte]
}

func newSite(t *testing.T) *site {
	today.program(t, "pawpaw") // so that no schedule runs on while it is built
	s := &site{t: t, dir: t.TempDir(), listen: pawtest.FreeAddress()}
	s.block("")
	proxy := httputil.NewSingleHostReverseProxy(&url.URL{Scheme: "http", Host: s.listen})
	// A connection that is kept could be to a server that has stopped.
	proxy.Transport = &http.Transport{DisableKeepAlives: true}
	front := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		switch r.URL.Path {
		case *s.blocked.Load():
			http.Error(w, "the test blocks this route", http.StatusServiceUnavailable)
			return
		case devicev1.DeviceServiceUploadProcedure:
			body, _ := io.ReadAll(r.Body) // the server refuses a part of one
			s.upload.Store(&body)
			r.Body = io.NopCloser(bytes.NewReader(body))
		}
		proxy.ServeHTTP(w, r)
	}))
	t.Cleanup(front.Close)
	s.url = front.URL
	s.write("schema.sql", "CREATE TABLE visits (city TEXT, seconds INTEGER);")
	return s
}

func (s *site) block(route string)         { s.blocked.Store(&route) }
func (s *site) path(name string) string    { return filepath.Join(s.dir, name) }
func (s *site) read(name string) string    { return read(s.t, s.path(name)) }
func (s *site) write(name, content string) { write(s.t, s.path(name), content) }

// try runs a line of pawpaw's arguments.
func (s *site) try(b *build, line string) (string, error) {
	s.t.Helper()
	return command(s.dir, b.program(s.t, "pawpaw"), strings.Fields(line)...)
}

func (s *site) pawpaw(b *build, line string) string {
	s.t.Helper()
	out, err := s.try(b, line)
	pawtest.OK(s.t, err)
	return out
}

// analyst runs a command as the server's admin.
func (s *site) analyst(b *build, line string) string {
	s.t.Helper()
	return s.pawpaw(b, line+" --config analyst.json")
}

func (s *site) submit(b *build, name, query string) {
	s.t.Helper()
	s.write(name+".yaml", query)
	s.analyst(b, "query submit "+name+".yaml")
}

// serve starts a server on one machine.
func (s *site) serve(b *build, flags string) *process {
	s.t.Helper()
	return s.start(b, s.listen, "pawpaw serve --dir server "+s.frontFlags()+" "+flags)
}

func (s *site) frontFlags() string { return "--listen " + s.listen + " --public-url " + s.url }

// furnish copies the config files that a server wrote, as its users would, and registers the table.
func (s *site) furnish(b *build) {
	s.t.Helper()
	for _, name := range []string{"analyst.json", "device.json"} {
		pawtest.Eventually(s.t, "the server writes "+name, func() bool { _, err := os.Stat(s.path("server/" + name)); return err == nil })
		s.write(name, s.read("server/"+name))
	}
	s.analyst(b, "schema apply schema.sql")
}

// A process dies with the test.
type process struct {
	t            *testing.T
	health, line string
	cmd          *exec.Cmd
	// exited is closed once err and log can be read.
	exited chan struct{}
	err    error
	log    bytes.Buffer
}

// start runs a program and its arguments, and waits until it is ready at the address health, if there is one.
func (s *site) start(b *build, health, line string) *process {
	s.t.Helper()
	p := s.spawn(b, health, line)
	p.awaitReady()
	return p
}

func (s *site) spawn(b *build, health, line string) *process {
	s.t.Helper()
	args := strings.Fields(line)
	p := &process{t: s.t, health: health, line: line, exited: make(chan struct{})}
	p.cmd = exec.CommandContext(s.t.Context(), b.program(s.t, args[0]), args[1:]...)
	p.cmd.Dir, p.cmd.Stdout, p.cmd.Stderr = s.dir, &p.log, &p.log
	p.cmd.Env, p.cmd.SysProcAttr = environment(p.cmd), &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	pawtest.OK(s.t, p.cmd.Start())
	go func() {
		p.err = p.cmd.Wait()
		close(p.exited)
	}()
	s.t.Cleanup(func() {
		if <-p.exited; s.t.Failed() {
			s.t.Logf("the log of %s's %.40s ends:\n%s", b.name, line, p.log.Bytes()[max(0, p.log.Len()-1000):])
		}
	})
	return p
}

func (p *process) awaitReady() {
	p.t.Helper()
	pawtest.Eventually(p.t, p.line+" is ready", func() bool {
		select {
		case <-p.exited:
			p.t.Fatalf("%s: %v\n%s", p.line, p.err, &p.log)
		default:
		}
		if p.health == "" {
			return true
		}
		_, err := get(p.t.Context(), "http://"+p.health+"/readyz", "")
		return err == nil
	})
}

func (p *process) stop(signal syscall.Signal) {
	p.t.Helper()
	pawtest.OK(p.t, p.cmd.Process.Signal(signal))
	if <-p.exited; signal != syscall.SIGKILL {
		pawtest.OK(p.t, p.err)
	}
}

func get(ctx context.Context, address, token string) (string, error) {
	req := pawtest.Must(http.NewRequestWithContext(ctx, http.MethodGet, address, nil))
	req.Close = true
	if token != "" {
		req.Header.Set("Authorization", "Bearer "+token)
	}
	res, err := http.DefaultClient.Do(req)
	if err != nil {
		return "", err
	}
	defer res.Body.Close()
	body, err := io.ReadAll(res.Body)
	if res.StatusCode != http.StatusOK {
		err = fmt.Errorf("%s: %s: %s", address, res.Status, body)
	}
	return string(body), err
}
