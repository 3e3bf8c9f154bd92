package tilelog

import (
	"bytes"
	"crypto/rand"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	cosignature "github.com/transparency-dev/formats/note"
	"golang.org/x/mod/sumdb/note"
	"golang.org/x/mod/sumdb/tlog"

	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
)

func entry(i int64) []byte { return fmt.Appendf(nil, "entry %d", i) }

func newKey(name string) (secret, public string) {
	secret, public, err := note.GenerateKey(rand.Reader, name)
	return pawtest.Must(secret, err), public
}

// root is the Merkle Tree Hash of RFC 6962, section 2.1.
func root(hashes []tlog.Hash) tlog.Hash {
	if len(hashes) == 1 {
		return hashes[0]
	}
	k := 1
	for 2*k < len(hashes) {
		k *= 2
	}
	return tlog.NodeHash(root(hashes[:k]), root(hashes[k:]))
}

// specified returns the files of a log of n entries, straight from the text of C2SP tlog-tiles.
func specified(n int64) (map[string][]byte, tlog.Tree) {
	files := map[string][]byte{}
	name := func(level string, i, total int) string {
		if i/256 < total/256 {
			return fmt.Sprintf("tile/%s/%03d", level, i/256)
		}
		return fmt.Sprintf("tile/%s/%03d.p/%d", level, i/256, total%256)
	}
	var hashes []tlog.Hash
	for i := range n {
		path := name("entries", int(i), int(n))
		files[path] = append(append(files[path], 0, byte(len(entry(i)))), entry(i)...)
		hashes = append(hashes, tlog.RecordHash(entry(i)))
	}
	tree := tlog.Tree{N: n, Hash: root(hashes)}
	for level := 0; len(hashes) > 0; level++ {
		var above []tlog.Hash
		for i, hash := range hashes {
			path := name(fmt.Sprint(level), i, len(hashes))
			if files[path] = append(files[path], hash[:]...); i%256 == 255 {
				above = append(above, root(hashes[i-255:i+1]))
			}
		}
		hashes = above
	}
	return files, tree
}

func lay(t testing.TB, n int64) *Log {
	dir := t.TempDir()
	if n == 0 {
		return Open(dir, tlog.Tree{})
	}
	files, tree := specified(n)
	for path, content := range files {
		pawtest.OK(t, os.MkdirAll(filepath.Dir(Join(dir, path)), 0o755))
		pawtest.OK(t, os.WriteFile(Join(dir, path), content, 0o600))
	}
	return Open(dir, tree)
}

func TestAppendWritesTheFilesOfTheSpecification(t *testing.T) {
	secret, _ := newKey("log.example")
	starts := []int64{0, 254}
	if pawtest.SlowWanted() {
		starts = append(starts, 65_534)
	}
	for _, start := range starts {
		log := lay(t, start)
		for n := start + 1; n <= start+3; n++ {
			checkpoint := pawtest.Must(log.Append(t.Context(), entry(n-1), pawtest.Must(note.NewSigner(secret))))
			files, tree := specified(n)
			if want := fmt.Sprintf("log.example\n%d\n%s\n\n— log.example ", n, tree.Hash); log.Tree != tree || !strings.HasPrefix(string(checkpoint), want) {
				t.Fatalf("the checkpoint is %s, want %s", checkpoint, want)
			}
			files[CheckpointFile] = checkpoint
			for path, want := range files {
				if got, err := os.ReadFile(Join(log.place, path)); !bytes.Equal(got, want) {
					t.Fatalf("with %d entries, %s is wrong (%v)", n, path, err)
				}
			}
		}
	}
	if got := pathOf(tlog.Tile{H: height, L: bundleLevel, N: 1234067, W: 5}); got != "tile/entries/x001/x234/067.p/5" {
		t.Errorf("the specification's example is at %s", got)
	}
}

func TestALogIsReadOverHTTPEvenWithoutItsPartialTiles(t *testing.T) {
	files, tree := specified(300)
	grown := lay(t, 600)
	server := httptest.NewServer(http.FileServer(http.Dir(grown.place)))
	defer server.Close()
	// The tile above the full ones is still partial, so the log must keep its earlier widths.
	pawtest.OK(t, Write(grown.place, "tile/1/000.p/1", files["tile/1/000.p/1"]))

	log, next := Open(server.URL+"/", tree), int64(0)
	pawtest.OK(t, log.Each(t.Context(), func(index int64, got []byte) error {
		if next++; index != next-1 || !bytes.Equal(got, entry(index)) {
			t.Fatalf("entry %d is %q", index, got)
		}
		return nil
	}))
	if found, absent := pawtest.Must(log.Find(t.Context(), entry(7))), pawtest.Must(log.Find(t.Context(), entry(300))); next != 300 || found != 7 || absent != -1 {
		t.Errorf("read %d entries, and found %d and %d", next, found, absent)
	}
	pawtest.OK(t, tlog.CheckRecord(pawtest.Must(log.ProveEntry(t.Context(), 7)), tree.N, tree.Hash, 7, tlog.RecordHash(entry(7))))
}

