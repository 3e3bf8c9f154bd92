package statementtest

import (
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/transparency-dev/formats/log"
	cosignature "github.com/transparency-dev/formats/note"
	"golang.org/x/mod/sumdb/note"
	"golang.org/x/mod/sumdb/tlog"

	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
)

// A Witness serves C2SP tlog-witness on loopback until the test ends. It cosigns one log, as long as that only grows.
type Witness struct {
	// Key is what an app pins.
	Key, URL string
	// Down makes it answer 503.
	Down atomic.Bool

	signer note.Signer
	log    note.Verifier
	mu     sync.Mutex
	seen   tlog.Tree
}

// StartWitness takes the public key of the log to follow.
func StartWitness(t testing.TB, name, logKey string) *Witness {
	secret, public := newKey(name)
	w := &Witness{
		Key:    pawtest.Must(cosignature.VKeyToCosignatureV1(public)),
		signer: pawtest.Must(cosignature.NewSignerForCosignatureV1(secret)), log: pawtest.Must(note.NewVerifier(logKey)),
	}
	mux := http.NewServeMux()
	mux.HandleFunc("POST /add-checkpoint", func(rw http.ResponseWriter, r *http.Request) {
		request, _ := io.ReadAll(r.Body) // one that is cut short does not parse
		status, answer := w.add(string(request))
		if status == http.StatusConflict {
			rw.Header().Set("Content-Type", "text/x.tlog.size")
		}
		rw.WriteHeader(status)
		fmt.Fprint(rw, answer)
	})
	server := httptest.NewServer(mux)
	t.Cleanup(server.Close)
	w.URL = server.URL
	return w
}

// Forget makes it cosign whatever it is shown next, as a corrupt witness would.
func (w *Witness) Forget() {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.seen = tlog.Tree{}
}

func (w *Witness) add(request string) (status int, answer string) {
	if w.Down.Load() {
		return http.StatusServiceUnavailable, ""
	}
	head, signed, _ := strings.Cut(request, "\n\n")
	lines := strings.Split(head, "\n")
	c, _, n, err := log.ParseCheckpoint([]byte(signed), w.log.Name(), w.log)
	if err != nil {
		return http.StatusForbidden, ""
	}
	var old int64
	if _, err := fmt.Sscanf(lines[0], "old %d", &old); err != nil || old > int64(c.Size) {
		return http.StatusBadRequest, ""
	}
	var proof tlog.TreeProof
	for _, line := range lines[1:] {
		hash, err := tlog.ParseHash(line)
		if err != nil {
			return http.StatusBadRequest, ""
		}
		proof = append(proof, hash)
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	tree := tlog.Tree{N: int64(c.Size), Hash: tlog.Hash(c.Hash)}
	switch {
	case old != w.seen.N || old == tree.N && tree != w.seen:
		return http.StatusConflict, fmt.Sprintln(w.seen.N)
	case old == 0 && len(proof) > 0 || old > 0 && tlog.CheckTree(proof, tree.N, tree.Hash, old, w.seen.Hash) != nil:
		return http.StatusUnprocessableEntity, ""
	}
	w.seen = tree
	return http.StatusOK, strings.TrimPrefix(string(pawtest.Must(note.Sign(&note.Note{Text: n.Text}, w.signer))), n.Text+"\n")
}
