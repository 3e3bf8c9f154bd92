// Command checkin is the app that BenchmarkCheckIn measures. The test's own program
// would not do: it links the server and its console, which no app does.
//
// It checks in once, and prints how many queries it answered in full and its peak memory in KiB.
package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"strings"
	"time"

	"github.com/pawpaw-fa/pawpaw/device"
)

func main() {
	if err := run(context.Background()); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

func run(ctx context.Context) error {
	var order struct {
		Dir, Schema string
		Key         []byte
		Server      device.Server
		Now         time.Time
	}
	if err := json.NewDecoder(os.Stdin).Decode(&order); err != nil {
		return err
	}
	d, err := device.Open(ctx, device.Config{
		Dir: order.Dir, Key: order.Key, Schema: order.Schema, Server: order.Server, Now: func() time.Time { return order.Now },
		Guardrails: device.Guardrails{SQLTime: time.Minute}, Schedule: device.Schedule{RunLimit: time.Minute},
	})
	if err != nil {
		return err
	}
	entries, err := d.CheckIn(ctx)
	status, statusErr := os.ReadFile("/proc/self/status")
	if err := errors.Join(err, statusErr, d.Close()); err != nil {
		return err
	}
	for _, e := range entries {
		if e.Status != device.Answered || e.Reason != "" {
			return fmt.Errorf("a query was not answered in full: %+v", e)
		}
	}
	_, peak, _ := strings.Cut(string(status), "VmHWM:")
	fmt.Println(len(entries), strings.Fields(peak)[0])
	return nil
}
