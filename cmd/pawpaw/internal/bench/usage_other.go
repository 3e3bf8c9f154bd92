//go:build !linux

package bench

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"net/http"
	"syscall"
	"time"
)

func diesWithParent() *syscall.SysProcAttr { return nil }

func (*postgres) cpu() (time.Duration, error) { return 0, nil }

func (s *server) counted() []string { return []string{"pawpaw"} }

// usage returns the CPU time so far and the present memory of `pawpaw serve` alone, from its metrics.
func (s *server) usage(ctx context.Context) (cpu time.Duration, memory int64, err error) {
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, s.device.Address+"/metrics", nil)
	if err != nil {
		return 0, 0, err
	}
	req.Header.Set("Authorization", "Bearer "+s.token)
	res, err := s.http.Do(req)
	if err != nil {
		return 0, 0, err
	}
	defer res.Body.Close()
	values := map[string]float64{}
	for lines := bufio.NewScanner(res.Body); lines.Scan(); {
		var name string
		var x float64
		if _, err := fmt.Sscan(lines.Text(), &name, &x); err == nil {
			values[name] = x
		}
	}
	seconds, ok := values["process_cpu_seconds_total"]
	if !ok {
		return 0, 0, errors.New("the server cannot tell its CPU time on this system")
	}
	return time.Duration(seconds * float64(time.Second)), int64(values["process_resident_memory_bytes"]), nil
}
