package main

/*
#include <stdlib.h>
#include "pawpaw.h"

// Go has no const. With these, the C compiler checks each export against the header.
typedef const char const_char;
typedef const uint8_t const_byte;
*/
import "C"

import (
	"errors"
	"unsafe"

	"github.com/pawpaw-fa/pawpaw/mobile"
)

//export pawpaw_open
func pawpaw_open(dir *C.const_char, key *C.const_byte, keySize C.size_t, settings *C.const_char, outDevice *C.pawpaw_device, outError **C.char) C.pawpaw_status {
	put(outDevice, 0)
	return call(outError, func() error {
		var a arguments
		path, secret, config := a.text("dir", dir), a.key(key, keySize), a.text("settings", settings)
		if outDevice == nil {
			a.fail("out_device is NULL")
		}
		if a.err != nil {
			return a.err
		}
		d, err := mobile.Open(path, secret, config)
		if err == nil {
			*outDevice = handles.add(d)
		}
		return err
	})
}

//export pawpaw_repair
func pawpaw_repair(dir *C.const_char, key *C.const_byte, keySize C.size_t, settings *C.const_char, outError **C.char) C.pawpaw_status {
	return call(outError, func() error {
		var a arguments
		path, secret, config := a.text("dir", dir), a.key(key, keySize), a.text("settings", settings)
		if a.err != nil {
			return a.err
		}
		return mobile.Repair(path, secret, config)
	})
}

//export pawpaw_close
func pawpaw_close(h C.pawpaw_device, outError **C.char) C.pawpaw_status {
	return callDevice(h, outError, func(d *mobile.Device) error {
		handles.remove(h)
		return d.Close()
	})
}

//export pawpaw_append
func pawpaw_append(h C.pawpaw_device, table, rows *C.const_char, outError **C.char) C.pawpaw_status {
	return callDevice(h, outError, func(d *mobile.Device) error {
		var a arguments
		name, content := a.text("table", table), a.text("rows", rows)
		if a.err != nil {
			return a.err
		}
		return d.Append(name, content)
	})
}

//export pawpaw_append_at
func pawpaw_append_at(h C.pawpaw_device, table, rows *C.const_char, unixMillis C.int64_t, outError **C.char) C.pawpaw_status {
	return callDevice(h, outError, func(d *mobile.Device) error {
		var a arguments
		name, content := a.text("table", table), a.text("rows", rows)
		if a.err != nil {
			return a.err
		}
		return d.AppendAt(name, content, int64(unixMillis))
	})
}

//export pawpaw_set_conditions
func pawpaw_set_conditions(h C.pawpaw_device, inUse, lowBattery, metered C.bool, outError **C.char) C.pawpaw_status {
	return callDevice(h, outError, func(d *mobile.Device) error {
		d.SetConditions(bool(inUse), bool(lowBattery), bool(metered))
		return nil
	})
}

//export pawpaw_set_login
func pawpaw_set_login(h C.pawpaw_device, jwt *C.const_char, outError **C.char) C.pawpaw_status {
	return callDevice(h, outError, func(d *mobile.Device) error {
		var a arguments
		login := a.text("jwt", jwt)
		if a.err != nil {
			return a.err
		}
		return d.SetLogin(login)
	})
}

//export pawpaw_run_if_due
func pawpaw_run_if_due(h C.pawpaw_device, outRan *C.bool, outNextMillis *C.int64_t, outEntries, outError **C.char) C.pawpaw_status {
	return runWith((*mobile.Device).RunIfDue, h, outRan, outNextMillis, outEntries, outError)
}

//export pawpaw_await_run
func pawpaw_await_run(h C.pawpaw_device, outRan *C.bool, outNextMillis *C.int64_t, outEntries, outError **C.char) C.pawpaw_status {
	return runWith((*mobile.Device).AwaitRun, h, outRan, outNextMillis, outEntries, outError)
}

func runWith(step func(*mobile.Device) *mobile.Outcome, h C.pawpaw_device, outRan *C.bool, outNextMillis *C.int64_t, outEntries, outError **C.char) C.pawpaw_status {
	o := &mobile.Outcome{}
	status := callDevice(h, outError, func(d *mobile.Device) error {
		if o = step(d); o.Failure != "" {
			return errors.New(o.Failure)
		}
		return nil
	})
	put(outRan, C.bool(o.Ran))
	put(outNextMillis, C.int64_t(o.NextMillis))
	putString(outEntries, o.Entries)
	return status
}

//export pawpaw_check_in
func pawpaw_check_in(h C.pawpaw_device, outEntries, outError **C.char) C.pawpaw_status {
	var entries string
	status := callDevice(h, outError, func(d *mobile.Device) (err error) {
		entries, err = d.CheckIn()
		return err
	})
	putString(outEntries, entries)
	return status
}

//export pawpaw_interrupt
func pawpaw_interrupt(h C.pawpaw_device, outError **C.char) C.pawpaw_status {
	return callDevice(h, outError, func(d *mobile.Device) error {
		d.Interrupt()
		return nil
	})
}

//export pawpaw_history
func pawpaw_history(h C.pawpaw_device, outEntries, outError **C.char) C.pawpaw_status {
	putString(outEntries, "")
	return callDevice(h, outError, func(d *mobile.Device) error {
		entries, err := d.History()
		if err == nil {
			putString(outEntries, entries)
		}
		return err
	})
}

//export pawpaw_budget_left
func pawpaw_budget_left(h C.pawpaw_device, outEpsilon, outDelta *C.double, outError **C.char) C.pawpaw_status {
	put(outEpsilon, 0)
	put(outDelta, 0)
	return callDevice(h, outError, func(d *mobile.Device) error {
		left, err := d.BudgetLeft()
		if err == nil {
			put(outEpsilon, C.double(left.Epsilon))
			put(outDelta, C.double(left.Delta))
		}
		return err
	})
}

//export pawpaw_opted_out
func pawpaw_opted_out(h C.pawpaw_device, outOptedOut *C.bool, outError **C.char) C.pawpaw_status {
	put(outOptedOut, false)
	return callDevice(h, outError, func(d *mobile.Device) error {
		put(outOptedOut, C.bool(d.OptedOut()))
		return nil
	})
}

//export pawpaw_set_opted_out
func pawpaw_set_opted_out(h C.pawpaw_device, optedOut C.bool, outError **C.char) C.pawpaw_status {
	return callDevice(h, outError, func(d *mobile.Device) error { return d.SetOptedOut(bool(optedOut)) })
}

//export pawpaw_forget
func pawpaw_forget(h C.pawpaw_device, outError **C.char) C.pawpaw_status {
	return callDevice(h, outError, (*mobile.Device).Forget)
}

//export pawpaw_free
func pawpaw_free(text *C.char) { C.free(unsafe.Pointer(text)) }
