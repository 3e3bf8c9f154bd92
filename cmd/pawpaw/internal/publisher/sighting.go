package publisher

import (
	"context"
	"fmt"
	"time"

	"github.com/transparency-dev/formats/proof"
	"golang.org/x/mod/sumdb/tlog"

	"github.com/pawpaw-fa/pawpaw/cmd/pawpaw/internal/tilelog"
	"github.com/pawpaw-fa/pawpaw/internal/base/userfile"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/rpc"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/statement"
	devicev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/device/v1"
)

// A Sighting is a checkpoint of the log that somebody was shown.
type Sighting struct {
	where string
	// raw is the checkpoint, or the proof that holds it.
	raw  []byte
	tree tlog.Tree
	// entry is set for a proof of a statement, and log for a copy of the log.
	entry *Entry
	log   *tilelog.Log
}

// Sighted reads a proof or a checkpoint, from a file or a URL.
func (a App) Sighted(ctx context.Context, place string) (Sighting, error) {
	raw, err := tilelog.Fetch(ctx, place, statement.MaxProofBytes)
	if err != nil {
		return Sighting{}, userfile.Explain(err)
	}
	return a.sighting(place, raw)
}

// sighting asks for no quorum: the log's signature on two trees is proof enough against it.
func (a App) sighting(where string, raw []byte) (_ Sighting, err error) {
	s, checkpoint := Sighting{where: where, raw: raw}, raw
	if p := new(proof.TLogProof); p.Unmarshal(raw) == nil {
		checkpoint = p.Checkpoint
		if said, err := a.verifier.Open(p.ExtraData); err == nil {
			s.entry = &Entry{said, int64(p.Index), p.ExtraData}
		}
	}
	if s.tree, err = a.tree(checkpoint); err != nil {
		return Sighting{}, fmt.Errorf("%s: %w", where, err)
	}
	return s, nil
}

// sightedInCopy reads the checkpoint of another copy of the log.
func (a App) sightedInCopy(ctx context.Context, place string) (Sighting, error) {
	log, checkpoint, err := a.openLog(ctx, place)
	if err != nil {
		return Sighting{}, userfile.Explain(err)
	}
	return Sighting{where: place, raw: checkpoint, tree: log.Tree, log: log}, nil
}

// sightedAtServer asks for the list of runs, as any device may.
func (a App) sightedAtServer(ctx context.Context, address string) (Sighting, error) {
	if err := rpc.CheckAddress(address); err != nil {
		return Sighting{}, err
	}
	ctx, cancel := context.WithTimeout(ctx, 30*time.Second)
	defer cancel()
	client := devicev1.NewDeviceServiceClient(rpc.NewClient(rpc.NewHTTPClient(-1), address, "", rpc.MaxRunListBytes))
	list, err := client.ListRuns(ctx, &devicev1.ListRunsRequest{})
	if err != nil {
		return Sighting{}, fmt.Errorf("%s gives no list: %.200q", address, err.Error())
	}
	if n := len(list.GetStatement()); n == 0 || n > statement.MaxProofBytes {
		return Sighting{}, fmt.Errorf("%s gives devices no statement", address)
	}
	return a.sighting(address, list.GetStatement())
}
