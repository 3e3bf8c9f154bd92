package tilelog

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strconv"
	"strings"

	"golang.org/x/mod/sumdb/note"
)

// ErrForked says that a witness has cosigned a log of this name which this one does not extend.
var ErrForked = errors.New("it has cosigned a version of the log that this one does not extend")

// Cosign asks the witness at a URL to cosign the log's checkpoint, and returns that with the cosignature added.
// It takes none by a key that is not one of witnesses.
func (l *Log) Cosign(ctx context.Context, witness string, checkpoint []byte, logKey note.Verifier, witnesses []note.Verifier) ([]byte, error) {
	own, err := note.Open(checkpoint, note.VerifierList(logKey))
	if err != nil {
		return nil, err
	}
	// Witnesses bound the size of a request, so it has no cosignatures.
	bare, err := note.Sign(&note.Note{Text: own.Text, Sigs: own.Sigs})
	if err != nil {
		return nil, err
	}
	lines, err := l.addCheckpoint(ctx, Join(witness, "add-checkpoint"), bare)
	if err != nil {
		return nil, err
	}
	return addCosignatures(own, lines, witnesses)
}

// addCosignatures replaces any earlier ones by the same keys.
func addCosignatures(checkpoint *note.Note, lines []byte, witnesses []note.Verifier) ([]byte, error) {
	cosigned, err := note.Open(append([]byte(checkpoint.Text+"\n"), lines...), note.VerifierList(witnesses...))
	if err != nil {
		return nil, errors.New("its answer is not a true cosignature by a witness that the app pins")
	}
	return note.Sign(&note.Note{Text: checkpoint.Text, Sigs: slices.Concat(checkpoint.Sigs, cosigned.Sigs, slices.DeleteFunc(slices.Clone(checkpoint.UnverifiedSigs), func(old note.Signature) bool {
		return slices.ContainsFunc(cosigned.Sigs, func(s note.Signature) bool { return s.Name == old.Name && s.Hash == old.Hash })
	}))})
}

// addCheckpoint keeps no record of a witness. It starts from size zero, and the witness answers with the size that it has seen.
func (l *Log) addCheckpoint(ctx context.Context, url string, checkpoint []byte) ([]byte, error) {
	// Anyone may bring a witness up to date in between, so one correction may not be the last.
	for old, tries := int64(0), 0; tries < 4; tries++ {
		_, proof, err := l.Prefix(ctx, old)
		if err != nil {
			return nil, err
		}
		request := fmt.Appendf(nil, "old %d\n", old)
		for _, hash := range proof {
			request = fmt.Appendln(request, hash)
		}
		status, body, err := call(ctx, http.MethodPost, url, string(request)+"\n"+string(checkpoint), MaxCheckpointBytes/4)
		switch {
		case err != nil || status == http.StatusOK:
			return body, err
		case status == http.StatusNotFound || status == http.StatusForbidden:
			return nil, fmt.Errorf("it answers %d, so it does not know the log's key or is no witness", status)
		case status == http.StatusUnprocessableEntity:
			return nil, ErrForked
		case status != http.StatusConflict:
			return nil, fmt.Errorf("it answers %d %s", status, http.StatusText(status))
		}
		seen, ok := parseSize(body)
		if !ok && old != l.Tree.N {
			return nil, errors.New("it answers 409 with no size")
		} else if !ok || seen == old || seen > l.Tree.N {
			return nil, ErrForked
		}
		old = seen
	}
	return nil, errors.New("it keeps changing the size that it has seen")
}

func parseSize(body []byte) (size int64, ok bool) {
	size, err := strconv.ParseInt(strings.TrimSuffix(string(body), "\n"), 10, 64)
	return size, err == nil && size >= 0 && string(body) == fmt.Sprintln(size)
}
