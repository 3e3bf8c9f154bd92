package console

import (
	"net/http"
	"strconv"

	analystv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/analyst/v1"
)

func (c *console) system(v *visit) error {
	res, err := c.api.GetSystem(v.Context(), nil)
	if err != nil {
		return err
	}
	page := struct {
		*analystv1.GetSystemResponse
		Enclaves []*analystv1.Node
	}{GetSystemResponse: res}
	for _, n := range res.GetNodes() {
		if n.GetPlatform() != "" {
			page.Enclaves = append(page.Enclaves, n)
		}
	}
	return show(v, http.StatusOK, "system", page)
}

func (c *console) audit(v *visit) error {
	before, _ := strconv.ParseUint(v.URL.Query().Get("before"), 10, 64) // anything else is the newest
	res, err := c.api.ListAudit(v.Context(), &analystv1.ListAuditRequest{Before: before, Limit: pageRows})
	if err != nil {
		return err
	}
	page := struct {
		Entries       []*analystv1.AuditEntry
		Before, Older uint64
	}{Entries: res.GetEntries(), Before: before}
	if n := len(page.Entries); n > 0 && page.Entries[n-1].GetNumber() > 1 {
		page.Older = page.Entries[n-1].GetNumber()
	}
	return show(v, http.StatusOK, "audit", page)
}
