package demo

import (
	"bytes"
	"fmt"
	"io"
	"net/http"
	"sync"

	"google.golang.org/protobuf/proto"

	"github.com/pawpaw-fa/pawpaw/internal/protocol/report"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/rpc"
	devicev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/device/v1"
)

// A tap looks at uploads as a curious operator would.
type tap struct {
	mu sync.Mutex
	// reports has each once, though a device may send it again.
	reports           map[report.ID]bool
	shortest, longest int
	sample            []byte
	searched, places  int
}

func (t *tap) watch(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path == devicev1.DeviceServiceUploadProcedure {
			// The handler reads on from where this stops, and so meets any error itself.
			body, _ := io.ReadAll(io.LimitReader(r.Body, rpc.MaxUploadBytes))
			r.Body = io.NopCloser(io.MultiReader(bytes.NewReader(body), r.Body))
			t.record(body)
		}
		next.ServeHTTP(w, r)
	})
}

func (t *tap) record(body []byte) {
	t.search(body)
	var upload devicev1.UploadRequest
	if proto.Unmarshal(body, &upload) != nil {
		return
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, r := range upload.GetReports() {
		size := len(r.GetSealed())
		if t.reports == nil {
			t.reports, t.sample, t.shortest = map[report.ID]bool{}, r.GetSealed(), size
		}
		t.reports[report.IDOf(r.GetSealed())] = true
		t.shortest, t.longest = min(t.shortest, size), max(t.longest, size)
	}
}

// firstReport returns the first that it has seen, if any.
func (t *tap) firstReport() []byte {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.sample
}

// forgetReports makes the next report the first.
func (t *tap) forgetReports() {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.reports, t.sample = nil, nil
}

// search counts the names of places in some bytes.
func (t *tap) search(content []byte) {
	found := bytes.Count(content, []byte(rarePlace))
	for _, city := range cities {
		found += bytes.Count(content, []byte(city.name))
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	t.searched, t.places = t.searched+len(content), t.places+found
}

func (t *tap) describe(out io.Writer) {
	t.mu.Lock()
	defer t.mu.Unlock()
	size := fmt.Sprintf("of %d to %d bytes", t.shortest, t.longest)
	if t.shortest == t.longest {
		size = fmt.Sprintf("each of exactly %d bytes", t.longest)
	}
	fmt.Fprintf(out, "4. What the server could see: %d reports, %s, with no device's identity. The first began:\n\n     %.40x...\n\n", len(t.reports), size, t.sample)
	fmt.Fprintf(out, "   A search of the uploads and the database before the release (%.1f MB) found the name of a place %d times.\n", float64(t.searched)/1e6, t.places)
}
