package pawtest

import (
	"context"
	"fmt"
	"math/rand/v2"
	"net"
	"sync"
)

// reserved has a UDP socket for each port that was drawn. It lasts as long as the process, and
// tells the tests of every package that the port is taken, also while its server is down.
var reserved sync.Map

// FreeAddress returns an address on loopback for a server that must be able to restart at it.
func FreeAddress() string { return loopback(FreePorts(1)) }

// FreePorts returns the first of n ports in a row. They are below those that the system gives to other programs.
func FreePorts(n int) int {
	for {
		first, free := 10_000+rand.N(22_000), 0
		for free < n && reserve(loopback(first+free)) {
			free++
		}
		if free == n {
			return first
		}
	}
}

func loopback(port int) string { return fmt.Sprint("127.0.0.1:", port) }

func reserve(address string) bool {
	mark, err := new(net.ListenConfig).ListenPacket(context.Background(), "udp", address)
	if err != nil {
		return false
	}
	reserved.Store(address, mark)
	l, err := new(net.ListenConfig).Listen(context.Background(), "tcp", address)
	return err == nil && l.Close() == nil
}
