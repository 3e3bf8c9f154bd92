package console

import (
	"context"
	"slices"
	"sync"
	"time"

	"golang.org/x/sync/singleflight"

	analystv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/analyst/v1"
)

// A cell takes about 100 bytes.
const cachedCells, cachedResults, cachedFor = 1_500_000, 16, 5 * time.Minute

// results keeps the results last read, so that sorting and paging do not decode
// them again. Whoever is signed in may read any of them. Its zero value is empty.
type results struct {
	loading singleflight.Group
	mu      sync.Mutex
	// entries has the oldest first.
	entries []cached
}

type cached struct {
	key    string
	result *analystv1.Result
}

func (c *results) get(ctx context.Context, key string, load func(context.Context) (*analystv1.Result, error)) (*analystv1.Result, error) {
	loaded, err, _ := c.loading.Do(key, func() (any, error) {
		if r := c.find(key); r != nil {
			return r, nil
		}
		r, err := load(context.WithoutCancel(ctx)) // others may be waiting for it
		if err == nil {
			c.add(key, r)
		}
		return r, err
	})
	return loaded.(*analystv1.Result), err
}

func (c *results) find(key string) *analystv1.Result {
	c.mu.Lock()
	defer c.mu.Unlock()
	if i := slices.IndexFunc(c.entries, func(e cached) bool { return e.key == key }); i >= 0 {
		return c.entries[i].result
	}
	return nil
}

func (c *results) add(key string, r *analystv1.Result) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.entries = append(c.entries, cached{key, r})
	var cells int
	for i, e := range slices.Backward(c.entries) {
		cells += len(e.result.GetRows()) * (len(e.result.GetDimensions()) + len(e.result.GetEstimates()))
		if kept := len(c.entries) - i; kept > 1 && cells > cachedCells || kept > cachedResults {
			c.entries = slices.Delete(c.entries, 0, i+1)
			break
		}
	}
	time.AfterFunc(cachedFor, func() {
		c.mu.Lock()
		defer c.mu.Unlock()
		c.entries = slices.DeleteFunc(c.entries, func(e cached) bool { return e.key == key })
	})
}
