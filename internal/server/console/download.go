package console

import (
	"errors"
	"fmt"
	"mime"
	"net/http"
	"path"
	"strings"

	"github.com/pawpaw-fa/pawpaw/internal/present/chart"
	"github.com/pawpaw-fa/pawpaw/internal/present/render"
	"github.com/pawpaw-fa/pawpaw/internal/server/orchestrator/api"
	"github.com/pawpaw-fa/pawpaw/internal/server/orchestrator/store"
)

var contentTypes = map[string]string{
	"csv": "text/csv; charset=utf-8", "json": "application/json", "parquet": "application/vnd.apache.parquet", "svg": "image/svg+xml", "png": "image/png",
}

func (c *console) download(v *visit) error {
	format := v.PathValue("format")
	if contentTypes[format] == "" {
		return refusal{http.StatusNotFound, "A result comes as csv, json or parquet, and its chart as svg or png."}
	}
	s, err := c.summary(v)
	if err != nil {
		return err
	}
	r, err := c.read(v, s, 0)
	if err == nil {
		err = r.arrange()
	}
	if err != nil {
		return err
	}
	var image []byte
	if format == "svg" || format == "png" {
		drawn, err := c.chartOf(v, r)
		if errors.Is(err, chart.ErrEmpty) {
			return refusal{http.StatusNotFound, err.Error()}
		} else if err != nil {
			return err
		}
		if image, err = drawn.File(r.Result, format); err != nil {
			return err
		}
	}
	name := s.GetName()
	if number := r.request.GetRelease(); number > 0 {
		name += fmt.Sprint("-release-", number)
	}
	v.w.Header().Set("Content-Type", contentTypes[format])
	v.w.Header().Set("Content-Disposition", mime.FormatMediaType("attachment", map[string]string{"filename": name + "." + format}))
	switch format {
	case "csv":
		err = render.NewResult(r.Result).Rows.WriteCSV(v.w)
	case "json":
		err = render.WriteJSON(v.w, render.NewResult(r.Result))
	case "parquet":
		err = render.NewResult(r.Result).WriteParquet(v.w)
	default:
		_, err = v.w.Write(image)
	}
	if err != nil {
		panic(http.ErrAbortHandler) // so that part of a file cannot pass for all of it
	}
	return nil
}

func isDownload(address string) bool {
	address, _, _ = strings.Cut(address, "?")
	matched, _ := path.Match(Home+"queries/*/download/*", address) // the pattern is well formed
	return matched
}

// orBearer lets a program send a viewer's token in place of a session. A browser never adds one by
// itself, so no other site can forge such a request. It starts no session, and serves only reads.
func (c *console) orBearer(serve func(*visit) error) http.Handler {
	return c.open(func(v *visit) error {
		scheme, token, _ := strings.Cut(v.Header.Get("Authorization"), " ")
		if v.who.Role != "" || !strings.EqualFold(scheme, "Bearer") {
			return admit(v, store.RoleViewer, serve)
		}
		v.program = true
		who, err := c.api.Store.Identify(v.Context(), strings.TrimSpace(token), c.api.Now())
		if err != nil {
			return err
		}
		if !who.Role.Covers(store.RoleViewer) {
			v.w.Header().Set("WWW-Authenticate", `Bearer error="invalid_token"`)
			return refusal{http.StatusUnauthorized, "the token " + api.WhyRefused(who) + "\nhint: ask an admin for one, from `pawpaw token create NAME --role viewer`"}
		}
		v.who, v.Request = who, v.WithContext(api.As(v.Context(), who))
		return serve(v)
	})
}
