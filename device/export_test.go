package device

import "time"

// Kill leaves the store as a killed process does, once no call is under way.
func (d *Device) Kill() error {
	d.end()
	return d.store.Close()
}

// WaitBy lets a call stay on a simulated clock, which advance moves.
func (d *Device) WaitBy(advance func(time.Duration)) {
	d.config.after = func(wait time.Duration) <-chan time.Time {
		advance(wait)
		return time.After(0)
	}
}
