package main

import (
	"errors"
	"fmt"
	"time"

	"github.com/spf13/cobra"
	"google.golang.org/protobuf/proto"

	"github.com/pawpaw-fa/pawpaw/analyst"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/retry"
	analystv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/analyst/v1"
)

// watch prints each new status until the query ends. Once it has had one, it waits out a server that is away.
func watch(cmd *cobra.Command, client *analyst.Client, name string, f format, every time.Duration, pages *paging) error {
	if every < 10*time.Millisecond {
		return usageError(cmd, errors.New("--interval must be at least 10ms"))
	}
	ctx, out := cmd.Context(), cmd.OutOrStdout()
	var shown *analystv1.Query
	for away := false; ; {
		q, err := client.StatusPage(ctx, name, pages.page(f == formatTable))
		switch {
		case ctx.Err() != nil:
			return nil //nolint:nilerr // Ctrl-C is the usual way to stop watching
		case err != nil && (shown == nil || !retry.Temporary(err)):
			return err
		case err != nil && !away:
			warn(cmd, "the server does not answer; still trying")
		case err == nil && (away || !proto.Equal(q, shown)):
			if f == formatTable && isTerminal(out) {
				fmt.Fprint(out, "\x1b[H\x1b[2J")
			} else if shown != nil && f != formatJSON {
				fmt.Fprintln(out)
			}
			err := writeStatus(cmd, f, q)
			if pages.tell(cmd, q.GetOlder()); err != nil || q.GetState() != analystv1.State_STATE_COLLECTING {
				return err
			}
			shown = q
		}
		away = err != nil
		select {
		case <-ctx.Done():
		case <-time.After(every):
		}
	}
}
