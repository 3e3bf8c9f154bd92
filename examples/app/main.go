// App records two rows and answers the open queries. Run it as: app DEVICE.JSON DIR
package main

import (
	"context"
	"encoding/hex"
	"errors"
	"fmt"
	"log"
	"os"

	"github.com/pawpaw-fa/pawpaw/device"
)

func main() {
	// A real app keeps its key in the platform's key store.
	key, err := hex.DecodeString(os.Getenv("APP_KEY"))
	if err != nil || len(os.Args) != 3 {
		log.Fatal("usage: APP_KEY=<64 hex digits> app DEVICE.JSON DIR")
	}
	server, err := device.LoadServer(os.Args[1])
	check(err)
	ctx := context.Background()
	d, err := device.Open(ctx, device.Config{
		Dir: os.Args[2], Key: key, Server: server,
		Schema: "CREATE TABLE requests (network TEXT, ms INTEGER)",
	})
	check(err)
	check(d.Append(ctx, "requests",
		device.Row{"network": device.Text("wifi"), "ms": device.Int(87)},
		device.Row{"network": device.Text("wifi"), "ms": device.Int(640)}))
	// A real app calls RunIfDue from a background job, or keeps Run going.
	entries, err := d.CheckIn(ctx)
	for _, e := range entries {
		fmt.Printf("%q %s %s\n", e.Query, e.Status, e.Reason)
	}
	check(errors.Join(err, d.Close()))
}

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}
