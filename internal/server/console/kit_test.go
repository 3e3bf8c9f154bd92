package console_test

import (
	"bytes"
	"encoding/base64"
	"fmt"
	"html"
	"io"
	"mime/multipart"
	"net/http"
	"net/http/cookiejar"
	"net/url"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/pawpaw-fa/pawpaw/internal/dryrun/fleet"
	"github.com/pawpaw-fa/pawpaw/internal/dryrun/tabular"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest/servertest"
)

const (
	tables = "CREATE TABLE visits (city TEXT, seconds INTEGER);"
	byCity = `name: by-city
query:
  onDeviceQuery: SELECT city, seconds FROM visits
  dimensionCols: [city]
  metricCols: {mean: [seconds]}
  bounds: {seconds: [0, 100]}
privacy: {noDP: {}}
`
	visits = "user,city,seconds\na,Lagos,10\nb,Lagos,30\nc,Paris,700\n"
)

// report has a device for each user in a file answer every open query.
func report(t testing.TB, s *servertest.Server, file string) {
	t.Helper()
	data := pawtest.Must(tabular.Read("visits.csv", strings.NewReader(file)))
	devices := pawtest.Must(fleet.New([]fleet.Input{{Table: "visits", Data: data}}, fleet.Layout{DeviceColumn: "user"}))
	s.AwaitWindows()
	pawtest.Must(devices.CheckIn(t.Context(), s.Device, time.Minute, func() {}))
}

// A user is a browser with no scripts.
type user struct {
	testing.TB
	client *http.Client
	// base ends in /console/.
	base, csrf string
	header     http.Header
}

func newUser(t testing.TB, address string) *user {
	return &user{TB: t, client: &http.Client{Jar: pawtest.Must(cookiejar.New(nil))}, base: address + "/console/", header: http.Header{}}
}

func signIn(t testing.TB, s *servertest.Server, role string) *user {
	t.Helper()
	u := newUser(t, s.Analyst.Address)
	u.post("sign-in", "token", pawtest.Must(s.Client.CreateToken(t.Context(), "the-"+role, role)).Token).wants(200, "Sign out")
	return u
}

type page struct {
	testing.TB
	status int
	url    *url.URL
	header http.Header
	body   string
}

var csrfField = regexp.MustCompile(`name="csrf" value="(\w+)"`)

func (u *user) send(method, path, contentType string, body io.Reader) page {
	u.Helper()
	req := pawtest.Must(http.NewRequestWithContext(u.Context(), method, u.base+path, body))
	req.Header = u.header.Clone()
	req.Header.Set("Content-Type", contentType)
	res, err := u.client.Do(req)
	pawtest.OK(u, err)
	defer res.Body.Close()
	p := page{u, res.StatusCode, res.Request.URL, res.Header, string(pawtest.Must(io.ReadAll(res.Body)))}
	if m := csrfField.FindStringSubmatch(p.body[:min(len(p.body), 4000)]); m != nil {
		u.csrf = m[1]
	}
	return p
}

func (u *user) get(path string) page { u.Helper(); return u.send("GET", path, "", nil) }

// follow gets a page's first link with some text.
func (u *user) follow(p page, label string) page {
	u.Helper()
	m := regexp.MustCompile(`href="([^"]*)"[^>]*>` + regexp.QuoteMeta(label)).FindStringSubmatch(p.body)
	if m == nil {
		u.Fatalf("%s has no link %q", p.url, label)
	}
	return u.get(strings.TrimPrefix(pawtest.Must(p.url.Parse(html.UnescapeString(m[1]))).String(), u.base))
}

// post takes names and values in turn.
func (u *user) post(path string, fields ...string) page {
	u.Helper()
	form := url.Values{"csrf": {u.csrf}}
	for i := 0; i < len(fields); i += 2 {
		form.Set(fields[i], fields[i+1])
	}
	return u.send("POST", path, "application/x-www-form-urlencoded", strings.NewReader(form.Encode()))
}

func (u *user) dryRun(source, file, content string, fields ...string) page {
	u.Helper()
	var body bytes.Buffer
	form := multipart.NewWriter(&body)
	fields = append(fields, "csrf", u.csrf, "source", source, "device", "user")
	for i := 0; i < len(fields); i += 2 {
		pawtest.OK(u, form.WriteField(fields[i], fields[i+1]))
	}
	fmt.Fprint(pawtest.Must(form.CreateFormFile("sample", file)), content)
	pawtest.OK(u, form.Close())
	return u.send("POST", "new/dry-run", form.FormDataContentType(), &body)
}

var (
	tag     = regexp.MustCompile(`<[^>]*>`)
	picture = regexp.MustCompile(`<img src="data:image/svg[^,]*,([^"]*)"`)
)

// text is what a reader sees, with single spaces.
func text(markup string) string {
	return strings.Join(strings.Fields(html.UnescapeString(tag.ReplaceAllString(markup, " "))), " ")
}

func (p page) wants(status int, parts ...string) page {
	p.Helper()
	seen := text(p.body)
	if p.status != status {
		p.Fatalf("%s gave %d, want %d: %.600s", p.url, p.status, status, seen)
	}
	for _, part := range parts {
		if !strings.Contains(seen, part) {
			p.Errorf("%s lacks %q: %.3000s", p.url, part, seen)
		}
	}
	return p
}

func (p page) lacks(parts ...string) page {
	p.Helper()
	for _, part := range parts {
		if strings.Contains(p.body, part) {
			p.Errorf("%s has %q", p.url, part)
		}
	}
	return p
}

// chart returns the page's picture, as a page of its own.
func (p page) chart() page {
	p.Helper()
	m := picture.FindStringSubmatch(p.body)
	if m == nil {
		p.Fatalf("%s has no chart", p.url)
	}
	p.body = string(pawtest.Must(base64.StdEncoding.DecodeString(html.UnescapeString(m[1]))))
	return p
}
