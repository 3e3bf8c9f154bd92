package console

import (
	"net/http"
	"strconv"
	"strings"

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
		// Mixed says that the enclaves do not all run one program.
		Mixed bool
	}{GetSystemResponse: res}
	for _, n := range res.GetNodes() {
		if n.GetPlatform() != "" {
			page.Enclaves = append(page.Enclaves, n)
			page.Mixed = page.Mixed || string(n.GetMeasurement()) != string(page.Enclaves[0].GetMeasurement())
		}
	}
	return show(v, http.StatusOK, "system", page)
}

type tokensPage struct {
	Tokens []*analystv1.Token
	// Name and Role are the form's. Secret is of the token that it has just made.
	Name, Role, Secret string
	Problem            *problem
}

func (c *console) tokens(v *visit) error { return c.showTokens(v, tokensPage{}, nil) }

func (c *console) showTokens(v *visit, page tokensPage, refused error) error {
	res, err := c.api.ListTokens(v.Context(), nil)
	if err != nil {
		return err
	}
	status := http.StatusOK
	if page.Tokens = res.GetTokens(); refused != nil {
		page.Problem = problemOf(refused)
		status = page.Problem.status
	}
	return show(v, status, "tokens", page)
}

func (c *console) createToken(v *visit) error {
	page := tokensPage{Name: strings.TrimSpace(v.PostForm.Get("name")), Role: v.PostForm.Get("role")}
	res, err := c.api.CreateToken(v.Context(), &analystv1.CreateTokenRequest{Name: page.Name, Role: page.Role})
	page.Secret = res.GetSecret()
	return c.showTokens(v, page, err)
}

func (c *console) revokeToken(v *visit) error {
	if _, err := c.api.RevokeToken(v.Context(), &analystv1.RevokeTokenRequest{Name: v.PostForm.Get("name")}); err != nil {
		return c.showTokens(v, tokensPage{}, err)
	}
	return v.redirect(Home + "tokens")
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
