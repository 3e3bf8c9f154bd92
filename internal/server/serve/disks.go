package serve

import (
	"path/filepath"

	"github.com/pawpaw-fa/pawpaw/internal/server/orchestrator"
	"github.com/pawpaw-fa/pawpaw/internal/server/orchestrator/health"
)

// disks returns those on which this process keeps state.
func (o Options) disks(roles orchestrator.Roles) (disks []health.Disk) {
	measure := o.MeasureDisk
	if measure == nil {
		measure = health.SpaceAt
	}
	if o.Database == "" {
		disks = append(disks, health.Disk{Of: "database", Dir: o.Dir, Measure: measure})
	}
	if o.Enclave == "" && roles.Has(orchestrator.Aggregator) {
		disks = append(disks, health.Disk{Of: "keeper", Dir: filepath.Join(o.Dir, EnclaveDir, "keeper"), Measure: measure})
	}
	return disks
}
