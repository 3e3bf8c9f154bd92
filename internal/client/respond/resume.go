package respond

import (
	"github.com/pawpaw-fa/pawpaw/internal/protocol/report"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/metric"
)

// Resume makes a task again in a later process. The plan and the key must be ones
// that Verify accepted together, kept since where only the device can write.
func Resume(planBytes []byte, suite report.Suite, publicKey []byte) (*Task, error) {
	codec, err := metric.Open(planBytes)
	if err != nil {
		return nil, err
	}
	sealer, err := report.NewSealer(codec.Plan, suite, publicKey)
	if err != nil {
		return nil, err
	}
	return &Task{Codec: codec, ReportSize: report.Size(codec.Plan, suite), PublicKey: publicKey, sealer: sealer}, nil
}
