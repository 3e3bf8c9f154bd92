// Libpawpaw is the device SDK as a C library. pawpaw.h documents it.
//
//	go build -buildmode=c-shared -o bin/libpawpaw.so ./cmd/libpawpaw
package main

/*
#include <stdlib.h>
#include "pawpaw.h"
*/
import "C"

import (
	"errors"
	"fmt"
	"sync"
	"unsafe"

	"github.com/pawpaw-fa/pawpaw/mobile"
)

func main() {}

// handles has the open devices. Unlike a cgo.Handle, a stale one is an error and no panic.
var handles = handleTable{open: map[C.pawpaw_device]*mobile.Device{}}

type handleTable struct {
	mu   sync.Mutex
	last C.pawpaw_device
	open map[C.pawpaw_device]*mobile.Device
}

func (t *handleTable) add(d *mobile.Device) C.pawpaw_device {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.last++
	t.open[t.last] = d
	return t.last
}

func (t *handleTable) find(h C.pawpaw_device) (*mobile.Device, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if d, ok := t.open[h]; ok {
		return d, nil
	}
	return nil, fmt.Errorf("%s: %d is not the handle of an open device", mobile.KindClosed, h)
}

func (t *handleTable) remove(h C.pawpaw_device) {
	t.mu.Lock()
	defer t.mu.Unlock()
	delete(t.open, h)
}

var statuses = map[string]C.pawpaw_status{
	mobile.KindFailed:   C.PAWPAW_FAILED,
	mobile.KindClosed:   C.PAWPAW_CLOSED,
	mobile.KindDamaged:  C.PAWPAW_DAMAGED,
	mobile.KindWrongKey: C.PAWPAW_WRONG_KEY,
	mobile.KindNoSpace:  C.PAWPAW_NO_SPACE,
	mobile.KindBusy:     C.PAWPAW_BUSY,
}

// call turns f's error into a status and a message. A panic would end the host's process, so it is an error too.
func call(outError **C.char, f func() error) C.pawpaw_status {
	err := func() (err error) {
		defer func() {
			if cause := recover(); cause != nil {
				err = fmt.Errorf("%s: internal error: %v", mobile.KindFailed, cause)
			}
		}()
		return f()
	}()
	if err == nil {
		putString(outError, "")
		return C.PAWPAW_OK
	}
	putString(outError, err.Error())
	return statuses[mobile.Kind(err.Error())]
}

// callDevice is call for an f that needs an open device.
func callDevice(h C.pawpaw_device, outError **C.char, f func(*mobile.Device) error) C.pawpaw_status {
	return call(outError, func() error {
		d, err := handles.find(h)
		if err != nil {
			return err
		}
		return f(d)
	})
}

// put writes an output, if the caller wants it.
func put[T any](out *T, v T) {
	if out != nil {
		*out = v
	}
}

// putString writes a copy of s that the caller must free, or NULL for the empty string.
func putString(out **C.char, s string) {
	if out == nil {
		return
	}
	var copied *C.char
	if s != "" {
		copied = C.CString(s)
	}
	// The old value may be uninitialised, and a pointer write would show it to the garbage collector.
	*(*uintptr)(unsafe.Pointer(out)) = uintptr(unsafe.Pointer(copied))
}

// arguments copies a call's inputs, and keeps the first fault.
type arguments struct{ err error }

func (a *arguments) fail(message string) {
	if a.err == nil {
		a.err = errors.New(mobile.KindFailed + ": " + message)
	}
}

func (a *arguments) text(name string, p *C.char) string {
	if p == nil {
		a.fail(name + " is NULL")
	}
	return C.GoString(p)
}

func (a *arguments) key(p *C.uint8_t, size C.size_t) []byte {
	switch {
	case p == nil:
		a.fail("key is NULL")
	case size != mobile.KeySize:
		a.fail(fmt.Sprintf("key_size is %d, and must be %d", size, mobile.KeySize))
	default:
		return C.GoBytes(unsafe.Pointer(p), mobile.KeySize)
	}
	return nil
}
