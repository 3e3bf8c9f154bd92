package console

import (
	"crypto/sha256"
	"crypto/subtle"
	"encoding/hex"
	"errors"
	"net/http"
	"net/url"
	"path"
	"strings"
	"time"

	"github.com/pawpaw-fa/pawpaw/internal/server/orchestrator/api"
	"github.com/pawpaw-fa/pawpaw/internal/server/orchestrator/store"
	"github.com/pawpaw-fa/pawpaw/query"
)

const (
	sessionLife = 12 * time.Hour
	// maxForm holds a query and a schema, with every byte escaped.
	maxForm = 6*query.MaxBytes + 1<<16
)

// A visit is one request, and who made it.
type visit struct {
	*http.Request
	w       http.ResponseWriter
	who     store.Credential
	session string
	// program says that a bearer token made the request, so that errors are plain text.
	program bool
}

func (c *console) cookieName() string {
	if c.HTTPS {
		return "__Host-pawpaw" // no other host of the domain can set it
	}
	return "pawpaw"
}

func (c *console) setCookie(v *visit, session string, life time.Duration) {
	http.SetCookie(v.w, &http.Cookie{
		Name: c.cookieName(), Value: session, Path: "/", MaxAge: int(life.Seconds()),
		HttpOnly: true, Secure: c.HTTPS, SameSite: http.SameSiteLaxMode,
	})
}

// open serves anyone, and finds out who it is.
func (c *console) open(serve func(*visit) error) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		v := &visit{Request: r, w: w}
		var err error
		if cookie, absent := r.Cookie(c.cookieName()); absent == nil {
			v.session = cookie.Value
			v.who, err = c.api.Store.Session(r.Context(), v.session, c.api.Now())
		}
		if err == nil {
			v.Request = r.WithContext(api.As(r.Context(), v.who))
			err = serve(v)
		}
		if err != nil {
			c.fail(v, err)
		}
	})
}

func (c *console) signedIn(role store.Role, serve func(*visit) error) http.Handler {
	return c.open(func(v *visit) error { return admit(v, role, serve) })
}

func admit(v *visit, role store.Role, serve func(*visit) error) error {
	switch {
	case v.who.Role == "" && v.Method == http.MethodPost:
		return show(v, http.StatusUnauthorized, "sign-in", signInPage{Problem: "Your session has ended, and nothing was changed."})
	case v.who.Role == "":
		return v.redirect(api.SignInPath + "?next=" + url.QueryEscape(v.URL.RequestURI()))
	}
	if err := api.Require(v.Context(), role); err != nil {
		return err
	}
	return serve(v)
}

// csrf is known only to the pages of one session, and tells nothing of its secret.
func (v *visit) csrf() string {
	sum := sha256.Sum256([]byte("pawpaw console csrf v1\x00" + v.session))
	return hex.EncodeToString(sum[:])
}

func (v *visit) checkCSRF() error {
	if subtle.ConstantTimeCompare([]byte(v.PostForm.Get("csrf")), []byte(v.csrf())) != 1 {
		return refusal{http.StatusForbidden, "The form is not from this session, so nothing was changed. Go back, reload the page and try again."}
	}
	return nil
}

func (v *visit) readForm(limit int64) error {
	v.Body = http.MaxBytesReader(v.w, v.Body, limit)
	if err := v.ParseForm(); err != nil {
		return refusal{http.StatusBadRequest, "The form cannot be read: " + err.Error()}
	}
	return nil
}

func withForm(serve func(*visit) error) func(*visit) error {
	return func(v *visit) error {
		if v.Method == http.MethodPost {
			if err := v.readForm(maxForm); err != nil {
				return err
			}
			if err := v.checkCSRF(); err != nil {
				return err
			}
		}
		return serve(v)
	}
}

func (v *visit) redirect(to string) error {
	http.Redirect(v.w, v.Request, to, http.StatusSeeOther)
	return nil
}

type signInPage struct{ Next, Problem string }

func (c *console) signInPage(v *visit) error {
	page := signInPage{Next: v.URL.Query().Get("next")}
	if v.who.Expired(c.api.Now()) {
		page.Problem = "Your token " + api.WhyRefused(v.who) + "."
	}
	if ticket := v.URL.Query().Get("ticket"); ticket != "" && v.Method == http.MethodGet {
		who, err := c.api.Store.RedeemTicket(v.Context(), ticket, c.api.Now())
		if err != nil {
			return err
		} else if who.Role != "" {
			return c.startSession(v, who, "with a link", page.Next)
		}
		page.Problem = "That link has been used, or is more than an hour old."
	}
	if v.who.Role != "" {
		return v.redirect(within(page.Next))
	}
	if isDownload(page.Next) { // a program would take this page for the file
		v.w.Header().Set("WWW-Authenticate", "Bearer")
		return show(v, http.StatusUnauthorized, "sign-in", page)
	}
	return show(v, http.StatusOK, "sign-in", page)
}

func (c *console) signIn(v *visit) error {
	if err := v.readForm(1 << 14); err != nil {
		return err
	}
	next := v.PostForm.Get("next")
	who, err := c.api.Store.Identify(v.Context(), strings.Trim(v.PostForm.Get("token"), " \t\r\n\""), c.api.Now())
	if err != nil {
		return err
	}
	if !who.Role.Covers(store.RoleViewer) {
		return show(v, http.StatusUnauthorized, "sign-in", signInPage{next, "That token " + api.WhyRefused(who) + "."})
	}
	return c.startSession(v, who, "with the token", next)
}

func (c *console) startSession(v *visit, who store.Credential, how, next string) error {
	now := c.api.Now()
	ctx := store.Audited(v.Context(), store.AuditEntry{At: now, Actor: who.Name, Action: "sign in", Detail: how})
	session, err := c.api.Store.NewSession(ctx, who, now, sessionLife)
	if err != nil {
		return err
	}
	c.setCookie(v, session, sessionLife)
	return v.redirect(within(next))
}

// within keeps a redirect inside the console.
func within(next string) string {
	if u, err := url.Parse(next); err == nil && strings.HasPrefix(next, Home) && path.Clean(u.Path) == u.Path && !strings.Contains(next, `\`) {
		return next
	}
	return Home
}

func (c *console) signOut(v *visit) error {
	if err := c.api.Store.EndSession(v.Context(), v.session); err != nil && !errors.Is(err, store.ErrNotFound) {
		return err
	}
	c.setCookie(v, "", -time.Second)
	return v.redirect(api.SignInPath)
}
