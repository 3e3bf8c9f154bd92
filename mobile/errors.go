package mobile

import (
	"errors"
	"fmt"
	"strings"

	"github.com/pawpaw-fa/pawpaw/device"
)

// The kinds of error. Every message starts with one and a colon, because only
// the message is sure to survive in an exception or an NSError.
const (
	// KindFailed is any failure without a kind of its own, such as bad input or no network.
	KindFailed = "failed"
	// KindDamaged means that a file of the store is missing or corrupt. Close the device and call Repair.
	KindDamaged = "damaged"
	// KindWrongKey means that the key has changed. If the old one is gone for good, call Repair.
	KindWrongKey = "wrong key"
	// KindNoSpace means that a write failed and changed nothing. Try again later.
	KindNoSpace = "no space"
	// KindBusy means that the store was not free in time. Try again later.
	KindBusy = "busy"
	// KindClosed means that the device is closed, or was never opened.
	KindClosed = "closed"
)

var kinds = []struct {
	name  string
	cause error
}{
	{KindClosed, device.ErrClosed},
	{KindWrongKey, device.ErrWrongKey},
	{KindDamaged, device.ErrDamaged},
	{KindNoSpace, device.ErrNoSpace},
	{KindBusy, device.ErrBusy},
}

// Kind returns the kind of an error, given its message.
func Kind(message string) string {
	for _, kind := range kinds {
		if strings.HasPrefix(message, kind.name+": ") {
			return kind.name
		}
	}
	return KindFailed
}

// label puts an error's kind first, so that no text from a server can pass for one.
func label(err error) error {
	if err == nil {
		return nil
	}
	for _, kind := range kinds {
		if errors.Is(err, kind.cause) {
			return fmt.Errorf("%s: %w", kind.name, err)
		}
	}
	return fmt.Errorf("%s: %w", KindFailed, err)
}
