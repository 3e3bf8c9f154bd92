package tilelog

import (
	"context"
	"fmt"
	"io"
	"io/fs"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/pawpaw-fa/pawpaw/internal/protocol/rpc"
)

const callTimeout = 30 * time.Second

var client = rpc.NewHTTPClient(2)

// IsURL reports whether a place is on the web, and not on this machine's disk.
func IsURL(place string) bool {
	return strings.HasPrefix(place, "https://") || strings.HasPrefix(place, "http://")
}

// Join returns the place of a file in a directory, or under a URL.
func Join(place, path string) string {
	if IsURL(place) {
		return strings.TrimSuffix(place, "/") + "/" + path
	}
	return filepath.Join(place, filepath.FromSlash(path))
}

// Fetch returns a file or what is at a URL. The error is fs.ErrNotExist if nothing is there.
func Fetch(ctx context.Context, place string, limit int64) ([]byte, error) {
	if IsURL(place) {
		status, body, err := call(ctx, http.MethodGet, place, "", limit)
		switch {
		case err != nil || status == http.StatusOK:
			return body, err
		case status == http.StatusNotFound:
			return nil, &fs.PathError{Op: "get", Path: place, Err: fs.ErrNotExist}
		}
		return nil, fmt.Errorf("%s answers %d %s", place, status, http.StatusText(status))
	}
	f, err := os.Open(place)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	return readAll(f, place, limit)
}

// call returns the body of a success or a conflict, and of no other answer.
func call(ctx context.Context, method, url, body string, limit int64) (status int, _ []byte, _ error) {
	ctx, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	req, err := http.NewRequestWithContext(ctx, method, url, strings.NewReader(body))
	if err != nil {
		return 0, nil, err
	}
	// A witness may have closed an idle connection, and a POST is not tried again.
	req.Close = method == http.MethodPost
	res, err := client.Do(req)
	if err != nil {
		return 0, nil, err
	}
	defer res.Body.Close()
	if res.StatusCode != http.StatusOK && res.StatusCode != http.StatusConflict {
		return res.StatusCode, nil, nil
	}
	content, err := readAll(res.Body, url, limit)
	return res.StatusCode, content, err
}

func readAll(r io.Reader, place string, limit int64) ([]byte, error) {
	content, err := io.ReadAll(io.LimitReader(r, limit+1))
	if int64(len(content)) > limit {
		return nil, fmt.Errorf("%s has over %d bytes", place, limit)
	}
	return content, err
}
