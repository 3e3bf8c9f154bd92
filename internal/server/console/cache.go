package console

import (
	"context"
	"fmt"
	"slices"
	"sync"
	"time"

	"golang.org/x/sync/singleflight"

	"github.com/pawpaw-fa/pawpaw/internal/recipe/metric"
	"github.com/pawpaw-fa/pawpaw/internal/server/orchestrator/store"
)

// A cell takes about 100 bytes.
const cachedCells, cachedResults, cachedTrends, cachedFor = 1_500_000, 16, 8 * pageTiles, 5 * time.Minute

// A cache keeps what was last made from releases, so that sorting, paging and
// reloading do not decode them again. Whoever is signed in may read any of it.
type cache[T any] struct {
	// It holds up to most entries, and up to cachedCells cells if it can count them.
	most  int
	cells func(T) int

	loading singleflight.Group
	mu      sync.Mutex
	// entries has the oldest first.
	entries []cached[T]
}

type cached[T any] struct {
	key  string
	made T
}

func (c *cache[T]) get(ctx context.Context, key string, load func(context.Context) (T, error)) (T, error) {
	loaded, err, _ := c.loading.Do(key, func() (any, error) {
		if r, found := c.find(key); found {
			return r, nil
		}
		r, err := load(context.WithoutCancel(ctx)) // others may be waiting for it
		if err == nil {
			c.add(key, r)
		}
		return r, err
	})
	return loaded.(T), err
}

func (c *cache[T]) find(key string) (made T, found bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if i := slices.IndexFunc(c.entries, func(e cached[T]) bool { return e.key == key }); i >= 0 {
		return c.entries[i].made, true
	}
	return made, false
}

func (c *cache[T]) add(key string, r T) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.entries = append(c.entries, cached[T]{key, r})
	var cells int
	for i, e := range slices.Backward(c.entries) {
		if c.cells != nil {
			cells += c.cells(e.made)
		}
		if kept := len(c.entries) - i; kept > 1 && cells > cachedCells || kept > c.most {
			c.entries = slices.Delete(c.entries, 0, i+1)
			break
		}
	}
	time.AfterFunc(cachedFor, func() {
		c.mu.Lock()
		defer c.mu.Unlock()
		c.entries = slices.DeleteFunc(c.entries, func(e cached[T]) bool { return e.key == key })
	})
}

// version starts the keys of what is made from a query's result. A release never changes, so it counts those that
// have been made and have expired: the query's, and those of its profile, which can come later and add warnings.
func (c *console) version(ctx context.Context, s *summary) (version string, _ error) {
	names := []string{s.GetName()}
	if s.GetGuarantee().GetProfile() != nil {
		names = append(names, metric.ProfileName(s.GetName()))
	}
	for _, name := range names {
		q, err := c.api.Store.Summary(ctx, name, store.NoRuns)
		if err != nil {
			return "", err
		}
		for _, run := range q.Open {
			q.Releases += uint64(run.Releases)
		}
		version += fmt.Sprintln(name, q.Serial, q.Releases, q.Expired)
	}
	return version, nil
}
