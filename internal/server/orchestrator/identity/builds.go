package identity

import (
	"context"
	"fmt"
	"strings"

	"github.com/pawpaw-fa/pawpaw/internal/server/orchestrator/store"
	enclavev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/enclave/v1"
)

// Refusals says which apps would refuse an enclave, were its build the current one.
func (g Guard) Refusals(ctx context.Context, enclave *enclavev1.DescribeResponse) (refusals []string, _ error) {
	pins, _, err := g.look(ctx)
	for _, c := range compare(pins, []store.Pin{{Part: store.Platform, Keys: []string{PlatformKey(enclave)}}}) {
		var pinned []string
		for _, key := range c.Pin.Keys {
			_, digits, _ := strings.Cut(key, ":")
			pinned = append(pinned, store.Build(digits).Short())
		}
		refusals = append(refusals, fmt.Sprintf("apps whose device.json pins %s refuse the enclave build %s", strings.Join(pinned, " or "), store.BuildOf(enclave).Short()))
	}
	return refusals, err
}
