package console

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"

	"github.com/dustin/go-humanize"
)

const maxSampleFiles, maxParts = 8, 64

// An upload is a file that a form sent. It stays in memory, and never reaches a disk.
type upload struct {
	name    string
	content []byte
}

// readUploads fills v.PostForm, and returns the files if they fit in room bytes.
// It reads on past those that do not, since a browser shows no answer until it has sent everything.
func (v *visit) readUploads(room int64) (files []upload, fitted bool, err error) {
	const mostDiscarded = 256 << 20
	v.Body, v.PostForm = http.MaxBytesReader(v.w, v.Body, room+mostDiscarded), url.Values{}
	parts, err := v.MultipartReader()
	if err != nil {
		return nil, false, unreadable(err)
	}
	formRoom := int64(maxForm)
	for range maxParts {
		part, err := parts.NextPart()
		if _, huge := errors.AsType[*http.MaxBytesError](err); huge || err == io.EOF { //nolint:errorlint // a wrapped EOF is a form cut short
			return files, room >= 0, nil
		} else if err != nil {
			return nil, false, unreadable(err)
		}
		left := &formRoom
		if part.FileName() != "" {
			left = &room
		}
		content, err := io.ReadAll(io.LimitReader(part, *left+1))
		if *left -= int64(len(content)); err != nil || formRoom < 0 {
			return nil, false, unreadable(cmp.Or(err, errors.New("its fields are too long")))
		}
		if part.FileName() == "" {
			v.PostForm.Add(part.FormName(), string(content))
		} else {
			files = append(files, upload{part.FileName(), content})
		}
	}
	return nil, false, unreadable(errors.New("it has too many parts"))
}

func unreadable(err error) error {
	return refusal{http.StatusBadRequest, "The form cannot be read: " + err.Error()}
}

func (c *console) tooLarge() string {
	return fmt.Sprintf("A sample may have %s in all.\nhint: upload fewer devices' rows, or run `pawpaw simulate`, which has no such limit", humanize.IBytes(uint64(c.DryRunBytes)))
}
