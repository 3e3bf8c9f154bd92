package bench

import (
	"crypto/ecdh"
	"crypto/hpke"
	"crypto/rand"
	"errors"
	"math"
	"runtime"
	"slices"
	"sync"
	"time"

	"github.com/cloudflare/circl/vdaf/prio3/histogram"
)

// A yardstick times the standard library's HPKE open, while the server is idle.
// It takes the median of short bursts, so a burst that was interrupted does not count.
type yardstick struct {
	key    hpke.PrivateKey
	sealed []byte
	// alone has the bursts of one thread, and busy those with a thread on every core.
	alone, busy []float64
}

func newYardstick() (*yardstick, error) {
	key, err := hpke.DHKEM(ecdh.X25519()).GenerateKey()
	if err != nil {
		return nil, err
	}
	sealed, err := hpke.Seal(key.PublicKey(), hpke.HKDFSHA256(), hpke.AES128GCM(), nil, make([]byte, 8))
	return &yardstick{key: key, sealed: sealed}, err
}

func (y *yardstick) time() []float64 {
	const opens = 10
	bursts := make([]float64, 200)
	for i := range bursts {
		started := time.Now()
		for range opens {
			_, _ = hpke.Open(y.key, hpke.HKDFSHA256(), hpke.AES128GCM(), nil, y.sealed) // it sealed this itself
		}
		bursts[i] = micros(time.Since(started), opens)
	}
	return bursts
}

func (y *yardstick) sample() {
	y.alone = append(y.alone, y.time()...)
	var others sync.WaitGroup
	for range runtime.GOMAXPROCS(0) - 1 {
		others.Go(func() { y.time() })
	}
	y.busy = append(y.busy, y.time()...)
	others.Wait()
}

func median(x []float64) float64 { return slices.Sorted(slices.Values(x))[len(x)/2] }

// prio3Micros returns the median time that two Prio3 aggregators take to verify and add
// one report. It leaves out their decoding, network and storage, which favours Prio3.
func prio3Micros(buckets uint) (float64, error) {
	const budget, fewest = 500 * time.Millisecond, 3
	// The specification advises a chunk length near the square root.
	vdaf, err := histogram.New(2, buckets, uint(math.Round(math.Sqrt(float64(buckets)))), []byte("bench"))
	if err != nil {
		return 0, err
	}
	var key histogram.VerifyKey
	var nonce histogram.Nonce
	params, totals := vdaf.Params(), []histogram.AggShare{vdaf.AggregateInit(), vdaf.AggregateInit()}
	coins := make([]byte, params.RandSize())
	var times []float64
	for began := time.Now(); len(times) < fewest || time.Since(began) < budget; {
		rand.Read(coins)
		public, inputs, err := vdaf.Shard(uint64(len(times))%uint64(buckets), &nonce, coins)
		if err != nil {
			return 0, err
		}
		started := time.Now()
		leader, leaderShare, leaderErr := vdaf.PrepInit(&key, &nonce, 0, public, inputs[0])
		helper, helperShare, helperErr := vdaf.PrepInit(&key, &nonce, 1, public, inputs[1])
		if err := errors.Join(leaderErr, helperErr); err != nil {
			return 0, err
		}
		message, err := vdaf.PrepSharesToPrep([]histogram.PrepShare{*leaderShare, *helperShare})
		if err != nil {
			return 0, err
		}
		for i, state := range []*histogram.PrepState{leader, helper} {
			out, err := vdaf.PrepNext(state, message)
			if err != nil {
				return 0, err
			}
			vdaf.AggregateUpdate(&totals[i], out)
		}
		times = append(times, micros(time.Since(started), 1))
	}
	return median(times), nil
}
