// Package sample makes up the data that the examples run on.
package sample

import (
	"bytes"
	"encoding/csv"
	"math/rand/v2"
	"os"
	"path/filepath"
	"reflect"
	"strconv"
	"time"

	"github.com/pawpaw-fa/pawpaw/internal/base/atomicfile"
)

// Data has the rows of each table. A field's tag is the name of its table or column.
type Data struct {
	Sessions    []Session    `csv:"sessions"`
	Plays       []Play       `csv:"plays"`
	Rides       []Ride       `csv:"rides"`
	Requests    []Request    `csv:"requests"`
	HeartRates  []HeartRate  `csv:"heart_rates"`
	Predictions []Prediction `csv:"predictions"`
	FeatureUses []FeatureUse `csv:"feature_uses"`
	Reading     []Sitting    `csv:"reading"`
	Adverts     []Advert     `csv:"adverts"`
	Reviews     []Review     `csv:"reviews"`
}

// New returns the rows of some devices. The same arguments give the same rows.
func New(seed uint64, devices int) *Data {
	d := &Data{}
	for stream, add := range []func(*rand.Rand, int){
		d.addSessions, d.addPlays, d.addRides, d.addRequests, d.addHeartRates, d.addPredictions, d.addFeatureUses, d.addReading,
		d.addAdverts, d.addReviews,
	} {
		// A stream for each table, so that a change to one leaves the others as they were.
		rng := rand.New(rand.NewPCG(seed, uint64(stream)))
		for device := range devices {
			add(rng, device)
		}
	}
	return d
}

// Write stores each table in dir as TABLE.csv.
func (d *Data) Write(dir string) error {
	if err := os.MkdirAll(dir, 0o755); err != nil {
		return err
	}
	for table, rows := range reflect.ValueOf(*d).Fields() {
		var header []string
		for column := range table.Type.Elem().Fields() {
			header = append(header, column.Tag.Get("csv"))
		}
		records := [][]string{header}
		for _, row := range rows.Seq2() {
			record := make([]string, len(header))
			for i := range record {
				record[i] = cell(row.Field(i))
			}
			records = append(records, record)
		}
		var content bytes.Buffer
		if err := csv.NewWriter(&content).WriteAll(records); err != nil {
			return err
		}
		if err := atomicfile.Write(filepath.Join(dir, table.Tag.Get("csv")+".csv"), content.Bytes()); err != nil {
			return err
		}
	}
	return nil
}

func cell(v reflect.Value) string {
	if t, ok := reflect.TypeAssert[time.Time](v); ok {
		return t.Format(time.RFC3339)
	}
	switch {
	case v.CanInt():
		return strconv.FormatInt(v.Int(), 10)
	case v.CanFloat():
		return strconv.FormatFloat(v.Float(), 'f', -1, 64)
	default:
		return v.String()
	}
}
