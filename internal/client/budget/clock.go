package budget

// A Clock is the time by which a rolling budget, and the count of a day's answers,
// come back. It moves only as far as both the device's clock and the server's have,
// so neither can hurry it alone. All are milliseconds.
type Clock struct {
	Now int64 `json:"now"`
	// Device and Server are the last readings.
	Device int64 `json:"device"`
	Server int64 `json:"server"`
	// Mark is the latest time on the device's clock that has been counted.
	Mark int64 `json:"mark"`
	// Started is set once both clocks have been read.
	Started bool `json:"started"`
}

// Advance takes a reading of both clocks. Going back and coming forward again gains nothing.
func (c *Clock) Advance(device, server int64) {
	if !c.Started {
		*c = Clock{Now: c.Now, Device: device, Server: server, Mark: device, Started: true}
		return
	}
	byDevice, byServer := device-c.Device, server-c.Server
	step := max(0, min(byDevice, byServer))
	if device >= c.Mark {
		step = min(step, device-c.Mark)
		// A lead that the server disputes leaves the mark behind, or one leap would stop the clock for as long.
		if c.Mark += step; abs(byDevice-byServer) <= tolerance && step > 0 {
			c.Mark = device
		}
	} else {
		// The clock may have been set back for good, so ordinary steps still count.
		step = min(step, Day)
	}
	c.Now, c.Device, c.Server = c.Now+step, device, server
}
