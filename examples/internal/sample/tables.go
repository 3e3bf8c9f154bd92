package sample

import (
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"time"
)

// FirstDay is the start of the first day that has sessions.
var FirstDay = time.Date(2026, time.April, 1, 0, 0, 0, 0, time.UTC)

const (
	// Days is how many days have sessions.
	Days = 30
	// Lift is how many minutes the A/B test's treatment adds to a device's reading.
	Lift = 1.5
)

// Session is one opening of the app.
type Session struct {
	Device  int       `csv:"device"`
	At      time.Time `csv:"at"`
	Account string    `csv:"account"`
}

// addSessions gives four devices to every three accounts. Weekends are busier.
func (d *Data) addSessions(rng *rand.Rand, device int) {
	account, habit := fmt.Sprint("user", device*3/4), 0.7*rng.Float64()
	for day := range Days {
		start, chance := FirstDay.AddDate(0, 0, day), habit
		if start.Weekday() == time.Saturday || start.Weekday() == time.Sunday {
			chance *= 1.4
		}
		if rng.Float64() < chance {
			d.Sessions = append(d.Sessions, Session{device, start.Add(time.Duration(rng.IntN(86400)) * time.Second), account})
		}
	}
}

// Play is one playing of a song.
type Play struct {
	Device int    `csv:"device"`
	Region string `csv:"region"`
	Song   string `csv:"song"`
}

// addPlays draws from a long tail of songs, which each region ranks in its own order.
func (d *Data) addPlays(rng *rand.Rand, device int) {
	const songs = 1000
	region := rng.IntN(3)
	ranks := rand.NewZipf(rng, 2, 1, songs-1)
	for range 1 + rng.IntN(8) {
		song := (ranks.Uint64() + 2*uint64(region)) % songs
		d.Plays = append(d.Plays, Play{device, []string{"Africa", "Asia", "Europe"}[region], fmt.Sprintf("song-%03d", song)})
	}
	if rng.IntN(20) == 0 {
		d.Plays = append(d.Plays, Play{device, d.Plays[len(d.Plays)-1].Region, fmt.Sprint("voice memo of user ", device)})
	}
}

// Ride is the start of one ride.
type Ride struct {
	Device    int     `csv:"device"`
	Started   int64   `csv:"started"`
	Latitude  float64 `csv:"latitude"`
	Longitude float64 `csv:"longitude"`
}

// addRides puts most devices in Paris, some in Lyon and a few in the country around. A device's rides are oldest first.
func (d *Data) addRides(rng *rand.Rand, device int) {
	latitude, longitude, spread := 48.86, 2.35, 0.04
	if u := rng.Float64(); u < 0.1 {
		latitude, longitude, spread = 47.3, 3.5, 0.7
	} else if u < 0.35 {
		latitude, longitude, spread = 45.76, 4.84, 0.03
	}
	started := FirstDay.Unix()
	for range 1 + rng.IntN(3) {
		started += 1 + rng.Int64N(86400)
		d.Rides = append(d.Rides, Ride{device, started, round(latitude+spread*rng.NormFloat64(), 5), round(longitude+spread*rng.NormFloat64(), 5)})
	}
}

// Request is one request to the app's server.
type Request struct {
	Device  int    `csv:"device"`
	Network string `csv:"network"`
	Ms      int    `csv:"ms"`
}

// addRequests draws log-normal times. About 99% on Wi-Fi and 90% on cellular are within 500 ms.
func (d *Data) addRequests(rng *rand.Rand, device int) {
	network, median := "wifi", 80.0
	if rng.Float64() < 0.4 {
		network, median = "cellular", 180
	}
	for range 3 + rng.IntN(3) {
		d.Requests = append(d.Requests, Request{device, network, int(math.Ceil(median * math.Exp(0.8*rng.NormFloat64())))})
	}
}

// HeartRate is one morning's measurement.
type HeartRate struct {
	Device int `csv:"device"`
	Age    int `csv:"age"`
	BPM    int `csv:"bpm"`
}

