package orchestrator

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"time"

	"github.com/pawpaw-fa/pawpaw/internal/server/orchestrator/store"
)

// watchDatabases keeps the journal databases tended, and their state in the log and the metrics.
func (o *Orchestrator) watchDatabases() {
	if !o.config.Store.Shared() {
		return
	}
	if o.coordinator != nil {
		o.repeat(500*time.Millisecond, o.coordinator.Tend, "the upkeep of a journal database is held up, and will be tried again")
	}
	o.repeat(time.Second, func(ctx context.Context) (trouble error) {
		databases, _ := o.config.Store.Databases(ctx) // the heartbeat logs what is wrong with the main one
		for _, d := range databases[1:] {
			up := o.metrics.JournalDatabaseUp.WithLabelValues(strconv.Itoa(d.Number))
			if trouble = errors.Join(trouble, d.Trouble); d.Trouble == nil {
				up.Set(1)
			} else {
				up.Set(0)
			}
		}
		return trouble
	}, "a journal database is away, which holds up its shards and its share of tokens")
}

// judgeDatabases says whether a node is of use. While only some journal databases are
// away it is, with a remark: every other node would do just as badly.
func judgeDatabases(databases []store.Database) (remark string, err error) {
	used, away := 0, 0
	for _, d := range databases[1:] {
		if !d.Used {
			continue
		}
		if used++; d.URL == "" {
			return "", errors.New("the node was not given every journal database")
		} else if d.Trouble != nil {
			away++
		}
	}
	if away == 0 {
		return "", nil
	} else if away == used {
		return "", errors.New("no journal database answers")
	}
	return fmt.Sprintf(", but only %d of %d journal databases answer", used-away, used), nil
}
