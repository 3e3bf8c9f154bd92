package collateral

import (
	"encoding/hex"
	"encoding/json"
	"encoding/pem"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"

	attestv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/attest/v1"
)

// bundle is collateral in one file, with the field names of Intel's sgx_ql_qve_collateral_t as dcap-qvl writes them.
type bundle struct {
	TCBInfo      string `json:"tcb_info"`
	TCBSignature string `json:"tcb_info_signature"`
	TCBChain     string `json:"tcb_info_issuer_chain"`
	QEIdentity   string `json:"qe_identity"`
	QESignature  string `json:"qe_identity_signature"`
	QEChain      string `json:"qe_identity_issuer_chain"`
	RootCRL      string `json:"root_ca_crl"`
	PCKCRL       string `json:"pck_crl"`
}

// Read returns the collateral in a JSON file, or in a directory of Intel's responses.
func Read(path string) (*attestv1.Collateral, error) {
	if info, err := os.Stat(path); err == nil && info.IsDir() {
		return readDir(path)
	}
	content, err := readPart(path)
	if err != nil {
		return nil, err
	}
	c, err := Unmarshal(content)
	if err != nil {
		return nil, fmt.Errorf("%s is not SGX collateral: %w", path, err)
	}
	return c, nil
}

// Unmarshal reads the content of a JSON file.
func Unmarshal(content []byte) (c *attestv1.Collateral, err error) {
	var b bundle
	if err := json.Unmarshal(content, &b); err != nil {
		return nil, err
	}
	c = &attestv1.Collateral{RootCrl: listDER([]byte(b.RootCRL)), PckCrl: listDER([]byte(b.PCKCRL))}
	if c.TcbInfo, err = newDocument([]byte(b.TCBInfo), b.TCBSignature, []byte(b.TCBChain)); err != nil {
		return nil, fmt.Errorf("tcb_info: %w", err)
	}
	if c.QeIdentity, err = newDocument([]byte(b.QEIdentity), b.QESignature, []byte(b.QEChain)); err != nil {
		return nil, fmt.Errorf("qe_identity: %w", err)
	}
	return c, nil
}

// Marshal is the inverse of Unmarshal.
func Marshal(c *attestv1.Collateral) ([]byte, error) {
	chain := func(d *attestv1.SignedDocument) string {
		return string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: d.GetSigner()}))
	}
	tcb, qe := c.GetTcbInfo(), c.GetQeIdentity()
	return json.MarshalIndent(bundle{
		TCBInfo: string(tcb.GetBody()), TCBSignature: hex.EncodeToString(tcb.GetSignature()), TCBChain: chain(tcb),
		QEIdentity: string(qe.GetBody()), QESignature: hex.EncodeToString(qe.GetSignature()), QEChain: chain(qe),
		RootCRL: hex.EncodeToString(c.GetRootCrl()), PCKCRL: hex.EncodeToString(c.GetPckCrl()),
	}, "", "  ")
}

func readDir(dir string) (*attestv1.Collateral, error) {
	var failure error
	read := func(name string, needed bool) []byte {
		content, err := readPart(filepath.Join(dir, name))
		if failure == nil && (needed || !errors.Is(err, fs.ErrNotExist)) {
			failure = err
		}
		return content
	}
	document := func(file, name string, chain []byte) *attestv1.SignedDocument {
		d, err := fromResponse(name, read(file, true), chain)
		if failure == nil && err != nil {
			failure = fmt.Errorf("%s: %w", filepath.Join(dir, file), err)
		}
		return d
	}
	tcbChain, qeChain := read("tcb_info_issuer_chain.pem", true), read("qe_identity_issuer_chain.pem", false)
	if qeChain == nil {
		qeChain = tcbChain
	}
	c := &attestv1.Collateral{
		TcbInfo: document("tcb_info.json", "tcbInfo", tcbChain), QeIdentity: document("qe_identity.json", "enclaveIdentity", qeChain),
		RootCrl: listDER(read("root_ca.crl", false)), PckCrl: listDER(read("pck.crl", false)),
	}
	return c, failure
}

func readPart(path string) ([]byte, error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	return readBounded(path, f)
}

func readBounded(what string, r io.Reader) ([]byte, error) {
	content, err := io.ReadAll(io.LimitReader(r, maxPartBytes+1))
	if len(content) > maxPartBytes {
		return nil, fmt.Errorf("%s is too large to be collateral", what)
	}
	return content, err
}
