package sandbox_test

import (
	"context"
	"errors"
	"fmt"
	"sort"
	"testing"
	"time"

	"github.com/pawpaw-fa/pawpaw/internal/client/sandbox"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/schema"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/value"
)

func TestCopyingRowsIsNotTimed(t *testing.T) {
	const limit = 250 * time.Millisecond
	box := newBox(t, sandbox.Limits{})
	box.SetTime(limit)
	box.Use(func(ctx context.Context, table schema.Table, add func([]value.Value) error) error {
		time.Sleep(limit + 10*time.Millisecond)
		return paris(3)(ctx, table, add)
	})
	wantAnswer(t, box, "SELECT count(*) FROM visits", "[[3]]")
	box.SetTime(10 * time.Millisecond)
	if _, err := box.Query(t.Context(), endless+"SELECT count(*) FROM n", []int{0}); !errors.Is(err, sandbox.ErrTime) {
		t.Errorf("got %v, want ErrTime", err)
	}
}

func TestEarlierQueriesDoNotDecideWhatFits(t *testing.T) {
	fits := func(n int, earlier ...string) bool {
		box := newBox(t, sandbox.Limits{Memory: 4 << 20})
		defer box.Close()
		box.Use(paris(20_000))
		for _, sql := range earlier {
			wantAnswer(t, box, sql, "[[20000]]")
		}
		_, err := box.Query(t.Context(), fmt.Sprintf("SELECT count(DISTINCT printf('%%2000d', value)) FROM generate_series(1, %d)", n), []int{0})
		if err != nil && !errors.Is(err, sandbox.ErrMemory) {
			t.Fatal(err)
		}
		return err == nil
	}
	most := sort.Search(2000, func(n int) bool { return !fits(n + 1) })
	if most < 100 || most == 2000 {
		t.Fatalf("%d values fit in a new sandbox", most)
	}
	for _, earlier := range [][]string{
		{"SELECT count(*) FROM visits", "SELECT count(*) FROM cities"},
		{"SELECT count(DISTINCT seconds) FROM visits WHERE city LIKE 'p%'"},
		{"SELECT 20000"},
	} {
		if !fits(most, earlier...) || fits(most+1, earlier...) {
			t.Errorf("after %q, the most that fits is no longer %d", earlier, most)
		}
	}
}
