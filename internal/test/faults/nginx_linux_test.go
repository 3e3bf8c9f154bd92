package faults

import (
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
	devicev1 "github.com/pawpaw-fa/pawpaw/proto/pawpaw/device/v1"
)

const pageOrigin = "https://app.example.com"

// startNginx runs deploy/nginx.conf before a server, and returns its URL and a client that trusts it. Its certificate is cert.pem in dir.
func startNginx(t *testing.T, dir, upstream string) (string, *http.Client) {
	donor, address := httptest.NewTLSServer(nil), pawtest.FreeAddress()
	defer donor.Close()
	own := donor.TLS.Certificates[0]
	site := strings.NewReplacer("127.0.0.1:7420", upstream, "listen 443", "listen "+address, "/etc/pawpaw", dir, "# "+pageOrigin, pageOrigin).Replace(string(pawtest.Must(os.ReadFile("../../../deploy/nginx.conf"))))
	for _, kind := range []string{"client_body", "proxy", "fastcgi", "uwsgi", "scgi"} {
		site += fmt.Sprintf("%s_temp_path %s;\n", kind, dir)
	}
	for name, content := range map[string][]byte{
		"cert.pem":   pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: own.Certificate[0]}),
		"key.pem":    pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: pawtest.Must(x509.MarshalPKCS8PrivateKey(own.PrivateKey))}),
		"nginx.conf": []byte("daemon off; master_process off; pid nginx.pid; events {} http {\n" + site + "}\n"),
	} {
		pawtest.OK(t, os.WriteFile(filepath.Join(dir, name), content, 0o600))
	}
	cmd := exec.CommandContext(t.Context(), pawtest.Daemon(t, "nginx"), "-p", dir, "-c", "nginx.conf", "-e", "stderr")
	cmd.Stderr, cmd.SysProcAttr = t.Output(), &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	pawtest.OK(t, cmd.Start())
	t.Cleanup(func() { _ = cmd.Wait() }) // it is killed
	return "https://" + address, donor.Client()
}

func TestBehindNginx(t *testing.T) {
	pawtest.Slow(t)
	t.Parallel()
	dir, address := t.TempDir(), pawtest.FreeAddress()
	url, client := startNginx(t, dir, address)
	query := func(keys int) string {
		return fmt.Sprintf("query: {onDeviceQuery: SELECT id FROM t, dimensionCols: id, maxKeyBytes: 1000, maxKeysPerDevice: %d}\nprivacy: {noDP: {}}\n", keys)
	}
	for name, content := range map[string]string{
		"schema.sql": "CREATE TABLE t (id TEXT);", "t.csv": "id\na\nb\nc\n", "app.json": `{"version": 1, "schedule": {"bytesPerDay": 100000000}}`,
		// Each of the first two fits under the limit, and together they would not.
		"one.yaml": query(600), "two.yaml": query(601), "huge.yaml": query(1200),
	} {
		pawtest.OK(t, os.WriteFile(filepath.Join(dir, name), []byte(content), 0o600))
	}
	run := func(args string) error {
		cmd := exec.CommandContext(t.Context(), filepath.Join(bin, "pawpaw"), strings.Fields(args)...)
		cmd.Dir, cmd.Env = dir, append(cmd.Environ(), "SSL_CERT_FILE=cert.pem")
		if out, err := cmd.CombinedOutput(); err != nil {
			return fmt.Errorf("%s: %w: %s", args, err, out)
		} else if strings.HasPrefix(args, "query result") && !strings.Contains(string(out), "\nc,1,") {
			return fmt.Errorf("%s gave %s", args, out)
		}
		return nil
	}
	awaitStatus := func(want int) {
		pawtest.Eventually(t, fmt.Sprint("nginx answers ", want), func() bool {
			res, err := client.Do(pawtest.Must(http.NewRequestWithContext(t.Context(), http.MethodGet, url+"/readyz", nil)))
			return err == nil && res.Body.Close() == nil && res.StatusCode == want
		})
	}
	const analyst, fleet = " --config server/analyst.json", "fleet --config server/device.json --data t=t.csv --device-col id"
	server := spawn(t, "serve", "pawpaw", "serve", "--dir", filepath.Join(dir, "server"), "--listen", address, "--behind-proxy", "--public-url", url, "--allow-origin", pageOrigin,
		"--app-settings", filepath.Join(dir, "app.json"), "--proxy-body-limit", "1MiB")
	awaitStatus(http.StatusOK)
	for _, args := range []string{"schema apply schema.sql", "query submit one.yaml", "query submit two.yaml"} {
		pawtest.OK(t, run(args+analyst))
	}
	pawtest.WantError(t, run("query submit huge.yaml"+analyst), "proxy lets 1048576 through")
	pawtest.OK(t, run(fleet))
	for _, args := range []string{"query close one", "query close two", "query result two --format csv"} {
		pawtest.OK(t, run(args+analyst))
	}

	// A page that is allowed can read the server's answers to a device, and nginx's own refusal.
	const upload = devicev1.DeviceServiceUploadProcedure
	for _, c := range []struct {
		origin, path, allowed string
		bytes, status         int
	}{
		{pageOrigin, upload, pageOrigin, 1, http.StatusUnsupportedMediaType},
		{pageOrigin, upload, pageOrigin, 1<<20 + 1, http.StatusRequestEntityTooLarge},
		{"https://other.example.com", upload, "", 1<<20 + 1, http.StatusRequestEntityTooLarge},
		{pageOrigin, "/metrics", "", 1<<20 + 1, http.StatusRequestEntityTooLarge},
	} {
		req := pawtest.Must(http.NewRequestWithContext(t.Context(), http.MethodPost, url+c.path, strings.NewReader(strings.Repeat("x", c.bytes))))
		req.Header.Set("Origin", c.origin)
		res, err := client.Do(req)
		pawtest.OK(t, err)
		pawtest.OK(t, res.Body.Close())
		if got := strings.Join(res.Header.Values("Access-Control-Allow-Origin"), ","); res.StatusCode != c.status || got != c.allowed {
			t.Errorf("%+v gets %d, and allows %q", c, res.StatusCode, got)
		}
	}

	// While the server is away, nginx's own page is a reason to try again.
	server.kill()
	awaitStatus(http.StatusBadGateway)
	pawtest.WantError(t, run(fleet+" --wait 100ms"), "gave up on", "502")

	// A server that is told the wrong limit takes the query, and the device says what is wrong.
	server.args[len(server.args)-1] = "8MiB"
	server.start()
	awaitStatus(http.StatusOK)
	pawtest.OK(t, run("query submit huge.yaml"+analyst))
	pawtest.WantError(t, run(fleet), "too large for the server or a proxy", "raise the proxy's limit")
}
