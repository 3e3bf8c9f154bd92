package identity

import (
	"context"
	"fmt"
	"strings"

	"github.com/pawpaw-fa/pawpaw/internal/server/orchestrator/store"
	enclavev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/enclave/v1"
)

// Refusals says which apps would refuse an enclave, were its build the current one. If the published statement
// endorses it, the publisher has chosen, and it is only a warning that apps which pin no publisher refuse it.
func (g Guard) Refusals(ctx context.Context, enclave *enclavev1.DescribeResponse) (refusals []string, endorsed bool, _ error) {
	state, err := g.Published.Current(ctx)
	if err != nil {
		return nil, false, err
	}
	build, besides := store.BuildOf(enclave).Short(), ""
	if endorsed = state.Endorses(enclave); state.Statement != nil {
		if besides = " and no publisher"; !endorsed {
			refusals = append(refusals, fmt.Sprintf("statement %d does not endorse the enclave build %s", state.Statement.Number, build))
		}
	}
	pins, err := g.Store.Pins(ctx)
	for _, c := range compare(pins, []store.Pin{{Part: store.Platform, Keys: []string{PlatformKey(enclave)}}}) {
		var pinned []string
		for _, key := range c.Pin.Keys {
			_, digits, _ := strings.Cut(key, ":")
			pinned = append(pinned, store.Build(digits).Short())
		}
		refusals = append(refusals, fmt.Sprintf("apps whose device.json pins %s%s refuse the enclave build %s", strings.Join(pinned, " or "), besides, build))
	}
	return refusals, endorsed, err
}
