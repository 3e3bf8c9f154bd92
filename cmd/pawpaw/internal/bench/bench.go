// Package bench measures a real server in another process. It seals reports
// beforehand, sends them over loopback, and checks what is released.
package bench

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"runtime"
	"time"

	"github.com/pawpaw-fa/pawpaw/internal/protocol/rpc"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/metric"
)

// The shapes of query.
const (
	Declared = "declared"
	Open     = "open"
	Tree     = "tree"
	// Mean is a mean by an open key, of which a report has one.
	Mean = "mean"
)

// Options need every number but CheckIns to be positive.
type Options struct {
	// Reports is over all queries, and is rounded up to whole devices.
	Reports int `json:"reports"`
	// CheckIns is rounded up to whole rounds of tokens. With none, only uploads are measured.
	CheckIns int `json:"checkIns"`
	// Each device answers all Queries, in uploads of Batch reports.
	Queries int    `json:"queries"`
	Batch   int    `json:"batch"`
	Shape   string `json:"shape"`
	// Buckets is how many keys a query has, unless it is a tree.
	Buckets     int `json:"buckets"`
	Connections int `json:"connections"`
	// NewConnections makes a TLS connection for each device.
	NewConnections bool `json:"newConnections"`
	Hybrid         bool `json:"hybrid"`
	// Waiting makes each check-in that of a call which waits to send its reports. Its list and uploads share a connection.
	Waiting bool `json:"waiting"`
	// Relay sends the check-ins through the gateway, on connections that stay open as a relay's do.
	Relay bool `json:"relay"`
	// NoDP asks for exact totals in place of centralDP.
	NoDP bool `json:"noDP"`
	// SpentTokens is how many the server of the check-ins has stored beforehand.
	SpentTokens int64 `json:"spentTokens"`

	// Program is the path of pawpaw. EnclaveProgram, if set, is that of pawpaw-enclave.
	Program, EnclaveProgram string `json:"-"`
	// Database is PostgreSQL's URL, or empty for SQLite.
	Database string `json:"-"`
	// JournalDatabases are more URLs, as for the server.
	JournalDatabases []string `json:"-"`
	// Dir is where the server's directory is made. Its disk is part of what is measured.
	Dir string `json:"-"`
	// Progress receives progress bars.
	Progress io.Writer `json:"-"`
}

// Figures are what a run measured. CPU times are in microseconds.
type Figures struct {
	Options
	Database    string `json:"database"`
	Cores       int    `json:"cores"`
	ReportBytes int    `json:"reportBytes"`
	// Counted lists the processes whose CPU time is in the figures.
	Counted []string `json:"processesCounted"`

	// A check-in is all that a device asks of the server to answer every query once. These are zero if none was made.
	CPUPerCheckIn           float64 `json:"cpuPerCheckInMicros"`
	CheckInOverHPKEOpen     float64 `json:"cpuPerCheckInOverHPKEOpen"`
	CheckInOverBusyHPKEOpen float64 `json:"cpuPerCheckInOverBusyHPKEOpen"`
	CheckInsPerSecond       float64 `json:"checkInsPerSecond"`
	ConnectionsPerCheckIn   float64 `json:"connectionsPerCheckIn"`
	// Databases has the main database's part in a check-in, and then each journal database's.
	Databases []DatabaseCost `json:"databasesPerCheckIn,omitempty"`

	// The rest are of uploads alone.
	Seconds          float64 `json:"seconds"`
	ReportsPerSecond float64 `json:"reportsPerSecond"`
	// Latency is of one upload, in milliseconds.
	Latency      Percentiles `json:"latencyMillis"`
	Retries      int64       `json:"retries"`
	MemoryBytes  int64       `json:"memoryBytes"`
	CPUPerReport float64     `json:"cpuPerReportMicros"`
	HPKEOpen     float64     `json:"hpkeOpenMicros"`
	OverHPKEOpen float64     `json:"cpuPerReportOverHPKEOpen"`
	// Where two cores are threads of one, all work takes more CPU time while both are
	// busy, as they are under the uploads. These show how much of the ratio that is.
	BusyHPKEOpen     float64 `json:"busyHPKEOpenMicros"`
	OverBusyHPKEOpen float64 `json:"cpuPerReportOverBusyHPKEOpen"`
	// Prio3 is both its aggregators' work on a histogram of as many buckets, with their two opens. Zero for open keys.
	Prio3      float64 `json:"prio3Micros,omitempty"`
	Prio3Ratio float64 `json:"prio3OverCPUPerReport,omitempty"`
	// Issuing a token and listing the runs come before the uploads, and are not in CPUPerReport.
	CPUPerToken float64 `json:"cpuPerTokenIssuedMicros"`
	CPUPerList  float64 `json:"cpuPerListMicros"`
	// GatewayCPUPerCall is how much more a list takes as Oblivious HTTP. Any small call takes about as much more.
	CPUPerRelayedList float64 `json:"cpuPerRelayedListMicros"`
	GatewayCPUPerCall float64 `json:"gatewayCPUPerCallMicros"`

	// ReleaseSeconds is to close every query. Meanwhile another takes an upload at a time.
	ReleaseSeconds       float64 `json:"releaseSeconds"`
	ReleasedKeys         int     `json:"releasedKeys"`
	LongestWaitMillis    float64 `json:"longestUploadDuringReleaseMillis"`
	UploadsDuringRelease int     `json:"uploadsDuringRelease"`
}

