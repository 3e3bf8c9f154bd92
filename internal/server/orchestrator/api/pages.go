package api

import (
	"context"
	"fmt"
	"strconv"
	"strings"
	"time"

	"connectrpc.com/connect/v2"

	"github.com/pawpaw-fa/pawpaw/internal/server/orchestrator/store"
	analystv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/analyst/v1"
)

// windowsOf returns the part of a range that a page holds, counting only the windows that have
// made some number of releases. Older is the Before of the page with the ones that it leaves out.
func (s *Service) windowsOf(ctx context.Context, query string, r store.Range, page *analystv1.Page, releases uint32) (_ store.Range, older string, err error) {
	if text := page.GetBefore(); text != "" {
		before, err := time.Parse(time.RFC3339, text)
		if err != nil || before.UnixMilli() <= 1 {
			return r, "", refuse(connect.CodeInvalidArgument, fmt.Errorf("%.80q is not the start of a window", text), "write a time like 2026-04-01T00:00:00Z")
		}
		if to := before.Add(-time.Nanosecond); r.To.IsZero() || to.Before(r.To) {
			r.To = to
		}
	}
	r, more, err := s.Store.Newest(ctx, query, r, page.GetSize(), releases)
	if more {
		older = r.From.Format(time.RFC3339Nano)
	}
	return r, older, err
}

// queriesOf returns a page of the queries. Its Before holds a place in their order, so it outlives the deletion of any.
func (s *Service) queriesOf(ctx context.Context, page *analystv1.Page) (queries []store.Query, older string, err error) {
	var before store.Query
	if text := page.GetBefore(); text != "" {
		digits, name, _ := strings.Cut(text, "-")
		ms, err := strconv.ParseInt(digits, 10, 64)
		if err != nil || ms <= 0 || name == "" {
			return nil, "", refuse(connect.CodeInvalidArgument, fmt.Errorf("%.80q is not a place in the list of queries", text), "use the one that came with the page before")
		}
		before.Submitted, before.Name = time.UnixMilli(ms), name
	}
	size := int64(page.GetSize())
	queries, err = s.Store.Queries(ctx, before, size+min(size, 1))
	if size > 0 && int64(len(queries)) > size {
		queries = queries[1:]
		older = fmt.Sprint(queries[0].Submitted.UnixMilli(), "-", queries[0].Name)
	}
	return queries, older, err
}
