package main

import (
	"testing"
	"time"

	"github.com/rogpeppe/go-internal/testscript"

	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest/servertest"
)

func TestBuilds(t *testing.T) {
	t.Parallel()
	sgx := servertest.NewSGX(t, time.Now)
	v1, v2 := sgx.Build("v1"), sgx.Build("v2")
	testscript.Run(t, testscript.Params{Files: []string{"testdata/attest/builds.txtar"}, Setup: func(env *testscript.Env) error {
		env.Vars = append(env.Vars, "GORACE=atexit_sleep_ms=0", "PCCS="+sgx.PCCS.URL, "LISTEN="+pawtest.FreeAddress(),
			"OLD="+v1.Measurement[:16], "NEW="+v2.Measurement[:16], "OLD_SOCKET="+v1.Start().Address, "NEW_SOCKET="+v2.Start().Address)
		return nil
	}, Cmds: map[string]func(*testscript.TestScript, bool, []string){"await": await}})
}