// addHeartRates makes both the mean and the spread rise with age.
func (d *Data) addHeartRates(rng *rand.Rand, device int) {
	age := 18 + rng.IntN(62)
	usual := 62 + 0.12*float64(age) + (5+0.06*float64(age))*rng.NormFloat64()
	for range 1 + rng.IntN(4) {
		d.HeartRates = append(d.HeartRates, HeartRate{device, age, min(max(int(math.Round(usual+2*rng.NormFloat64())), 40), 100)})
	}
}

// Prediction is a model's score, and what then happened.
type Prediction struct {
	Device int     `csv:"device"`
	Score  float64 `csv:"score"`
	Tapped int     `csv:"tapped"`
}

// addPredictions plays an overconfident model: the real chance is nearer to a half than its score.
func (d *Data) addPredictions(rng *rand.Rand, device int) {
	for range 2 + rng.IntN(6) {
		p := Prediction{Device: device, Score: round(rng.Float64(), 3)}
		if rng.Float64() < 0.5+0.7*(p.Score-0.5) {
			p.Tapped = 1
		}
		d.Predictions = append(d.Predictions, p)
	}
}

// FeatureUse is one use of a feature. AppVersion is an attribute of the device, and no column of its table.
type FeatureUse struct {
	Device     int    `csv:"device"`
	AppVersion string `csv:"appVersion"`
	Feature    string `csv:"feature"`
}

// addFeatureUses gives a fifth of the devices a version from before the new features.
func (d *Data) addFeatureUses(rng *rand.Rand, device int) {
	version := []string{"4.1", "4.2", "4.2", "4.3", "4.3"}[rng.IntN(5)]
	d.FeatureUses = append(d.FeatureUses, FeatureUse{device, version, "search"})
	for i, feature := range []string{"dark-mode", "offline", "voice"} {
		if version != "4.1" && rng.Float64() < []float64{0.6, 0.3, 0.1}[i] {
			for range 1 + rng.IntN(2) {
				d.FeatureUses = append(d.FeatureUses, FeatureUse{device, version, feature})
			}
		}
	}
}

// Sitting is one spell of reading.
type Sitting struct {
	Device  int     `csv:"device"`
	Arm     string  `csv:"arm"`
	Minutes float64 `csv:"minutes"`
}

// addReading keeps every total under an hour, so that the query's bounds take nothing from Lift.
func (d *Data) addReading(rng *rand.Rand, device int) {
	arm, extra := "control", 0.0
	if rng.IntN(2) == 0 {
		arm, extra = "treatment", Lift
	}
	for range 1 + rng.IntN(4) {
		d.Reading = append(d.Reading, Sitting{device, arm, round(1+13*rng.Float64()+extra, 1)})
		extra = 0
	}
}

// Advert is one showing of an advert.
type Advert struct {
	Device    int     `csv:"device"`
	Region    string  `csv:"region"`
	Placement string  `csv:"placement"`
	Clicked   int     `csv:"clicked"`
	Revenue   float64 `csv:"revenue"`
}

// addAdverts has a tenth of those in the feed clicked, and a quarter of those beside a search.
func (d *Data) addAdverts(rng *rand.Rand, device int) {
	region := []string{"Asia", "Europe"}[rng.IntN(2)]
	for i, placement := range []string{"feed", "search"} {
		for range rng.IntN(9) {
			a := Advert{Device: device, Region: region, Placement: placement}
			if rng.Float64() < []float64{0.1, 0.25}[i] {
				a.Clicked, a.Revenue = 1, round(0.2+0.4*rng.Float64(), 2)
			}
			d.Adverts = append(d.Adverts, a)
		}
	}
}

// Review is one rating of a film.
type Review struct {
	Device int    `csv:"device"`
	Genre  string `csv:"genre"`
	Stars  int    `csv:"stars"`
}

// addReviews gives dramas a median of four stars, and horror films of three.
func (d *Data) addReviews(rng *rand.Rand, device int) {
	for i, genre := range []string{"drama", "horror"} {
		shareUpTo := [][]float64{{0.05, 0.12, 0.3, 0.7}, {0.2, 0.35, 0.7, 0.9}}[i]
		for range rng.IntN(3) {
			below, _ := slices.BinarySearch(shareUpTo, rng.Float64())
			d.Reviews = append(d.Reviews, Review{device, genre, 1 + below})
		}
	}
}

func round(x float64, digits int) float64 {
	return math.Round(x*math.Pow10(digits)) / math.Pow10(digits)
}
