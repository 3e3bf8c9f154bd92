package main

import (
	"bytes"
	"database/sql"
	"encoding/hex"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/pawpaw-fa/pawpaw/cmd/pawpaw/internal/publisher"
	"github.com/pawpaw-fa/pawpaw/device"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/token"
	"github.com/pawpaw-fa/pawpaw/internal/server/relay"
	"github.com/pawpaw-fa/pawpaw/internal/server/serve"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest/servertest"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest/statementtest"
	analystv1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/analyst/v1"
)

const (
	visitsTable = "CREATE TABLE visits (seconds INTEGER)"
	dailyVisits = `name: daily
query: {onDeviceQuery: SELECT seconds FROM visits, metricCols: {sum: [seconds]}, bounds: {seconds: [0, 60]}}
privacy: {centralDP: {epsilon: 1}}
schedule: {window: 1d, repeat: true}`
)

// A company runs a server and a publisher by the commands in docs/updates.md.
type company struct {
	t       *testing.T
	dir     string
	relayed bool
	clock   *pawtest.Clock
	sgx     *servertest.SGX
	server  *servertest.Server
	// witnesses has the flags that name their URLs.
	witnesses []string
}

// run runs a command in this process, and returns the last line that it prints. An argument that starts with @ is in the company's directory.
func (c *company) run(line string, more ...string) string {
	c.t.Helper()
	args := append(strings.Fields(line), more...)
	for i, arg := range args {
		if name, ok := strings.CutPrefix(arg, "@"); ok {
			args[i] = filepath.Join(c.dir, name)
		}
	}
	var out bytes.Buffer
	root := newRoot()
	root.SetArgs(args)
	root.SetOut(&out)
	root.SetErr(c.t.Output())
	if err := root.ExecuteContext(c.t.Context()); err != nil {
		c.t.Fatalf("pawpaw %s: %v", line, err)
	}
	printed := strings.TrimSpace(out.String())
	return printed[strings.LastIndex(printed, "\n")+1:]
}

func (c *company) admin(line string, more ...string) string {
	c.t.Helper()
	return c.run(line, append(more, "--config", filepath.Join(c.server.Options.Dir, serve.AnalystFile))...)
}

// startServer starts one from nothing, at an address that no other has had.
func (c *company) startServer(enclave *servertest.Enclave) (deviceFile string) {
	o := c.sgx.Options(enclave)
	o.Listen = pawtest.FreeAddress()
	if c.relayed {
		handler := pawtest.Must(relay.New(relay.Config{Gateway: "http://" + o.Listen}, slog.New(slog.DiscardHandler)))
		front := httptest.NewServer(handler)
		c.t.Cleanup(func() { front.Close(); pawtest.OK(c.t, handler.Close()) })
		o.Relay = front.URL
	}
	c.server = servertest.Start(c.t, visitsTable, o)
	c.server.Submit(dailyVisits)
	return filepath.Join(c.server.Options.Dir, serve.DeviceFile)
}

func (c *company) endorse(flags ...string) {
	c.t.Helper()
	c.run("statement sign --app @app.json --log @log --key @keys/publisher.key --out @statement.txt --issued "+c.clock.Now().Format(time.RFC3339), flags...)
	c.run("statement log @statement.txt --app @app.json --log @log --key @keys/log.key", c.witnesses...)
	c.admin("statement publish @log/statement.tlog-proof --app @app.json")
}

// An installedApp has default settings, but for a time limit that a loaded machine does not reach.
// Each call is a new launch, at the time that the last asked for.
type installedApp struct {
	config device.Config
	next   time.Time
}

func (a *installedApp) launch(t *testing.T, call func(*device.Device) error) error {
	d := pawtest.Must(device.Open(t.Context(), a.config))
	defer func() { pawtest.OK(t, d.Close()) }()
	pawtest.OK(t, d.Append(t.Context(), "visits", device.Row{"seconds": device.Int(5)}))
	return call(d)
}

// awaitReady waits until every enclave works and every shard takes reports. After a restart a run is on offer before that, and
// an app that is told to retry would use up its day in a moment, since the clock jumps to each retry.
func (c *company) awaitReady() {
	c.t.Helper()
	db := pawtest.Must(sql.Open("sqlite3", filepath.Join(c.server.Options.Dir, serve.DatabaseFile)))
	defer func() { pawtest.OK(c.t, db.Close()) }()
	pawtest.Eventually(c.t, "the server is ready", func() bool {
		var loading int
		pawtest.OK(c.t, db.QueryRowContext(c.t.Context(), "SELECT count(*) FROM pawpaw_shards JOIN pawpaw_runs ON id = run WHERE state = 'collecting' AND NOT ready").Scan(&loading))
		return loading == 0 && !slices.ContainsFunc(pawtest.Must(c.server.Client.System(c.t.Context())).GetBuilds(), func(b *analystv1.Build) bool { return b.GetAggregators() == 0 })
	})
}

