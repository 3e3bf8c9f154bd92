package device_test

import (
	"context"
	"crypto/rand"
	"fmt"
	"log"
	"os"
	"path/filepath"

	"github.com/pawpaw-fa/pawpaw/analyst"
	"github.com/pawpaw-fa/pawpaw/device"
	"github.com/pawpaw-fa/pawpaw/internal/server/serve"
)

func Example() {
	ctx := context.Background()
	const schema = "CREATE TABLE visits (city TEXT, seconds INTEGER)"
	dir, stop := startExampleServer(ctx, schema)
	defer stop()

	// An app ships with device.json, and keeps its key in the platform's key store.
	server, err := device.LoadServer(filepath.Join(dir, "device.json"))
	check(err)
	key := make([]byte, device.KeySize)
	rand.Read(key)
	d, err := device.Open(ctx, device.Config{Dir: filepath.Join(dir, "phone"), Key: key, Schema: schema, Server: server})
	check(err)
	defer func() { check(d.Close()) }()

	check(d.Append(ctx, "visits", device.Row{"city": device.Text("Lagos"), "seconds": device.Int(42)}))

	// An app calls RunIfDue or Run, which keep to the schedule.
	entries, err := d.CheckIn(ctx)
	check(err)
	for _, e := range entries {
		fmt.Printf("%s: %s, with epsilon %g left\n", e.Query, e.Status, e.EpsilonLeft)
	}
	// Output: cities: answered, with epsilon 9 left
}

// startExampleServer does the work of `pawpaw serve`, `schema apply` and `query submit`.
func startExampleServer(ctx context.Context, schema string) (dir string, stop func()) {
	dir, err := os.MkdirTemp("", "pawpaw")
	check(err)
	server, err := serve.Start(ctx, serve.Options{Dir: dir})
	check(err)
	client, err := analyst.New(server.Analyst)
	check(err)
	_, err = client.ApplySchema(ctx, "schema.sql", []byte(schema))
	check(err)
	_, err = client.Submit(ctx, "cities.yaml", []byte(`
name: cities
query: {onDeviceQuery: SELECT city FROM visits, dimensionCols: [city]}
privacy: {centralDP: {epsilon: 1}}`))
	check(err)
	return dir, func() { check(server.Close()); check(os.RemoveAll(dir)) }
}

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}
