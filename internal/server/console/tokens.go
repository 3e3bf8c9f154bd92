package console

import (
	"net/http"
	"strings"

	"google.golang.org/protobuf/types/known/durationpb"

	"github.com/pawpaw-fa/pawpaw/internal/base/duration"
	analystv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/analyst/v1"
)

type tokensPage struct {
	Tokens     []*analystv1.Token
	Enrolments []*analystv1.Enrolment
	// Name, Role and ExpiresIn are of the form for a token, and App is the name in that for an enrolment credential.
	Name, Role, ExpiresIn, App string
	// Secret is what one of the forms has just made.
	Secret  string
	Problem *problem
}

func (c *console) tokens(v *visit) error { return c.showTokens(v, tokensPage{}, nil) }

func (c *console) showTokens(v *visit, page tokensPage, refused error) error {
	people, err := c.api.ListTokens(v.Context(), nil)
	if err != nil {
		return err
	}
	apps, err := c.api.ListEnrolments(v.Context(), nil)
	if err != nil {
		return err
	}
	status := http.StatusOK
	if page.Tokens, page.Enrolments = people.GetTokens(), apps.GetEnrolments(); refused != nil {
		page.Problem = problemOf(refused)
		status = page.Problem.status
	}
	return show(v, status, "tokens", page)
}

func (c *console) createToken(v *visit) error {
	page := tokensPage{Name: strings.TrimSpace(v.PostForm.Get("name")), Role: v.PostForm.Get("role"), ExpiresIn: strings.TrimSpace(v.PostForm.Get("expires"))}
	req := &analystv1.CreateTokenRequest{Name: page.Name, Role: page.Role}
	if page.ExpiresIn != "" {
		life, err := duration.Parse(page.ExpiresIn)
		if err != nil {
			return c.showTokens(v, page, refusal{http.StatusUnprocessableEntity, err.Error()})
		}
		req.ExpiresIn = durationpb.New(life)
	}
	res, err := c.api.CreateToken(v.Context(), req)
	page.Secret = res.GetSecret()
	return c.showTokens(v, page, err)
}

func (c *console) revokeToken(v *visit) error {
	if _, err := c.api.RevokeToken(v.Context(), &analystv1.RevokeTokenRequest{Name: v.PostForm.Get("name")}); err != nil {
		return c.showTokens(v, tokensPage{}, err)
	}
	return v.redirect(Home + "tokens")
}

func (c *console) addEnrolment(v *visit) error {
	page := tokensPage{App: strings.TrimSpace(v.PostForm.Get("name"))}
	res, err := c.api.AddEnrolment(v.Context(), &analystv1.AddEnrolmentRequest{Name: page.App})
	page.Secret = res.GetSecret()
	return c.showTokens(v, page, err)
}

func (c *console) revokeEnrolment(v *visit) error {
	if _, err := c.api.RevokeEnrolment(v.Context(), &analystv1.RevokeEnrolmentRequest{Name: v.PostForm.Get("name")}); err != nil {
		return c.showTokens(v, tokensPage{}, err)
	}
	return v.redirect(Home + "tokens")
}
