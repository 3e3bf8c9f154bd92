package orchestrator

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strings"

	"github.com/pawpaw-fa/pawpaw/internal/base/hint"
	"github.com/pawpaw-fa/pawpaw/internal/server/orchestrator/health"
	"github.com/pawpaw-fa/pawpaw/internal/server/orchestrator/store"
)

// databaseChecks find what is wrong with the journal databases. The heartbeat finds what is wrong with the main one.
func (o *Orchestrator) databaseChecks() []health.Check {
	if !o.config.Store.Shared() {
		return nil
	}
	return []health.Check{{Kind: "journalDatabase", Find: func(ctx context.Context) error {
		databases, _ := o.config.Store.JournalDatabases(ctx)
		var messages []string
		advice := "its shards and its share of tokens wait for it, and the rest goes on"
		for _, d := range databases {
			if d.Trouble != nil {
				message, remedy := hint.Cut(d.Trouble.Error())
				messages, advice = append(messages, message), cmp.Or(remedy, advice)
			}
		}
		if len(messages) == 0 {
			return nil
		}
		return hint.With(errors.New(strings.Join(messages, "; ")), advice)
	}}}
}

// judgeDatabases says whether a node is of use. While only some journal databases are
// away it is, with a remark: every other node would do just as badly.
func judgeDatabases(databases []store.JournalDatabase) (remark string, err error) {
	used, away := 0, 0
	for _, d := range databases {
		if !d.Used {
			continue
		}
		if used++; !d.Given {
			return "", errors.New("the node was not given every journal database")
		} else if d.Trouble != nil {
			away++
		}
	}
	switch away {
	case 0:
		return "", nil
	case used:
		return "", errors.New("no journal database answers")
	}
	return fmt.Sprintf(", but only %d of %d journal databases answer", used-away, used), nil
}