// liveADay starts at midnight, once the day's run is on offer, and wants the app's report in it, on a given build.
func (c *company) liveADay(app *installedApp, build *servertest.Build, atDawn func()) {
	t, midnight := c.t, c.clock.Now()
	t.Helper()
	pawtest.OK(t, c.server.Tick(t.Context()))
	c.server.AwaitRuns(1)
	atDawn()
	c.awaitReady()
	if quotes := bytes.Join(c.server.Offered().GetPieces(), nil); !bytes.Contains(quotes, pawtest.Must(hex.DecodeString(build.Measurement))) {
		t.Errorf("on %s the run is not on the build %.8s", midnight, build.Measurement)
	}
	for end := midnight.Add(24 * time.Hour); app.next.Before(end); {
		c.clock.Set(slices.MaxFunc([]time.Time{c.clock.Now(), app.next}, time.Time.Compare))
		pawtest.OK(t, app.launch(t, func(d *device.Device) error {
			o, err := d.RunIfDue(t.Context())
			app.next = o.Next.Add(time.Millisecond)
			return err
		}))
	}
	reports := uint64(0)
	for _, run := range c.server.Status("daily").GetRuns() {
		if run.GetWindowEnd().AsTime().Equal(midnight) {
			reports += run.GetReports()
		}
	}
	if reports != 1 {
		t.Fatalf("the window that ends at %s has %d reports", midnight, reports)
	}
	c.clock.Set(midnight.Add(24 * time.Hour))
}

func TestAppOutlivesItsServer(t *testing.T) {
	t.Parallel()
	for name, relayed := range map[string]bool{"direct": false, "relayed": true} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			c := &company{t: t, dir: t.TempDir(), relayed: relayed, clock: pawtest.NewClock()}
			c.clock.Set(c.clock.Now().Truncate(24 * time.Hour))
			c.sgx = servertest.NewSGX(t, c.clock.Now)
			v1, v2, v3 := c.sgx.Build("v1"), c.sgx.Build("v2"), c.sgx.Build("v3")
			first, second, nothing := v1.Start(), v2.Start(), func() {}
			pinned := c.startServer(first)
			mirror := httptest.NewServer(http.FileServer(http.Dir(filepath.Join(c.dir, "log"))))
			t.Cleanup(mirror.Close)

			logKey := c.run("statement keys updates.example/app --dir @keys")
			pin := []string{pinned, "--mirror", mirror.URL + "/" + publisher.ProofFile}
			for _, name := range []string{"a.example", "b.example", "c.example"} {
				w := statementtest.StartWitness(t, name, logKey)
				pin, c.witnesses = append(pin, "--witness", w.Key), append(c.witnesses, "--witness", w.URL)
			}
			c.run("statement pin --keys @keys/public.json --out @app.json", pin...)
			install := func(deviceFile string) *installedApp {
				return &installedApp{config: device.Config{
					Dir: t.TempDir(), Key: make([]byte, device.KeySize), Schema: visitsTable, Server: pawtest.Must(device.LoadServer(deviceFile)), Now: c.clock.Now,
					Schedule: device.Schedule{RunLimit: 3 * time.Minute},
				}}
			}
			// Nothing below changes either app.
			app, plain := install(filepath.Join(c.dir, "app.json")), install(pinned)
			plain.config.Server.Trust = c.sgx.Policy(v1, v2)
			c.endorse("--valid-for", "4d")
			c.liveADay(app, v1, nothing)

			t.Log("a new build: the open run finishes on the old")
			c.liveADay(app, v1, func() {
				c.endorse("--valid-for", "4d", "--measurement", v2.Measurement)
				c.server.Attach(first, second)
				c.awaitReady()
				c.admin("build use --force", v2.Measurement)
			})
			c.liveADay(app, v2, nothing)

			t.Log("a new issuer key, from the day after the second statement expires")
			c.liveADay(app, v2, func() {
				c.endorse("--valid-for", "9d", "--drop-measurement", v1.Measurement, "--issuer-key", c.admin("statement issuer-key"))
			})
			for range 4 { // by the last of which the app's first tokens have expired
				c.liveADay(app, v2, nothing)
			}
			c.liveADay(app, v2, func() {
				pawtest.WantError(t, plain.launch(t, func(d *device.Device) error {
					_, err := d.CheckIn(t.Context())
					return err
				}), token.ErrWrongKey.Error())
			})

			t.Log("the server is lost, with its keys, its enclaves and its address")
			pawtest.OK(t, c.server.Close())
			first.Stop()
			second.Stop()
			rebuilt := c.startServer(v3.Start())
			c.admin("enrolment add shipped --existing @app.json")
			c.endorse("--server", rebuilt, "--drop-measurement", v2.Measurement, "--abrupt", "the server was lost")
			c.liveADay(app, v3, nothing)
			c.liveADay(app, v3, nothing)

			if got := c.run("statement monitor --app @app.json --state @monitor.json", mirror.URL, "--proof", filepath.Join(app.config.Dir, "statement.tlog-proof")); !strings.Contains(got, "entries: 4") {
				t.Errorf("the monitor says %q", got)
			}
		})
	}
}
