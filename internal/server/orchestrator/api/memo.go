package api

import "sync"

// mostMemos is well above the queries that can be open at once.
const mostMemos = 4096

// A memo keeps something costly for each query. Hold its lock while using it.
type memo[T any] struct {
	sync.Mutex
	entries map[queryID]T
}

// A queryID is one query. Its name alone is not: another node may have deleted it, and stored a new one.
type queryID struct{ name, serial string }

func (m *memo[T]) put(id queryID, value T) {
	if m.entries == nil {
		m.entries = map[queryID]T{}
	}
	for other := range m.entries {
		if len(m.entries) < mostMemos {
			break
		}
		delete(m.entries, other)
	}
	m.entries[id] = value
}
