package compat

import (
	"crypto/sha256"
	"fmt"
	"slices"
	"strings"
	"syscall"
	"testing"

	"google.golang.org/protobuf/proto"

	"github.com/pawpaw-fa/pawpaw/device"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest/pgtest"
	devicev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/device/v1"
)

// snapshotOften leaves a half-collected query with a snapshot, and a journal after it.
const snapshotOften = "--snapshot-after 8KiB"

const sqliteFile = "server/pawpaw.db"

func TestASQLiteServerOpensWhole(t *testing.T) {
	forEachRelease(t, func(t *testing.T, old *build) {
		for name, signal := range map[string]syscall.Signal{"stopped": syscall.SIGTERM, "killed": syscall.SIGKILL} {
			t.Run(name, func(t *testing.T) {
				t.Parallel()
				s := newSite(t)
				server := s.serve(old, snapshotOften)
				l := leave(s, old)
				server.stop(signal)
				s.serve(today, "")
				l.wantWhole("sqlite3", s.path(sqliteFile))
			})
		}
	})
}

func TestABackupOpensWhole(t *testing.T) {
	forEachRelease(t, func(t *testing.T, old *build) {
		s := newSite(t)
		server := s.serve(old, snapshotOften)
		l := leave(s, old)
		l.awaitLull()
		s.pawpaw(old, "backup copy --dir server")
		s.write("later.json", s.analyst(old, "token create later --role viewer"))
		server.stop(syscall.SIGTERM)

		// Beside its keeper, the open queries go on.
		s.pawpaw(today, "restore copy --dir server")
		server = s.serve(today, "")
		s.wantRefused(today, "later.json")
		shipped := pawtest.Must(device.LoadServer(s.path("copy/device.json"))).Credential
		if list := s.analyst(today, "enrolment list"); !strings.Contains(list, fmt.Sprintf(" %.4x ", sha256.Sum256([]byte(shipped)))) {
			t.Errorf("the shipped apps' credential is not in\n%s", list)
		}
		if status := s.analyst(today, "status"); strings.Contains(status, "identity") {
			t.Errorf("the status is\n%s", status)
		}
		l.wantWhole("sqlite3", s.path(sqliteFile))
		server.stop(syscall.SIGTERM)

		// On a new machine they have no keys, and the rest is there.
		s.pawpaw(today, "restore copy --dir elsewhere")
		s.start(today, s.listen, "pawpaw serve --dir elsewhere "+s.frontFlags())
		l.wantRecords()
		pawtest.Eventually(t, "an open query has lost its keys", func() bool { return s.status(today, "half").State == "keys lost" })
	})
}

// An operator backs up before an upgrade, so today's command must take a cluster that it has not migrated.
func TestABackupOfAClusterOpensWhole(t *testing.T) {
	forEachRelease(t, func(t *testing.T, old *build) {
		s, postgres := newSite(t), pgtest.Server(t)
		first, second := pgtest.Empty(t, postgres), pgtest.Empty(t, postgres)
		server := s.serve(old, snapshotOften+" --database "+first)
		l := leave(s, old)
		l.awaitLull()
		s.pawpaw(today, "backup copy --dir server --database "+first)
		server.stop(syscall.SIGTERM)
		s.pawpaw(today, "restore copy --dir server --database "+second)
		s.serve(old, "--database "+second).stop(syscall.SIGTERM) // the way back from an upgrade
		s.serve(today, "--database "+second)
		l.wantWhole("pgx", second)
	})
}

// Keepers hold their keys in memory, so these pass to today's code only in an upgrade of one process at a time.
func TestAClusterOpensWhole(t *testing.T) {
	forEachRelease(t, func(t *testing.T, old *build) {
		s, database := newSite(t), pgtest.Empty(t, pgtest.Server(t))
		keepers := []string{pawtest.FreeAddress(), pawtest.FreeAddress(), pawtest.FreeAddress()}
		today.program(t, "pawpaw-enclave") // so that no keeper is down while it is built
		// On a slow machine the default lease runs out, and shards move while devices upload. A node that stops gives up its own.
		node := "pawpaw serve --lease 1m --database " + database + " --roles "
		enclave := "pawpaw-enclave --platform-key platform.key --keepers " + strings.Join(keepers, ",")
		var processes, enclaves []*process
		for _, address := range keepers {
			health := pawtest.FreeAddress()
			processes = append(processes, s.spawn(old, health, enclave+" --role keeper --listen "+address+" --health "+health))
		}
		for range 2 {
			socket, listen := pawtest.FreeAddress(), pawtest.FreeAddress()
			processes = append(processes, s.spawn(old, listen, node+"aggregator --enclave "+socket+" --listen "+listen+" "+snapshotOften))
			// An aggregator is ready only when its enclave is.
			enclaves = append(enclaves, s.spawn(old, listen, enclave+" --listen "+socket))
		}
		front := s.spawn(old, s.listen, node+"forwarder,coordinator --dir server "+s.frontFlags())
		for _, p := range slices.Concat(processes, enclaves, []*process{front}) {
			p.awaitReady()
		}
		l := leave(s, old)

		upgrade := func(p *process) {
			p.stop(syscall.SIGTERM)
			s.start(today, p.health, p.line)
		}
		// The first new node migrates the database, under the old ones.
		oldAddress := pawtest.FreeAddress()
		oldFront := s.start(old, oldAddress, node+"forwarder --listen "+oldAddress)
		upgrade(front)
		s.fleet(old, 15, l.truth)
		// A token that a new forwarder spent is spent for an old one too.
		var spent devicev1.UploadRequest
		pawtest.OK(t, proto.Unmarshal(*s.upload.Load(), &spent))
		l.wantSpentTokenKnown("http://"+oldAddress, &spent)
		oldFront.stop(syscall.SIGTERM)
		// The documented order has the enclaves last. This run begins before they are upgraded, and after the keepers are.
		for _, p := range processes {
			upgrade(p)
		}
		s.submit(today, "between", private(1))
		for _, p := range enclaves {
			upgrade(p)
		}
		s.analyst(today, "query close between")
		s.wantNoise("between", "gaussian", l.threshold)
		l.wantWhole("pgx", database)
	})
}
