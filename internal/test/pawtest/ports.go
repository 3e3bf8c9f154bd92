package pawtest

import (
	"context"
	"fmt"
	"math/rand/v2"
	"net"
	"sync"
)

var handedOut sync.Map

// FreeAddress returns an address on loopback for a server that must be able to
// restart at it. The port is below those that the system gives to other programs.
func FreeAddress() string {
	for {
		address := fmt.Sprint("127.0.0.1:", 10_000+rand.N(22_000))
		if _, used := handedOut.LoadOrStore(address, true); used {
			continue
		}
		if l, err := new(net.ListenConfig).Listen(context.Background(), "tcp", address); err == nil && l.Close() == nil {
			return address
		}
	}
}
