package publisher

import (
	"cmp"
	"errors"
	"fmt"

	"github.com/pawpaw-fa/pawpaw/device"
	"github.com/pawpaw-fa/pawpaw/internal/base/hint"
	"github.com/pawpaw-fa/pawpaw/internal/base/userfile"
	"github.com/pawpaw-fa/pawpaw/internal/client/wire"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/rpc"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/statement"
	analystv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/analyst/v1"
)

// An App is a device.json that pins a publisher.
type App struct {
	device.Server
	verifier *statement.Verifier
}

// LoadApp reads a file that `pawpaw statement pin` wrote.
func LoadApp(path string) (App, error) {
	server, err := device.LoadServer(path)
	if err != nil {
		return App{}, userfile.Explain(err)
	}
	app, err := NewApp(server)
	if err != nil {
		return App{}, hint.With(fmt.Errorf("%s: %w", path, err), "use the app's device.json, which `pawpaw statement pin` writes")
	}
	return app, nil
}

// NewApp checks what a device.json pins.
func NewApp(server device.Server) (App, error) {
	p := server.Publisher
	if p == nil {
		return App{}, errors.New("it pins no publisher")
	}
	verifier, err := statement.NewVerifier(p.Key, p.Log, p.Witnesses, p.Quorum)
	return App{server, verifier}, err
}

// Pin returns a server's device.json with a publisher, whose keys are in a file: a PublicFile, or an
// earlier app's device.json. Whatever is set in changes takes the place of what that file has.
func Pin(server device.Server, keysFile string, changes device.Publisher) (App, error) {
	keys, err := device.LoadServer(keysFile)
	if err == nil && keys.Publisher == nil {
		err = fmt.Errorf("%s has no publisher's keys", keysFile)
	}
	if err != nil {
		return App{}, hint.With(userfile.Explain(err), "name the "+PublicFile+" that `pawpaw statement keys` wrote")
	}
	p := *keys.Publisher
	if len(changes.Witnesses) > 0 {
		p.Witnesses, p.Quorum = changes.Witnesses, len(changes.Witnesses)/2+1
	}
	p.Log, p.Quorum = cmp.Or(changes.Log, p.Log), cmp.Or(changes.Quorum, p.Quorum)
	p.Mirror, p.MinNumber = cmp.Or(changes.Mirror, p.Mirror), cmp.Or(changes.MinNumber, p.MinNumber)
	if len(p.Witnesses) == 0 {
		return App{}, hint.With(errors.New("an app needs at least one witness"), "add --witness with the public key of each")
	}
	if p.Mirror != "" && rpc.CheckAddress(p.Mirror) != nil {
		return App{}, hint.With(fmt.Errorf("the mirror %q is not an https URL", p.Mirror), "give the URL at which the log's "+ProofFile+" will be")
	}
	if err := cmp.Or(rpc.CheckAddress(server.Address), server.Trust.Check()); err != nil {
		return App{}, hint.With(err, "start from the device.json that `pawpaw serve` wrote")
	}
	if server.Relay != nil && wire.SameHost(p.Mirror, server.Address) {
		return App{}, hint.With(errMirrorOnServer, "serve the log from another party's host")
	}
	server.Publisher = &p
	return NewApp(server)
}

var errMirrorOnServer = errors.New("the mirror is on the server, which would see the address that the relay hides")

// Publication asks a server to give devices a proof, once it has checked it as this app will.
func (a App) Publication(proof []byte, newPublisher bool) *analystv1.PublishStatementRequest {
	p := a.Publisher
	return &analystv1.PublishStatementRequest{
		Proof: proof, PublisherKey: p.Key, LogKey: p.Log, Witnesses: p.Witnesses, Quorum: uint32(p.Quorum), MinNumber: p.MinNumber, NewPublisher: newPublisher,
	}
}
