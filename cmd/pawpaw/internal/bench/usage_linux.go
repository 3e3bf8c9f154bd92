package bench

import (
	"context"
	"path/filepath"
	"slices"
	"syscall"
	"time"

	"github.com/prometheus/procfs"
)

func diesWithParent() *syscall.SysProcAttr { return &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL} }

// postmaster returns the id of PostgreSQL's first process, or 0 if that is not on this machine.
func (p *postgres) postmaster() int {
	backend, err := procfs.NewProc(int(p.conn.PgConn().PID()))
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
	if slices.ContainsFunc(s.postgres, func(p *postgres) bool { return p.postmaster() != 0 }) {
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
	own, postmasters := map[int]bool{}, map[int]bool{}
	for _, p := range s.postgres {
		postmasters[p.postmaster()] = p.postmaster() != 0
	}
	for _, p := range s.processes {
		own[p.Process.Pid] = true
	}
	for _, p := range all {
		// One that cannot be read has ended. If it was PostgreSQL's, its time is now its parent's children's.
		stat, _ := p.Stat()
		if own[p.PID] || postmasters[p.PID] || postmasters[stat.PPID] {
			cpu += cpuOf(stat)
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

func cpuOf(stat procfs.ProcStat) time.Duration {
	const tick = 10 * time.Millisecond
	return time.Duration(int(stat.UTime+stat.STime)+stat.CUTime+stat.CSTime) * tick
}

// cpu returns the CPU time so far of the database's whole PostgreSQL, or 0 if that is not on this machine.
func (p *postgres) cpu() (cpu time.Duration, err error) {
	all, err := procfs.AllProcs()
	postmaster := p.postmaster()
	for _, process := range all {
		if stat, _ := process.Stat(); postmaster != 0 && (process.PID == postmaster || stat.PPID == postmaster) {
			cpu += cpuOf(stat)
		}
	}
	return cpu, err
}
