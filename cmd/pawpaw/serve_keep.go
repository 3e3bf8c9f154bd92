package main

import (
	"errors"
	"time"

	"github.com/spf13/pflag"

	"github.com/pawpaw-fa/pawpaw/internal/base/duration"
)

func (o *serveFlags) addKeep(f *pflag.FlagSet) {
	add := func(name, what string, into **time.Duration) {
		f.Func(name, "delete "+what+" this `long`, such as 400d, or forever; it is stored for all nodes (default: what is stored, or forever)", func(text string) error {
			d, err := duration.Parse(text)
			// Nothing brings a result back, and 6m is more likely to mean months than minutes.
			if *into = &d; text != "forever" && (err != nil || d < 24*time.Hour) {
				return errors.New("write forever, or at least a day, such as 90d")
			}
			return nil
		})
	}
	add("keep-windows", "a repeating query's window, with its results, once it has been closed for", &o.Keep.Windows)
	add("keep-audit", "an entry of the audit log once it has been there for", &o.Keep.Audit)
}
