package bench

import (
	"context"
	"path/filepath"
	"syscall"
	"time"

	"github.com/prometheus/procfs"
)

func diesWithParent() *syscall.SysProcAttr { return &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL} }

// postmaster returns the id of PostgreSQL's first process, or 0 if that is not on this machine.
func (s *server) postmaster() int {
	if s.postgres == nil {
		return 0
	}
	backend, err := procfs.NewProc(int(s.postgres.conn.PgConn().PID()))
	if err != nil {
		return 0
	}
	if stat, err := backend.Stat(); err == nil && stat.Comm == "postgres" {
		return stat.PPID
	}
	return 0
}

func (s *server) counted() (names []string) {
	for _, p := range s.processes {
		names = append(names, filepath.Base(p.Path))
	}
	if s.postmaster() != 0 {
		names = append(names, "postgres")
	}
	return names
}

// usage returns the CPU time so far of all the server's processes, and the peak memory of Pawpaw's.
func (s *server) usage(context.Context) (cpu time.Duration, memory int64, err error) {
	all, err := procfs.AllProcs()
	if err != nil {
		return 0, 0, err
	}
	own, postmaster := map[int]bool{}, s.postmaster()
	for _, p := range s.processes {
		own[p.Process.Pid] = true
	}
	for _, p := range all {
		// One that cannot be read has ended. If it was PostgreSQL's, its time is now its parent's children's.
		stat, _ := p.Stat()
		if own[p.PID] || postmaster != 0 && (p.PID == postmaster || stat.PPID == postmaster) {
			const tick = 10 * time.Millisecond
			cpu += time.Duration(int(stat.UTime+stat.STime)+stat.CUTime+stat.CSTime) * tick
		}
		if own[p.PID] {
			status, err := p.NewStatus()
			if err != nil {
				return 0, 0, err
			}
			memory += int64(status.VmHWM)
		}
	}
	return cpu, memory, nil
}
