package main

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"github.com/spf13/cobra"

	"github.com/pawpaw-fa/pawpaw/cmd/pawpaw/internal/demo"
	"github.com/pawpaw-fa/pawpaw/internal/server/serve"
)

const nextSteps = `Try next:
  pawpaw simulate QUERY --data TABLE=FILE.csv --device-col COLUMN    your own query, on your own data
  pawpaw demo --serve                                                the same, then the console, and your browser as a device
  docs/getting-started.md                                            a real server and a real device
`

const whileServing = `Open the console. This link signs you in, once:

  %[1]s

Or make your own browser a device, and watch it answer a query:

  %[5]s

The server runs until you press Ctrl-C. In another terminal, you can:
  get another link     pawpaw console --config %[2]s
  read a result        pawpaw query result time-by-city --config %[2]s
  answer your query    pawpaw fleet --config %[3]s --data %[4]s --device-col device
That CSV file also serves as the sample for a dry run.
`

func newDemo() *cobra.Command {
	var keepServing bool
	var devices int
	cmd := &cobra.Command{
		Use:     "demo",
		Short:   "Run a private query from end to end, with no set-up",
		Long:    "Starts a real server on loopback, has generated devices answer a query, and shows the\nprivate answer beside the true one. It leaves no file behind.",
		Example: "  pawpaw demo\n  pawpaw demo --serve",
		Args:    takes(),
		RunE: func(cmd *cobra.Command, _ []string) (err error) {
			if devices < 100 || devices > 1_000_000 {
				return usageError(cmd, errors.New("--devices must be from 100 to 1000000"))
			}
			dir, err := os.MkdirTemp("", "pawpaw-demo-")
			if err != nil {
				return err
			}
			defer func() { err = errors.Join(err, os.RemoveAll(dir)) }()
			server, err := demo.Run(cmd.Context(), dir, devices, cmd.OutOrStdout(), cmd.ErrOrStderr())
			if err != nil {
				return err
			}
			if !keepServing {
				fmt.Fprint(cmd.OutOrStdout(), nextSteps)
				return server.Close()
			}
			page, err := demo.StartPage(cmd.Context(), filepath.Join(dir, "page"), devices)
			if err != nil {
				return errors.Join(err, server.Close())
			}
			defer func() { err = errors.Join(err, page.Close()) }()
			err = demo.Furnish(cmd.Context(), server, dir, devices, cmd.ErrOrStderr(), func(link string) {
				fmt.Fprintf(cmd.OutOrStdout(), whileServing, link,
					filepath.Join(dir, serve.AnalystFile), filepath.Join(dir, serve.DeviceFile), filepath.Join(dir, demo.SampleFile), page.URL)
			})
			if err != nil && cmd.Context().Err() == nil {
				return errors.Join(err, server.Close())
			}
			return server.Wait(cmd.Context())
		},
	}
	cmd.Flags().BoolVar(&keepServing, "serve", false, "leave the server running, and print links to its console and to a page that makes your browser a device")
	cmd.Flags().IntVar(&devices, "devices", 10_000, "how many devices to generate")
	return cmd
}
