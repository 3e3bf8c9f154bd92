package main

import (
	"bytes"
	"debug/elf"
	"encoding/binary"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"connectrpc.com/connect/v2/connecthttp"
	"github.com/rogpeppe/go-internal/testscript"

	"github.com/pawpaw-fa/pawpaw/internal/enclave"
	"github.com/pawpaw-fa/pawpaw/internal/enclave/keeper"
	"github.com/pawpaw-fa/pawpaw/internal/server/collateral"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
	"github.com/pawpaw-fa/pawpaw/internal/test/sgxtest"
)

// program returns the least of an ELF file that has a section .oeinfo.
func program(info []byte) []byte {
	const names, headerSize = "\x00.shstrtab\x00.oeinfo\x00", 64
	header := elf.Header64{Version: 1, Shoff: uint64(headerSize + len(names) + len(info)), Ehsize: headerSize, Shentsize: 64, Shnum: 3, Shstrndx: 1}
	copy(header.Ident[:], elf.ELFMAG+"\x02\x01\x01")
	file := slices.Concat(pawtest.Must(binary.Append(nil, binary.LittleEndian, header)), []byte(names), info)
	return pawtest.Must(binary.Append(file, binary.LittleEndian, []elf.Section64{
		{},
		{Name: 1, Type: uint32(elf.SHT_STRTAB), Off: headerSize, Size: uint64(len(names))},
		{Name: 11, Type: uint32(elf.SHT_PROGBITS), Off: uint64(headerSize + len(names)), Size: uint64(len(info))},
	}))
}

// signedInfo follows Open Enclave's layout, with a SIGSTRUCT at 144 whose measurement is all 0xab.
func signedInfo(attributes byte) []byte {
	info := make([]byte, 2064)
	s := info[144:]
	copy(s, []byte{6, 0, 0, 0, 0xe1, 0, 0, 0, 0, 0, 1, 0})
	copy(s[24:], []byte{1, 1, 0, 0, 0x60, 0, 0, 0, 0x60, 0, 0, 0, 1})
	s[928] = attributes
	copy(s[960:], bytes.Repeat([]byte{0xab}, 32))
	return info
}

func TestAttest(t *testing.T) {
	a := sgxtest.NewAuthority()
	machine, mux := a.NewMachine(), http.NewServeMux()
	connecthttp.Mount(mux, enclave.New(machine.Platform(nil, time.Now), keeper.NewLocal(keeper.Memory{})).Server())
	server, pccs := httptest.NewServer(mux), a.StartPCCS(t, time.Now)
	t.Cleanup(server.Close)
	quote := machine.Quote(nil)
	files := map[string][]byte{
		"quote.bin": quote, "debug.bin": a.NewMachine().Debug().Quote(nil), "old.bin": a.NewMachine(sgxtest.OutOfDate).Quote(nil),
		"wrapped.bin":     append(binary.LittleEndian.AppendUint64([]byte{1, 0, 0, 0, 2, 0, 0, 0}, uint64(len(quote))), quote...),
		"collateral.json": pawtest.Must(collateral.Marshal(a.Collateral(time.Now()))),
		"signed":          program(signedInfo(4)), "signed-debug": program(signedInfo(6)), "unsigned": program(make([]byte, 2064)),
	}
	testscript.Run(t, testscript.Params{Files: []string{"testdata/attest/test-authority.txtar"}, Setup: func(env *testscript.Env) (err error) {
		env.Vars = append(env.Vars, "GORACE=atexit_sleep_ms=0", "PCCS="+pccs.URL, "ENCLAVE="+server.Listener.Addr().String(),
			"LISTEN="+pawtest.FreeAddress(), "ROOT="+a.Policy().TestRoot, "MEASUREMENT="+a.Policy().Measurements[0])
		files["test.json"] = []byte(`{"version": 1, "trust": {"sgx": {"measurements": ["` + env.Getenv("MEASUREMENT") + `"], "testRoot": "` + env.Getenv("ROOT") + `"}}}`)
		for name, content := range files {
			pawtest.OK(t, os.WriteFile(filepath.Join(env.WorkDir, name), content, 0o600))
		}
		return nil
	}, Cmds: map[string]func(*testscript.TestScript, bool, []string){"await": await}})
}

func TestAttestRealQuotes(t *testing.T) {
	dir := pawtest.Testdata(t, "sgx")
	testscript.Run(t, testscript.Params{Files: []string{"testdata/attest/real.txtar"}, Setup: func(env *testscript.Env) error {
		env.Vars = append(env.Vars, "GORACE=atexit_sleep_ms=0", "SGX="+dir)
		return nil
	}})
}
