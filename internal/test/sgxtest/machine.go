package sgxtest

import (
	"crypto/sha256"
	"crypto/x509/pkix"
	"encoding/asn1"
	"encoding/binary"
	"encoding/hex"
	"slices"
	"time"

	"github.com/pawpaw-fa/pawpaw/internal/protocol/attest/sgx"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
	enclavev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/enclave/v1"
)

// Measurement is that of a new Machine's enclave.
var Measurement = sha256.Sum256([]byte("pawpaw test enclave"))

var (
	fmspc    = []byte{0x00, 0x90, 0x6e, 0xd5, 0x00, 0x00}
	qeSigner = sha256.Sum256([]byte("pawpaw test quoting enclave"))
)

// A Machine is a processor that runs one enclave. A test may change its fields before it quotes.
type Machine struct {
	// Chain is the PCK certificate, its authority and the root.
	Chain [3]Key
	// Enclave and QE are the reports of the enclave and the quoting enclave, apart from their data.
	Enclave, QE sgx.Report

	authority   *Authority
	attestation Key
}

// NewMachine returns a machine whose 16 components and PCE have the given versions, and are otherwise UpToDate.
func (a *Authority) NewMachine(svns ...int) *Machine {
	svns = slices.Concat(svns, slices.Repeat([]int{UpToDate}, 17-len(svns)))
	var tcb []sgx.Field
	for i, svn := range svns {
		tcb = append(tcb, field(svn, 2, i+1))
	}
	tcb = append(tcb, field(make([]byte, 16), 2, 18))
	pck := Named("Intel SGX PCK Certificate", false)
	pck.ExtraExtensions = []pkix.Extension{{Id: sgx.ExtensionOID, Value: pawtest.Must(asn1.Marshal([]sgx.Field{
		field(make([]byte, 16), 1), field(tcb, 2), field([]byte{0, 0}, 3), field(fmspc, 4), field(asn1.Enumerated(0), 5),
	}))}}
	m := &Machine{Chain: [3]Key{a.PCKAuthority.Issue(pck), a.PCKAuthority, a.Root}, authority: a, attestation: Key{}.Issue(Named("unused", false))}
	copy(m.Enclave[64:], Measurement[:])
	copy(m.QE[128:], qeSigner[:])
	// Both are initialised and 64-bit. The quoting enclave has the provisioning key, and is product 1.
	m.Enclave[48], m.QE[48], m.QE[256], m.QE[258] = 0x05, 0x15, 1, UpToDate
	return m
}

func field[T int | asn1.Enumerated | []byte | []sgx.Field](value T, arcs ...int) sgx.Field {
	return sgx.Field{ID: slices.Concat(sgx.ExtensionOID, arcs), Value: asn1.RawValue{FullBytes: pawtest.Must(asn1.Marshal(value))}}
}

// Debug turns the enclave's debug flag on.
func (m *Machine) Debug() *Machine {
	m.Enclave[48] |= 2
	return m
}

// Quote vouches for up to 64 bytes.
func (m *Machine) Quote(data []byte) []byte {
	le := binary.LittleEndian
	header := make([]byte, 48)
	copy(header, pawtest.Must(hex.DecodeString("030002000000000009000900939a7233f79c4ca9940a0db3957f0607")))
	enclave, qe := m.Enclave, m.QE
	key, auth := pawtest.Must(m.attestation.private.PublicKey.Bytes())[1:], make([]byte, 32)
	bound := sha256.Sum256(slices.Concat(key, auth))
	copy(enclave[320:], data)
	copy(qe[320:], bound[:])
	signed, chain := slices.Concat(header, enclave[:]), slices.Concat(m.Chain[0].PEM(), m.Chain[1].PEM(), m.Chain[2].PEM(), []byte{0})
	rest := slices.Concat(m.attestation.sign(signed), key, qe[:], m.Chain[0].sign(qe[:]),
		le.AppendUint16(nil, uint16(len(auth))), auth, le.AppendUint16(nil, 5), le.AppendUint32(nil, uint32(len(chain))), chain)
	return slices.Concat(signed, le.AppendUint32(nil, uint32(len(rest))), rest)
}

// Platform returns the product's own platform, with this machine in place of the hardware.
func (m *Machine) Platform(host enclavev1.HostServiceClient, now func() time.Time) *sgx.Platform {
	return &sgx.Platform{
		Measurement: [sha256.Size]byte(m.Enclave.Measurement()), Peers: m.authority.Policy(), Host: host, Now: now,
		GetQuote: func(data [sha256.Size]byte) ([]byte, error) { return m.Quote(data[:]), nil },
	}
}
