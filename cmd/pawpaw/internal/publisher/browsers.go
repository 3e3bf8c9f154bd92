package publisher

import (
	"encoding/base64"
	"fmt"
	"slices"
	"strings"

	"github.com/pawpaw-fa/pawpaw/internal/base/hint"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/statement"
	"github.com/pawpaw-fa/pawpaw/internal/server/cors"
)

// mlDSA44 is the first byte of such a key in a signed note.
const mlDSA44 = 6

// PinWarnings say why the TypeScript SDK would refuse the app's device.json. An app that is no web page may still ship it.
func (a App) PinWarnings() (warnings []string) {
	const refuse = "web pages and Node would refuse the app's device.json for "
	for _, address := range append(a.addresses(), a.Publisher.Mirror) {
		if err := cors.CheckAddress(address); err != nil && address != "" {
			warnings = append(warnings, fmt.Sprintf(refuse+"the address %.80q: %v", address, err))
		}
	}
	for _, witness := range a.Publisher.Witnesses {
		parts := strings.SplitN(witness, "+", 3)
		if key, _ := base64.StdEncoding.DecodeString(parts[2]); key[0] == mlDSA44 { // NewApp has checked its form
			warnings = append(warnings, fmt.Sprintf(refuse+"the witness %.80q: its key is ML-DSA, and they take only Ed25519", parts[0]))
		}
	}
	return warnings
}

// AddressWarnings say why the TypeScript SDK would refuse a statement.
func AddressWarnings(s statement.Statement) (warnings []string) {
	for _, address := range addressesIn(s) {
		if err := cors.CheckAddress(address); err != nil {
			warnings = append(warnings, fmt.Sprintf("web pages and Node refuse all of statement %d for the address %.80q: %v", s.Number, address, err))
		}
	}
	return warnings
}

// ProofWarnings are the AddressWarnings of the statement in a proof. Whether that is sound is for the server to say.
func (a App) ProofWarnings(proof []byte) []string {
	s, _ := a.verifier.Verify(proof)
	return AddressWarnings(s)
}

// checkNewAddresses lets through those that devices have already, or else the statement could be neither renewed nor moved away from them.
func (a App) checkNewAddresses(last, s statement.Statement) error {
	known := append(a.addresses(), addressesIn(last)...)
	for _, address := range addressesIn(s) {
		if err := cors.CheckAddress(address); err != nil && !slices.Contains(known, address) {
			return hint.With(fmt.Errorf("web pages and Node would refuse all of it for the address %.80q: %w", address, err),
				"write it plainly, as in https://fa.example.com or https://192.0.2.1:8443")
		}
	}
	return nil
}

func (a App) addresses() []string {
	if a.Relay != nil {
		return []string{a.Address, a.Relay.Address}
	}
	return []string{a.Address}
}

func addressesIn(s statement.Statement) (all []string) {
	for _, p := range s.Periods {
		all = slices.Concat(all, p.Addresses, p.Relays)
	}
	slices.Sort(all)
	return slices.Compact(all)
}