// Percentiles describe a distribution.
type Percentiles struct {
	P50 float64 `json:"p50"`
	P90 float64 `json:"p90"`
	P99 float64 `json:"p99"`
	Max float64 `json:"max"`
}

// maxSealedBytes bounds the memory of the reports that are sealed beforehand.
const maxSealedBytes = 4 << 30

func (o Options) check() error {
	switch {
	case o.Shape != Declared && o.Shape != Open && o.Shape != Tree && o.Shape != Mean:
		return fmt.Errorf("--shape must be %s, %s, %s or %s", Declared, Open, Tree, Mean)
	case o.Reports < 1 || o.Reports > 20_000_000:
		return errors.New("--reports must be from 1 to 20000000")
	case o.CheckIns < 0 || o.CheckIns > 1_000_000:
		return errors.New("--check-ins must be from 0 to 1000000")
	case o.SpentTokens < 0 || o.SpentTokens > 1e9 || o.SpentTokens > 0 && o.CheckIns == 0:
		return errors.New("--spent-tokens must be from 0 to 1000000000, and needs check-ins")
	case o.Relay && o.CheckIns == 0:
		return errors.New("--relay needs check-ins")
	case len(o.JournalDatabases) > 0 && o.Database == "":
		return errors.New("--journal-database needs --database")
	case o.Queries < 1 || o.Queries > 1000:
		return errors.New("--queries must be from 1 to 1000")
	case o.Batch < 1 || o.Batch > min(o.Queries, rpc.MaxUploadReports):
		return errors.New("--batch must be from 1 to --queries, since a device answers each query once")
	case o.Buckets < 1 || o.Buckets > metric.MaxDomain:
		return fmt.Errorf("--buckets must be from 1 to %d", metric.MaxDomain)
	case o.Connections < 1 || o.Connections > 4000:
		return errors.New("--connections must be from 1 to 4000")
	}
	return nil
}

// Run measures uploads on one server, and whole check-ins on another. It fails if a released total is wrong.
func Run(ctx context.Context, o Options) (*Figures, error) {
	if err := o.check(); err != nil {
		return nil, err
	}
	f := &Figures{Options: o, Database: "SQLite", Cores: runtime.GOMAXPROCS(0)}
	if o.Database != "" {
		f.Database = "PostgreSQL"
	}
	uploads := o
	uploads.SpentTokens = 0
	err := withServer(ctx, uploads, o.NewConnections, func(s *server) error { return measureUploads(ctx, s, f) })
	if err == nil && o.CheckIns > 0 {
		err = withServer(ctx, o, true, func(s *server) error { return measureCheckIns(ctx, s, f) })
	}
	return f, err
}

// withServer starts a server, and removes it after use.
func withServer(ctx context.Context, o Options, withTLS bool, use func(*server) error) (err error) {
	dir, err := os.MkdirTemp(o.Dir, "pawpaw-bench-")
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, os.RemoveAll(dir)) }()
	s, err := startServer(ctx, o, dir, withTLS)
	defer func() { err = errors.Join(err, s.stop()) }()
	if err != nil {
		return err
	}
	if err = use(s); err != nil && ctx.Err() == nil {
		// The log is about to be removed.
		const tail = 4 << 10
		if log, _ := os.ReadFile(s.logPath()); len(log) > 0 {
			err = fmt.Errorf("%w\nthe server's log ends:\n%s", err, log[max(len(log)-tail, 0):])
		}
	}
	return err
}

func measureUploads(ctx context.Context, s *server, f *Figures) error {
	w, err := prepare(ctx, s, f)
	if err != nil {
		return err
	}
	f.Counted = s.counted()
	if f.HPKEOpen, f.BusyHPKEOpen, err = timeOpens(func() error { return w.upload(ctx, f) }); err != nil {
		return err
	}
	f.OverHPKEOpen, f.OverBusyHPKEOpen = f.CPUPerReport/f.HPKEOpen, f.CPUPerReport/f.BusyHPKEOpen
	if w.Shape == Declared || w.Shape == Tree {
		if f.Prio3, err = prio3Micros(uint(w.buckets())); err != nil {
			return err
		}
		f.Prio3 += 2 * f.HPKEOpen
		if f.CPUPerReport > 0 { // a short run can take less than one tick of the CPU clock
			f.Prio3Ratio = f.Prio3 / f.CPUPerReport
		}
	}
	if err := w.measureGateway(ctx, f); err != nil {
		return err
	}
	return w.release(ctx, f)
}

func micros(d time.Duration, per int) float64 { return d.Seconds() * 1e6 / float64(per) }

func millis(d time.Duration) float64 { return d.Seconds() * 1e3 }