func TestAnyChangedFileIsNoticed(t *testing.T) {
	log := lay(t, 259)
	files, _ := specified(259)
	for path, content := range files {
		flipped := slices.Clone(content)
		flipped[len(flipped)-1] ^= 1
		for _, changed := range [][]byte{flipped, content[:len(content)-1], append(slices.Clone(content), 0, 0), nil} {
			pawtest.OK(t, os.WriteFile(Join(log.place, path), changed, 0o600))
			if Open(log.place, log.Tree).Each(t.Context(), func(int64, []byte) error { return nil }) == nil {
				t.Errorf("%s passes with %d bytes", path, len(changed))
			}
		}
		pawtest.OK(t, os.WriteFile(Join(log.place, path), content, 0o600))
	}
}

func TestAWitnessCannotKeepTheCommandBusyOrAddToTheCheckpoint(t *testing.T) {
	secret, public := newKey("log.example")
	log := lay(t, 9)
	checkpoint := pawtest.Must(log.Append(t.Context(), entry(9), pawtest.Must(note.NewSigner(secret))))
	for want, answer := range map[string]func(calls int) (int, string){
		"keeps changing":         func(calls int) (int, string) { return 409, fmt.Sprintln(calls) },
		"does not extend":        func(int) (int, string) { return 409, "11\n" },
		"409 with no size":       func(int) (int, string) { return 409, "\x1b[2J" },
		"does not know the log":  func(int) (int, string) { return 404, "" },
		"not a true cosignature": func(int) (int, string) { return 200, "— other.example AAAAAAAA\n" },
		"has over":               func(int) (int, string) { return 200, strings.Repeat("x", MaxCheckpointBytes) },
	} {
		calls := make(chan struct{}, 100)
		server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
			calls <- struct{}{}
			status, body := answer(len(calls))
			w.WriteHeader(status)
			fmt.Fprint(w, body)
		}))
		_, err := log.Cosign(t.Context(), server.URL, checkpoint, pawtest.Must(note.NewVerifier(public)), nil)
		server.Close()
		pawtest.WantError(t, err, want)
	}
}

func FuzzBundle(f *testing.F) {
	f.Add(encodeBundle([][]byte{entry(0), nil, entry(2)}))
	f.Add([]byte{0xff, 0xff, 1})
	f.Add(make([]byte, 2*width+2))
	f.Fuzz(func(t *testing.T, content []byte) {
		if entries, ok := parseBundle(content); ok && (len(entries) > width || !bytes.Equal(encodeBundle(entries), content)) {
			t.Errorf("%d entries do not encode back", len(entries))
		}
	})
}

func FuzzTiles(f *testing.F) {
	log := lay(f, 3)
	files, _ := specified(3)
	const tile, bundle = "tile/0/000.p/3", "tile/entries/000.p/3"
	f.Add(files[tile], files[bundle])
	f.Add(make([]byte, width*tlog.HashSize), make([]byte, 2*width))
	f.Fuzz(func(t *testing.T, hashes, entries []byte) {
		pawtest.OK(t, os.WriteFile(Join(log.place, tile), hashes, 0o600))
		pawtest.OK(t, os.WriteFile(Join(log.place, bundle), entries, 0o600))
		_ = Open(log.place, log.Tree).Each(t.Context(), func(index int64, got []byte) error {
			if !bytes.Equal(got, entry(index)) {
				t.Errorf("entry %d passes as %q", index, got)
			}
			return nil
		})
	})
}

func FuzzWitnessAnswer(f *testing.F) {
	logSecret, logPublic := newKey("log.example")
	secret, public := newKey("witness.example")
	text := "log.example\n1\n" + tlog.RecordHash(nil).String() + "\n"
	logKey, witness := pawtest.Must(note.NewVerifier(logPublic)), pawtest.Must(cosignature.NewVerifierForCosignatureV1(public))
	own := pawtest.Must(note.Open(pawtest.Must(note.Sign(&note.Note{Text: text}, pawtest.Must(note.NewSigner(logSecret)))), note.VerifierList(logKey)))
	line := pawtest.Must(note.Sign(&note.Note{Text: text}, pawtest.Must(cosignature.NewSignerForCosignatureV1(secret))))[len(text)+1:]
	f.Add(line)
	f.Add(slices.Concat([]byte("more text\n\n"), line))
	f.Add(slices.Concat(line, []byte("— other.example AAAAAAAA\n")))
	f.Add([]byte("12\n"))
	f.Fuzz(func(t *testing.T, answer []byte) {
		if size, ok := parseSize(answer); ok && (size < 0 || fmt.Sprintln(size) != string(answer)) {
			t.Errorf("%q passes as %d", answer, size)
		}
		if cosigned, err := addCosignatures(own, answer, []note.Verifier{witness}); err == nil {
			if n, err := note.Open(cosigned, note.VerifierList(logKey, witness)); err != nil || n.Text != text || len(n.Sigs) != 2 || len(n.UnverifiedSigs) > 0 {
				t.Errorf("the checkpoint becomes %q (%v)", cosigned, err)
			}
		}
	})
}
