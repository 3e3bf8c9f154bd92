package respond

import (
	"context"
	"math/rand/v2"

	"github.com/pawpaw-fa/pawpaw/internal/recipe/metric"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/value"
)

// A Witness sees each row that the SQL returns, before bounding. Only a simulation
// has one. The rows are numbered from 0, and start again there if the SQL does.
// It must copy what it keeps.
type Witness func(n int, row []value.Value)

// sink streams the SQL's result into an encoder.
type sink struct {
	*metric.Encoder
	task    *Task
	rng     *rand.Rand
	witness Witness
	rows    int
	answer  Answer
}

func (s *sink) Reset() { s.Encoder, s.rows = s.task.NewEncoder(s.rng), 0 }

func (s *sink) Add(row []value.Value) {
	if s.witness != nil {
		s.witness(s.rows, row)
	}
	s.rows++
	s.Encoder.Add(row)
}

func (s *sink) Finish(ctx context.Context) (err error) {
	s.answer.Payload, s.answer.Losses, err = s.Payload(ctx)
	return err
}
