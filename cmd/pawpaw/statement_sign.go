package main

import (
	"bytes"
	"errors"
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"github.com/pawpaw-fa/pawpaw/cmd/pawpaw/internal/publisher"
	"github.com/pawpaw-fa/pawpaw/internal/base/duration"
	"github.com/pawpaw-fa/pawpaw/internal/base/hint"
	"github.com/pawpaw-fa/pawpaw/internal/base/userfile"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/statement"
	"github.com/pawpaw-fa/pawpaw/internal/protocol/token"
)

func newStatementSign() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "sign --app FILE --log DIR --key FILE",
		Short: "Sign the next statement, with no network",
		Long: `With no other flag it renews the log's newest statement, or for the first, takes what the
app has. Read what it prints before you log it.

Measurements change at once. Issuer keys, addresses and relays change on the day after every
earlier statement has expired, so that the server cannot tell devices apart by them.`,
		Example: "  pawpaw statement sign --app app.json --log log --key keys/publisher.key\n" +
			"  pawpaw statement sign --app app.json --log log --key keys/publisher.key --server new/device.json --abrupt 'the server was lost'",
		Args: takes(),
	}
	var r publisher.Request
	life, f := duration.Duration(publisher.DefaultLife), cmd.Flags()
	path := f.String("app", "", appUsage+required)
	dir := f.String("log", "", "the log's `directory`, or a current copy of it"+required)
	key := f.String("key", "", "the `file` "+publisher.PublisherKeyFile+required)
	out := f.String("out", "statement.txt", "the `file` to write")
	server := f.String("server", "", "take whatever is new in this server's device.json `file`")
	f.StringArrayVar(&r.Add, "measurement", nil, "also endorse the enclave with this `measurement`")
	f.StringArrayVar(&r.Drop, "drop-measurement", nil, "no longer endorse this `measurement`")
	f.StringVar(&r.Period.IssuerKey, "issuer-key", "", "change to this issuer `key`")
	f.StringArrayVar(&r.Period.Addresses, "address", nil, "change to this `URL` of the server; repeat it for up to 4")
	f.StringArrayVar(&r.Period.Relays, "relay", nil, "change to this `URL` of a relay; repeat it for up to 4")
	f.StringVar(&r.Period.GatewayKey, "gateway-key", "", "change to this `key` of the gateway behind the relays")
	f.BoolVar(&r.NoRelay, "no-relay", false, "change to direct calls, which show the server each device's address")
	f.Var(&life, "valid-for", "how long the statement is good for, up to 366d")
	from := f.String("from", "", "the `date` in UTC on which the change starts")
	f.StringVar(&r.Abrupt, "abrupt", "", "start the change at once, and give the public this `reason`")
	issued := f.String("issued", "", "the `time` now, as in 2030-01-31T12:00:00Z, if this machine's clock is wrong")
	cmd.MarkFlagsMutuallyExclusive("no-relay", "relay")
	cmd.MarkFlagsMutuallyExclusive("no-relay", "gateway-key")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		r.Life = time.Duration(life)
		if err := setTimes(&r, *issued, *from); err != nil {
			return usageError(cmd, err)
		}
		for _, name := range []string{"abrupt", "issuer-key", "gateway-key", "server"} {
			if f.Changed(name) && f.Lookup(name).Value.String() == "" { // a script's variable was not set
				return usageError(cmd, fmt.Errorf("--%s is empty", name))
			}
		}
		if old, _ := userfile.Read(*out, 64); len(old) > 0 && !bytes.HasPrefix(old, []byte("pawpaw statement ")) {
			return hint.With(fmt.Errorf("%s is already there, and is not a statement", *out), "choose another --out")
		}
		app, err := publisher.LoadApp(*path)
		if err != nil {
			return err
		}
		if *server != "" {
			config, err := loadServer(*server)
			if err != nil {
				return err
			}
			r.Server = &config
		}
		signed, err := app.Sign(cmd.Context(), *key, *dir, r)
		if err != nil {
			return err
		}
		if err := userfile.Replace(*out, signed.Note); err != nil {
			return err
		}
		describeSigned(cmd, signed, *out)
		warn(cmd, append(app.PinWarnings(), publisher.AddressWarnings(signed.Statement)...)...)
		return nil
	}
	return cmd
}

func setTimes(r *publisher.Request, issued, from string) (err error) {
	if r.Life <= 0 {
		return errors.New("--valid-for must be over zero")
	}
	if r.Now = time.Now(); issued != "" {
		if r.Now, err = time.Parse(time.RFC3339, issued); err != nil || r.Now.Unix() < 0 {
			return fmt.Errorf("--issued %q is not a time such as 2030-01-31T12:00:00Z", issued)
		}
	}
	if from != "" {
		day, err := time.Parse(time.DateOnly, from)
		if err != nil || day.Unix() <= 0 {
			return fmt.Errorf("--from %q is not a date such as 2030-01-31", from)
		}
		r.Period.From = token.Day(day)
	}
	return nil
}

func describeSigned(cmd *cobra.Command, s publisher.Signed, out string) {
	w := cmd.OutOrStdout()
	fmt.Fprintln(w, s.Text())
	switch {
	case s.First:
		fmt.Fprintln(w, "the log has no statement before this one")
	case len(s.Changes) == 0:
		fmt.Fprintln(w, "only the number and the times have changed")
	default:
		fmt.Fprintln(w, "changes:")
		for _, change := range s.Changes {
			fmt.Fprintln(w, " ", change)
		}
	}
	if s.Waits > 0 && s.Reason == "" {
		fmt.Fprintf(w, "the change starts on %s, and the server must keep the old keys and addresses until then; if it has lost them, sign again with --abrupt\n", statement.Date(s.Waits))
	}
	fmt.Fprintf(w, "wrote %s; no device takes it until you run `pawpaw statement log`\n", out)
}
