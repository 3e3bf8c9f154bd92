package main

import (
	"fmt"
	"io"
	"os"
	"strings"

	"github.com/dustin/go-humanize"
	"github.com/spf13/cobra"

	"github.com/pawpaw-fa/pawpaw/cmd/pawpaw/internal/bench"
	"github.com/pawpaw-fa/pawpaw/internal/present/render"
	"github.com/pawpaw-fa/pawpaw/internal/recipe/value"
)

func newBench() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "bench",
		Short: "Measure a server on this machine",
		Long: `Starts a server in another process, with tokens, the durable journal and the enclave
all on. It seals reports beforehand, sends them over loopback, and checks the
released totals. It leaves nothing behind.

It measures two things. A check-in is all that a device asks of the server: the
list of queries, its share of tokens and the upload, each on a new TLS connection.
A report is the upload alone, on a connection that is already open.

The devices share this machine with the server, so size hardware by the CPU time
per check-in, and not by the throughput. Run it on a machine that is otherwise idle.`,
		Example: "  pawpaw bench\n  pawpaw bench --queries 100 --new-connections --format json\n  pawpaw bench --shape tree --database postgres://localhost/scratch",
		Args:    takes(),
	}
	var o bench.Options
	format, f := addFormat(cmd), cmd.Flags()
	f.IntVar(&o.Reports, "reports", 0, "how many reports to upload (default 10,000 uploads' worth)")
	f.IntVar(&o.CheckIns, "check-ins", 0, "how many whole check-ins to make, or 0 for none (default up to 5,000)")
	f.IntVar(&o.Queries, "queries", 10, "how many queries each device answers")
	f.IntVar(&o.Batch, "batch", 10, "how many reports an upload has, at most one for each query")
	f.StringVar(&o.Shape, "shape", bench.Declared, "declared keys, open keys, a quantile tree, or a mean by open keys: declared, open, tree or mean")
	f.IntVar(&o.Buckets, "buckets", 51, "how many keys each query has")
	f.IntVar(&o.Connections, "connections", 256, "how many devices upload at once")
	f.BoolVar(&o.NewConnections, "new-connections", false, "make a new TLS connection for each device")
	f.BoolVar(&o.Hybrid, "hybrid", false, "seal with the ML-KEM-768 and X25519 suite")
	f.BoolVar(&o.Waiting, "waiting", false, "check in like an app that waits to send its reports, with the list and the upload on one connection")
	f.BoolVar(&o.Relay, "relay", false, "check in as devices behind a relay do: through the Oblivious HTTP gateway, on connections that stay open")
	f.BoolVar(&o.NoDP, "no-dp", false, "ask for exact totals, in place of centralDP")
	f.StringVar(&o.Database, "database", "", "use PostgreSQL at this `URL`, in a schema that is dropped afterwards")
	f.StringArrayVar(&o.JournalDatabases, "journal-database", nil, "spread journals and tokens over the PostgreSQL at this `URL` too, in the same way; may be repeated")
	f.Int64Var(&o.SpentTokens, "spent-tokens", 0, "how many spent tokens to store before the check-ins, over the 7 days that they are kept")
	f.StringVar(&o.EnclaveProgram, "enclave-program", "", "run the enclave as its own process, from this pawpaw-enclave `file`")
	f.StringVar(&o.Dir, "dir", "", "a `directory` on the disk to measure (default the temporary one)")
	cmd.RunE = func(cmd *cobra.Command, _ []string) (err error) {
		if !f.Changed("batch") {
			o.Batch = min(o.Batch, o.Queries)
		}
		if !f.Changed("reports") {
			o.Reports = 10_000 * max(o.Batch, 1)
		}
		if !f.Changed("check-ins") {
			o.CheckIns = min(o.Reports/max(o.Queries, 1)/2+1, 5000)
		}
		if o.Program, err = os.Executable(); err != nil {
			return err
		}
		o.Progress = cmd.ErrOrStderr()
		figures, err := bench.Run(cmd.Context(), o)
		if err != nil {
			return err
		}
		if *format == formatTable {
			describeBench(cmd.OutOrStdout(), figures)
			return nil
		}
		return write(cmd, *format, benchTable(figures), figures)
	}
	return cmd
}

