package faults

import (
	"fmt"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest"
	"github.com/pawpaw-fa/pawpaw/internal/test/pawtest/pgtest"
)

func TestTheLocalClusterScript(t *testing.T) {
	pawtest.Slow(t)
	t.Parallel()
	pgtest.Programs(t)
	cmd := exec.CommandContext(t.Context(), pawtest.Must(filepath.Abs("../../../deploy/local-cluster")), "sh", "-ec", `
		echo 'CREATE TABLE t (id TEXT);' >schema.sql
		printf 'query: {onDeviceQuery: SELECT 1 FROM t}\nprivacy: {noDP: {}}\nschedule: {shards: 2}\n' >q.yaml
		(echo id; seq 50) >t.csv
		pawpaw schema apply schema.sql --config $CLUSTER/analyst.json
		pawpaw query submit q.yaml --config $CLUSTER/analyst.json
		pawpaw fleet --data t=t.csv --device-col id --config $CLUSTER/device.json
		pawpaw query close q --config $CLUSTER/analyst.json
		pawpaw query result q --format csv --config $CLUSTER/analyst.json`)
	cmd.Dir, cmd.Env = t.TempDir(), append(cmd.Environ(), "BIN="+bin, fmt.Sprint("PORT=", pawtest.FreePorts(10)))
	if out, err := cmd.CombinedOutput(); err != nil || !strings.Contains(string(out), "\n50,50,50\n") {
		t.Errorf("got %v:\n%s", err, out)
	}
}
