package collateral

import "github.com/pawpaw-fa/pawpaw/internal/protocol/attest/sgx"

// Expire makes the next use of each kind of platform's collateral read the sources again.
func (c *Cache) Expire() {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, e := range c.entries {
		e.resting = sgx.Validity{}
	}
}
