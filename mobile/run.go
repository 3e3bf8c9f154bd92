package mobile

import (
	"context"
	"encoding/json"
	"errors"
	"strings"
	"time"

	"github.com/pawpaw-fa/pawpaw/device"
)

// SetConditions gives the app's word on the state of the device. By default each
// holds back RunIfDue, and all are false until this is called.
func (d *Device) SetConditions(inUse, lowBattery, metered bool) {
	d.set(func() { d.conditions = device.Conditions{InUse: inUse, LowBattery: lowBattery, Metered: metered} })
}

// SetLogin gives a JWT from the app's own sign-in, for a server that takes logins in place
// of a shared credential. It is not stored, so set a fresh one before each run. An empty one clears it.
func (d *Device) SetLogin(jwt string) error {
	return d.use(func(context.Context) error {
		if !d.takesLogin {
			return errors.New("the settings' server has a shared credential, so it takes no login")
		}
		d.set(func() { d.login = strings.TrimSpace(jwt) }) // one from a file ends in a newline
		return nil
	})
}

func (d *Device) currentLogin(context.Context) (string, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.login == "" {
		return "", errors.New("none is set, and the settings' server has no shared credential")
	}
	return d.login, nil
}

// Outcome is what a call of RunIfDue or AwaitRun did.
type Outcome struct {
	// Ran is false if no run was due or allowed.
	Ran bool
	// NextMillis is when to call again, in milliseconds since 1970. It is zero for a device that was never opened.
	NextMillis int64
	// Entries is a JSON array, as History gives, of the queries that the run answered, refused or tried to send.
	Entries string
	// Failure is an error's message, or empty.
	Failure string
}

// RunIfDue checks in if the schedule, the quotas and the app's conditions allow,
// and is cheap when they do not. Reports are sent by a later call than the one that makes
// them, at NextMillis, which is then usually some seconds away. A failure is part of the outcome and no
// exception, because the app needs the time of the next run all the same.
func (d *Device) RunIfDue() *Outcome {
	return d.outcome(func(ctx context.Context) (device.Outcome, error) { return d.sdk.RunIfDue(ctx) })
}

// AwaitRun is RunIfDue for an app that gives the SDK a thread for as long as it lives, and may
// exit at any moment. It waits until a run has taken place or failed, or until Interrupt or Close.
// Call it in a loop. After a failure, first wait until NextMillis.
func (d *Device) AwaitRun() *Outcome {
	return d.outcome(func(ctx context.Context) (o device.Outcome, failed error) {
		ctx, stop := context.WithCancel(ctx)
		defer stop()
		o.Next = time.Now()
		err := d.sdk.Run(ctx, func(observed device.Outcome, err error) {
			o, failed = observed, err
			stop()
		})
		if ctx.Err() == nil {
			return o, err
		}
		return o, failed
	})
}

func (d *Device) outcome(run func(context.Context) (device.Outcome, error)) *Outcome {
	out := &Outcome{Entries: "[]"}
	err := d.use(func(context.Context) error {
		o, err := run(d.runContext())
		out.Ran, out.NextMillis = o.Ran, o.Next.Add(time.Millisecond-1).UnixMilli()
		out.Entries, err = encodeEntries(o.Entries, err)
		return err
	})
	if err != nil {
		out.Failure = err.Error()
	}
	return out
}

// CheckIn answers the open queries now, and returns their entries as History does.
// It ignores the schedule and does not hide how long the SQL took, so it is meant for development.
func (d *Device) CheckIn() (entries string, err error) {
	err = d.use(func(context.Context) (err error) {
		entries, err = encodeEntries(d.sdk.CheckIn(d.runContext()))
		return err
	})
	return entries, err
}

// Interrupt makes any RunIfDue, AwaitRun or CheckIn under way return soon. Call it when the
// platform ends the background job. The next run resumes the work.
func (d *Device) Interrupt() {
	d.set(func() {
		if d.cancel != nil {
			d.cancel()
		}
		d.running, d.cancel = nil, nil
	})
}

func (d *Device) runContext() context.Context {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.running == nil {
		d.running, d.cancel = context.WithCancel(context.Background())
	}
	return d.running
}

// encodeEntries returns a JSON array, and passes on the error of the call that gave the entries.
func encodeEntries(entries []device.Entry, cause error) (string, error) {
	encoded, err := json.Marshal(append([]device.Entry{}, entries...))
	if err != nil {
		return "[]", errors.Join(cause, err)
	}
	return string(encoded), cause
}
