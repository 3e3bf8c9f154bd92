package group

import (
	"crypto/sha256"
	"errors"
	"testing"

	"github.com/pawpaw-fa/pawpaw/internal/protocol/attest"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/attest/simulated"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
	attestv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/attest/v1"
)

type relayAway struct{ attest.Platform }

func (relayAway) Quote([sha256.Size]byte) (*attestv1.Evidence, error) {
	return nil, errors.New("the relay is away")
}

func TestACertificateIsRenewedHourlyAndKeptIfThatFails(t *testing.T) {
	platform := pawtest.Must(simulated.New())
	self := pawtest.Must(newIdentity(relayAway{platform}))
	_, err := self.certificate()
	pawtest.WantError(t, err, "the relay is away")

	self.platform = platform
	first := pawtest.Must(self.certificate())
	self.platform, self.quoted = relayAway{platform}, self.quoted.Add(-requoteEvery)
	if pawtest.Must(self.certificate()) != first {
		t.Error("the certificate was not kept")
	}
	self.platform, self.quoted = platform, self.quoted.Add(-requoteEvery)
	if pawtest.Must(self.certificate()) == first {
		t.Error("the certificate was not renewed")
	}
}
