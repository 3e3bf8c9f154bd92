package store

import (
	"sync"

	"golang.org/x/sync/singleflight"
)

const memoSize = 4096

// A memo remembers look-ups, and makes each once however many wait for it.
type memo[T any] struct {
	flights singleflight.Group
	mu      sync.Mutex
	known   map[string]T
}

func (m *memo[T]) get(key string, look func() (T, error)) (T, error) {
	m.mu.Lock()
	v, ok := m.known[key]
	m.mu.Unlock()
	if ok {
		return v, nil
	}
	found, err, _ := m.flights.Do(key, func() (any, error) {
		v, err := look()
		if err == nil {
			m.mu.Lock()
			defer m.mu.Unlock()
			if m.known == nil || len(m.known) >= memoSize {
				m.known = map[string]T{}
			}
			m.known[key] = v
		}
		return v, err
	})
	v, _ = found.(T)
	return v, err
}

func (m *memo[T]) forget(key string) {
	m.mu.Lock()
	defer m.mu.Unlock()
	delete(m.known, key)
}
