package analyst

import (
	"context"

	analystv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/analyst/v1"
)

// Page asks for a part of a list. Pages go from the newest items back, and each has its own oldest first.
// The zero value asks for the whole list.
type Page struct {
	// Size is the most items. Zero gives all.
	Size uint32
	// Before is empty for the newest items, and otherwise the Older of the page that was read last.
	// For windows it can be any time in RFC 3339.
	Before string
}

func (p Page) message() *analystv1.Page {
	if p == (Page{}) {
		return nil
	}
	return &analystv1.Page{Size: p.Size, Before: p.Before}
}

// ListPage returns a page of the queries. Each has its Totals, and only its newest run.
func (c *Client) ListPage(ctx context.Context, page Page) (*analystv1.ListQueriesResponse, error) {
	return call(ctx, c, shortCall, c.service.ListQueries, &analystv1.ListQueriesRequest{Page: page.message(), Windows: 1})
}

// StatusPage is Status with a page of the query's runs. Its Totals are of them all.
func (c *Client) StatusPage(ctx context.Context, name string, page Page) (*analystv1.Query, error) {
	res, err := call(ctx, c, shortCall, c.service.GetQuery, &analystv1.GetQueryRequest{Name: name, Page: page.message()})
	return res.GetQuery(), err
}

// HistoryPage is History with the publications of a page of windows.
func (c *Client) HistoryPage(ctx context.Context, name string, page Page) (*analystv1.GetHistoryResponse, error) {
	return call(ctx, c, shortCall, c.service.GetHistory, &analystv1.GetHistoryRequest{Name: name, Page: page.message()})
}
