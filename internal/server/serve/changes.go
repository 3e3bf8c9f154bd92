package serve

import (
	"fmt"
	"slices"
	"time"

	"github.com/pawpaw-fa/pawpaw/internal/recipe/metric"
	"github.com/pawpaw-fa/pawpaw/internal/server/orchestrator/published"
	"github.com/pawpaw-fa/pawpaw/internal/server/orchestrator/store"
)

// Kind is what an Item is.
type Kind string

// The kinds.
const (
	Token     Kind = "token"
	Enrolment Kind = "enrolment credential"
	Query     Kind = "query"
	Statement Kind = "statement"
	IssuerKey Kind = "issuer key"
)

// An Item is something that a restore brings back or loses.
type Item struct {
	Kind Kind
	Name string
	// Role is a token's.
	Role string
	// Since is what became of it after the backup: "revoked", "cancelled", "closed", "deleted" or "created".
	Since string
	// Open is set for a query that takes reports, or will again.
	Open bool
}

// Changes are what a restore does to tokens, credentials, queries, issuer keys and the published statement.
type Changes struct {
	// Compared is set if the replaced state could be read. Otherwise there is only Live.
	Compared bool
	// Statement is the number of the one that is now published, or zero.
	Statement uint64
	// Revived were ended after the backup, and Lost were made after it. Live are all that now work or take reports.
	Revived, Lost, Live []Item
}

func compare(restored, replaced *store.Inventory, now time.Time) (c Changes) {
	c.Statement = published.NumberIn(restored)
	for _, credential := range restored.Credentials {
		if !credential.Expired(now) {
			c.Live = append(c.Live, credentialItem(credential, ""))
		}
	}
	queries := withoutProfiles(restored.Queries)
	for _, q := range queries {
		if q.Live {
			c.Live = append(c.Live, Item{Kind: Query, Name: q.Name, Open: q.Live})
		}
	}
	// A server that was started on an empty database knows nothing of what became of the backup's.
	if c.Compared = replaced != nil && replaced.Continues(restored); !c.Compared {
		return c
	}
	c.Revived = missing(restored.Credentials, replaced.Credentials, "revoked", now)
	c.Lost = missing(replaced.Credentials, restored.Credentials, "created", now)
	if later := published.NumberIn(replaced); later != 0 && later != c.Statement {
		c.Lost = append(c.Lost, Item{Kind: Statement, Name: fmt.Sprint(later), Since: "created"})
	}
	for _, key := range replaced.IssuerKeys {
		if !slices.Contains(restored.IssuerKeys, key) {
			c.Lost = append(c.Lost, Item{Kind: IssuerKey, Name: key, Since: "created"})
		}
	}
	for _, q := range queries {
		item := Item{Kind: Query, Name: q.Name, Open: q.Live}
		switch later, found := find(replaced.Queries, q); {
		case !found:
			item.Since = "deleted"
		case !q.Live || later.Live:
			continue
		case later.Cancelled:
			item.Since = "cancelled"
		default:
			item.Since = "closed"
		}
		c.Revived = append(c.Revived, item)
	}
	for _, q := range withoutProfiles(replaced.Queries) {
		if _, found := find(restored.Queries, q); !found {
			c.Lost = append(c.Lost, Item{Kind: Query, Name: q.Name, Since: "created"})
		}
	}
	return c
}

func credentialItem(c store.Credential, since string) Item {
	if c.Role == store.RoleEnrolment {
		return Item{Kind: Enrolment, Name: c.Name, Since: since}
	}
	return Item{Kind: Token, Name: c.Name, Role: string(c.Role), Since: since}
}

// missing goes by the secret, because a name can be used again.
func missing(these, from []store.Credential, since string, now time.Time) (items []Item) {
	for _, c := range these {
		if !c.Expired(now) && !slices.ContainsFunc(from, c.Is) {
			items = append(items, credentialItem(c, since))
		}
	}
	return items
}

func find(queries []store.QueryState, q store.QueryState) (store.QueryState, bool) {
	for _, other := range queries {
		if other.Name == q.Name && other.Submitted.Equal(q.Submitted) {
			return other, true
		}
	}
	return store.QueryState{}, false
}

// withoutProfiles leaves out those that end with their query.
func withoutProfiles(queries []store.QueryState) []store.QueryState {
	profiles := map[string]bool{}
	for _, q := range queries {
		profiles[metric.ProfileName(q.Name)] = true
	}
	return slices.DeleteFunc(slices.Clone(queries), func(q store.QueryState) bool { return profiles[q.Name] })
}