func benchTable(f *bench.Figures) *render.Table {
	table := &render.Table{Columns: []string{
		"reports", "reports_per_second", "latency_p50_ms", "latency_p90_ms", "latency_p99_ms", "memory_bytes", "cpu_per_report_us", "hpke_open_us", "cpu_per_report_over_hpke_open",
		"cpu_per_check_in_us", "cpu_per_check_in_over_hpke_open", "gateway_cpu_per_call_us",
	}}
	table.Add(value.Int(int64(f.Reports)), value.Real(f.ReportsPerSecond), value.Real(f.Latency.P50), value.Real(f.Latency.P90), value.Real(f.Latency.P99),
		value.Int(f.MemoryBytes), value.Real(f.CPUPerReport), value.Real(f.HPKEOpen), value.Real(f.OverHPKEOpen), value.Real(f.CPUPerCheckIn), value.Real(f.CheckInOverHPKEOpen),
		value.Real(f.GatewayCPUPerCall))
	return table
}

func describeBench(w io.Writer, f *bench.Figures) {
	if f.CheckIns > 0 {
		fmt.Fprintf(w, "check-in:    %.0f µs of server CPU, which is %.1f HPKE opens, or %.1f of those timed under the load\n", f.CPUPerCheckIn, f.CheckInOverHPKEOpen, f.CheckInOverBusyHPKEOpen)
		way := fmt.Sprintf(" and %.2f TLS connections each", f.ConnectionsPerCheckIn)
		if f.Relay {
			way = " each, through the gateway"
		}
		fmt.Fprintf(w, "             %d reports%s; %.0f a second\n", f.Queries, way, f.CheckInsPerSecond)
	}
	for i, d := range f.Databases {
		if f.Options.Database == "" {
			fmt.Fprintf(w, "database:    %.0f bytes stored for each check-in\n", d.StoredBytes)
		} else {
			fmt.Fprintf(w, "database %d:  %.0f µs of CPU, %.0f bytes of WAL and %.0f stored for each check-in, of which %.0f are its spent tokens\n", i, d.CPU, d.WALBytes, d.StoredBytes, d.TokenBytes)
		}
	}
	fmt.Fprintf(w, "load:        %d reports of %d bytes to %d queries (%s), %d in an upload; %s; %d cores\n", f.Reports, f.ReportBytes, f.Queries, f.Shape, f.Batch, f.Database, f.Cores)
	fmt.Fprintf(w, "throughput:  %.0f reports a second, with %d retries\n", f.ReportsPerSecond, f.Retries)
	fmt.Fprintf(w, "latency:     %.0f ms median, %.0f at the 90th percentile, %.0f at the 99th, with %d devices at once\n", f.Latency.P50, f.Latency.P90, f.Latency.P99, f.Connections)
	fmt.Fprintf(w, "memory:      %s\n", humanize.IBytes(uint64(f.MemoryBytes)))
	fmt.Fprintf(w, "server CPU:  %.1f µs a report (%s), which is %.2f HPKE opens of %.1f µs\n", f.CPUPerReport, strings.Join(f.Counted, ", "), f.OverHPKEOpen, f.HPKEOpen)
	fmt.Fprintf(w, "             or %.2f of the %.1f µs that an open takes under the load\n", f.OverBusyHPKEOpen, f.BusyHPKEOpen)
	fmt.Fprintf(w, "beforehand:  %.0f µs to issue a token, %.0f µs to list the queries\n", f.CPUPerToken, f.CPUPerList)
	fmt.Fprintf(w, "gateway:     %.0f µs more for a call that comes by a relay\n", f.GatewayCPUPerCall)
	if f.Prio3 > 0 {
		fmt.Fprintf(w, "Prio3:       %.0f µs a report with its two opens, which is %.1f times as much\n", f.Prio3, f.Prio3Ratio)
	}
	fmt.Fprintf(w, "release:     %d keys in %.1f s, all correct; meanwhile another query's slowest upload took %.0f ms\n", f.ReleasedKeys, f.ReleaseSeconds, f.LongestWaitMillis)
}
