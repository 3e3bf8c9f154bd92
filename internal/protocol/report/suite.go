package report

import (
	"crypto/ecdh"
	"crypto/hpke"
)

// Suite names a set of HPKE algorithms. A device's trust policy chooses it, and its data never does.
type Suite uint8

const (
	// SuiteX25519 is DHKEM(X25519, HKDF-SHA256), HKDF-SHA256 and AES-128-GCM.
	SuiteX25519 Suite = 1
	// SuiteHybrid is MLKEM768-X25519, HKDF-SHA256 and AES-256-GCM. A report stays
	// secret while either half of the KEM holds.
	SuiteHybrid Suite = 2
)

// Suites lists the suites in order. Every run has a key of each.
var Suites = [...]Suite{SuiteX25519, SuiteHybrid}

type algorithms struct {
	kem     hpke.KEM
	aead    hpke.AEAD
	encSize int
}

var algorithmsOf = [len(Suites)]algorithms{
	{hpke.DHKEM(ecdh.X25519()), hpke.AES128GCM(), 32},
	{hpke.MLKEM768X25519(), hpke.AES256GCM(), 1120},
}

func (s Suite) algorithms() *algorithms { return &algorithmsOf[s-1] }

// SuiteOf returns the suite by which to judge an untrusted report: the one that it names, or else the first.
func SuiteOf(sealed []byte) Suite {
	if len(sealed) >= headerSize && Suite(sealed[1]) == SuiteHybrid {
		return SuiteHybrid
	}
	return SuiteX25519
}
