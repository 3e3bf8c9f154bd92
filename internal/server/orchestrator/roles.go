package orchestrator

import (
	"fmt"
	"slices"
	"strings"

	"github.com/pawpaw-fa/pawpaw/internal/base/hint"
)

// The roles of a node.
const (
	Forwarder   = "forwarder"
	Aggregator  = "aggregator"
	Coordinator = "coordinator"
)

// Roles is the work that a node does. Every node also answers analysts.
type Roles []string

// AllRoles is what one machine does.
var AllRoles = Roles{Forwarder, Aggregator, Coordinator}

// ParseRoles checks a list of names. An empty one stands for all.
func ParseRoles(names []string) (Roles, error) {
	var roles Roles
	for _, name := range names {
		if name = strings.TrimSpace(name); !AllRoles.Has(name) {
			return nil, hint.With(fmt.Errorf("there is no role %q", name), hint.Nearest(name, AllRoles))
		} else if !roles.Has(name) {
			roles = append(roles, name)
		}
	}
	if len(roles) == 0 {
		return AllRoles, nil
	}
	return roles, nil
}

// Has reports whether a role is among them.
func (r Roles) Has(role string) bool { return slices.Contains(r, role) }
