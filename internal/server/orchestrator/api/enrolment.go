package api

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"regexp"

	"connectrpc.com/connect/v2"

	"github.com/pawpaw-fa/pawpaw/internal/base/hint"
	"github.com/pawpaw-fa/pawpaw/internal/server/orchestrator/store"
	analystv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/analyst/v1"
)

// madeByAServer matches what rand.Text returns, so that nobody enrols devices with a word.
var madeByAServer = regexp.MustCompile(`^[A-Z2-7]{26,64}$`)

// AddEnrolment implements the protocol.
func (s *Service) AddEnrolment(ctx context.Context, req *analystv1.AddEnrolmentRequest) (*analystv1.AddEnrolmentResponse, error) {
	if err := Require(ctx, store.RoleAdmin); err != nil {
		return nil, err
	}
	name, secret := req.GetName(), cmp.Or(req.GetSecret(), rand.Text())
	if !validTokenName.MatchString(name) {
		return nil, refuse(connect.CodeInvalidArgument, fmt.Errorf("%.100q cannot be an enrolment credential's name", name), "use up to 80 letters, digits and ._@+-")
	}
	if !madeByAServer.MatchString(secret) {
		return nil, refuse(connect.CodeInvalidArgument, errors.New("that is not a credential that a server made"), "take it from a device.json, or leave it out to get a new one")
	}
	err := s.Store.AddEnrolment(s.audited(ctx, "add enrolment", name, "its fingerprint is "+store.Fingerprint(secret)), name, secret)
	switch {
	case errors.Is(err, store.ErrNameTaken) && req.GetSecret() != "":
		return nil, refuse(connect.CodeAlreadyExists, fmt.Errorf("the server already has that credential, or one named %q", name), "look for the fingerprint "+store.Fingerprint(secret)+" in the list")
	case errors.Is(err, store.ErrNameTaken):
		return nil, refuse(connect.CodeAlreadyExists, fmt.Errorf("there is already an enrolment credential named %q", name), "choose another name")
	case err != nil:
		return nil, err
	}
	return &analystv1.AddEnrolmentResponse{Secret: secret}, nil
}

// ListEnrolments implements the protocol.
func (s *Service) ListEnrolments(ctx context.Context, _ *analystv1.ListEnrolmentsRequest) (*analystv1.ListEnrolmentsResponse, error) {
	if err := Require(ctx, store.RoleAdmin); err != nil {
		return nil, err
	}
	credentials, err := s.Store.Enrolments(ctx)
	var res analystv1.ListEnrolmentsResponse
	for _, c := range credentials {
		res.Enrolments = append(res.Enrolments, &analystv1.Enrolment{Name: c.Name, Fingerprint: c.Fingerprint(), Created: timestamp(c.Created), LastUsed: timestamp(c.Used)})
	}
	return &res, err
}

// RevokeEnrolment implements the protocol.
func (s *Service) RevokeEnrolment(ctx context.Context, req *analystv1.RevokeEnrolmentRequest) (*analystv1.RevokeEnrolmentResponse, error) {
	known, err := s.ListEnrolments(ctx, nil)
	if err != nil {
		return nil, err
	}
	name := req.GetName()
	err = s.Store.RevokeEnrolment(s.audited(ctx, "revoke enrolment", name, ""), name)
	if errors.Is(err, store.ErrNotFound) {
		var names []string
		for _, e := range known.GetEnrolments() {
			names = append(names, e.GetName())
		}
		return nil, refuse(connect.CodeNotFound, fmt.Errorf("there is no enrolment credential named %.100q", name), hint.Nearest(name, names))
	}
	return &analystv1.RevokeEnrolmentResponse{}, err
}
