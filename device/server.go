package device

import (
	"fmt"

	"github.com/pawpaw-fa/pawpaw/internal/base/configfile"
	"github.com/pawpaw-fa/pawpaw/trust"
)

// Server is the content of the device.json that `pawpaw serve` writes. It must
// ship with the app: a server that could change it could choose what is trusted.
type Server struct {
	// Version is the file's version. Open ignores it.
	Version int `json:"version"`
	// Address is an https URL, or an http one on loopback.
	Address string `json:"address"`
	// Credential is shared by all devices. It is used only to get tokens.
	Credential string `json:"credential,omitempty"`
	// IssuerKey pins the key that tokens are made with.
	IssuerKey string       `json:"issuerKey"`
	Trust     trust.Policy `json:"trust"`
	// Relay, if set, carries every call, so that the server never sees the device's address.
	Relay *Relay `json:"relay,omitempty"`
	// Publisher, if set, says in signed statements which addresses, keys and measurements to use.
	// Without it, those above are pinned for as long as the app is installed.
	Publisher *Publisher `json:"publisher,omitempty"`
}

// A Relay passes on Oblivious HTTP. It hides nothing if the server's operator runs it.
type Relay struct {
	Address string `json:"address"`
	// GatewayKey pins the key that calls are sealed to: a key configuration of RFC 9458, in hexadecimal.
	GatewayKey string `json:"gatewayKey"`
}

// A Publisher may change what an installed app uses, but only in public. Its keys are written as in signed notes.
type Publisher struct {
	// Key signs statements. It is kept off the server.
	Key string `json:"key"`
	// Log is the key of the transparency log that must hold a statement.
	Log string `json:"log"`
	// Quorum is how many of Witnesses must have cosigned the log. It is over half of them.
	Witnesses []string `json:"witnesses"`
	Quorum    int      `json:"quorum"`
	// Mirror is the URL of a file with the newest statement, for when the server is gone or withholds it.
	Mirror string `json:"mirror,omitempty"`
	// MinNumber is the oldest statement that a new installation takes.
	MinNumber uint64 `json:"minNumber,omitempty"`
}

// ParseServer reads the content of a device.json.
func ParseServer(content []byte) (Server, error) {
	s, err := configfile.Parse[Server](content)
	if err != nil {
		return s, fmt.Errorf("not a device.json: %w", err)
	}
	return s, nil
}

// LoadServer reads a device.json.
func LoadServer(path string) (Server, error) {
	content, err := configfile.ReadFile(path)
	if err != nil {
		return Server{}, err
	}
	s, err := ParseServer(content)
	if err != nil {
		return s, fmt.Errorf("%s is %w", path, err)
	}
	return s, nil
}
