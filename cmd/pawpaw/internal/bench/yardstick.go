package bench

import (
	"crypto/ecdh"
	"crypto/hpke"
	"crypto/rand"
	"errors"
	"math"
	"slices"
	"time"

	"github.com/cloudflare/circl/vdaf/prio3/histogram"
)

// timeOpens returns the time of the standard library's HPKE open: idle just before and after a load, and busy during it.
func timeOpens(load func() error) (idle, busy float64, err error) {
	key, err := hpke.DHKEM(ecdh.X25519()).GenerateKey()
	if err != nil {
		return 0, 0, err
	}
	sealed, err := hpke.Seal(key.PublicKey(), hpke.HKDFSHA256(), hpke.AES128GCM(), nil, make([]byte, 8))
	if err != nil {
		return 0, 0, err
	}
	burst := func(opens int) float64 {
		started := time.Now()
		for range opens {
			_, _ = hpke.Open(key, hpke.HKDFSHA256(), hpke.AES128GCM(), nil, sealed) // it sealed this itself
		}
		return micros(time.Since(started), opens)
	}
	var alone, during []float64
	rest := func() {
		for range 200 {
			alone = append(alone, burst(10))
		}
	}
	rest()
	ended := make(chan error)
	go func() { ended <- load() }()
	for {
		burst(1) // to fill the caches
		during = append(during, burst(4))
		select {
		case <-time.After(20 * time.Millisecond):
		case err := <-ended:
			rest()
			return median(alone), uninterruptedMean(during), err
		}
	}
}

// uninterruptedMean leaves out the bursts that lost their core for a while. Sharing one makes an open at most twice as slow.
func uninterruptedMean(bursts []float64) float64 {
	limit, sum, n := 2.5*slices.Min(bursts), 0.0, 0.0
	for _, b := range bursts {
		if b <= limit {
			sum, n = sum+b, n+1
		}
	}
	return sum / n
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
